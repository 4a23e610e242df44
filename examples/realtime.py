"""A voice assistant on open loudspeakers, around a realtime speech API that speaks OpenAI's events.

It needs `pip install websockets`. The key, if the service wants one, is read from REALTIME_API_KEY.
"""

import argparse
import asyncio
import base64
import collections
import contextlib
import json
import os

from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosedOK

from echocanceller import LiveSession

RATE = 24000  # The API's own, in both directions.


async def send_microphone(session, socket):
    async for block in session:
        pcm = (block.clip(-1, 1) * 32767).astype("<i2").tobytes()
        await socket.send(
            json.dumps({"type": "input_audio_buffer.append", "audio": base64.b64encode(pcm).decode()})
        )


class Answers:
    """Plays the service's answers, and tells it how much was heard of those that the user interrupts."""

    def __init__(self, session):
        self.session = session
        self.chunks = asyncio.Queue()  # (item, PCM), with None for the PCM at an item's end.
        self.unfinished = set()  # Items whose end the session has not been given yet.
        self.interrupted = collections.deque(maxlen=100)

    async def receive(self, socket):
        async for message in socket:
            event = json.loads(message)
            kind, item = event["type"], event.get("item_id")
            if kind == "response.output_audio.delta" and item not in self.interrupted:
                self.unfinished.add(item)
                self.chunks.put_nowait((item, base64.b64decode(event["delta"])))
            elif kind == "response.output_audio.done":
                self.chunks.put_nowait((item, None))
            elif kind == "input_audio_buffer.speech_started":
                for item, heard_s in self.interrupt().items():
                    cut = {"item_id": item, "content_index": 0, "audio_end_ms": int(1000 * heard_s)}
                    await socket.send(json.dumps({"type": "conversation.item.truncate", **cut}))
            elif kind == "error":
                raise SystemExit(f"The service says: {event['error']['message']}")

    def interrupt(self):
        cut = self.session.stop_playback()
        # An answer that is still arriving is cut too, even if all that has come of it has been played.
        cut |= {item: self.session.heard_s(item) for item in self.unfinished}
        self.unfinished.clear()
        self.interrupted.extend(cut)
        return cut

    async def play(self):
        while True:
            item, pcm = await self.chunks.get()
            while self.session.queued_s > 10:  # Waiting in `play` would hold up a barge-in.
                await asyncio.sleep(0.1)
            if pcm is None:
                self.unfinished.discard(item)
            elif item not in self.interrupted:
                self.session.play(pcm, item=item)


async def main(url, buffer_ms):
    key = os.environ.get("REALTIME_API_KEY")
    async with (
        LiveSession(RATE, "voice-agent", buffer_ms=buffer_ms) as session,
        connect(url, additional_headers={"Authorization": f"Bearer {key}"} if key else None) as socket,
    ):
        print("Listening. Speak, or press Ctrl-C.", flush=True)
        answers = Answers(session)
        jobs = send_microphone(session, socket), answers.receive(socket), answers.play()
        tasks = [asyncio.create_task(job) for job in jobs]
        done, running = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in running:
            task.cancel()
        with contextlib.suppress(ConnectionClosedOK):
            await asyncio.gather(*done)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="the service's WebSocket address, with the model in it")
    parser.add_argument("--buffer-ms", type=float, help="raise it if the sound breaks up")
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(main(**vars(parser.parse_args())))
