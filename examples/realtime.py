"""A voice assistant on open loudspeakers, around a realtime speech API that speaks OpenAI's events.

It needs `pip install websockets`. The key, if the service wants one, is read from REALTIME_API_KEY.
"""

import argparse
import asyncio
import base64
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


async def play_answers(session, socket):
    answer, received_s, interrupted = None, 0.0, None
    async for message in socket:
        event = json.loads(message)
        if event["type"] == "response.output_audio.delta" and event["item_id"] != interrupted:
            if event["item_id"] != answer:
                answer, received_s = event["item_id"], 0.0
            pcm = base64.b64decode(event["delta"])
            received_s += len(pcm) / 2 / RATE
            await asyncio.to_thread(session.play, pcm)  # It waits while a minute is queued.
        elif event["type"] == "input_audio_buffer.speech_started" and session.queued_s:
            heard_ms = max(round(1000 * (received_s - session.queued_s)), 0)
            session.stop_playback()
            interrupted = answer
            # The model must know how much of its answer was heard.
            cut = {"item_id": answer, "content_index": 0, "audio_end_ms": heard_ms}
            await socket.send(json.dumps({"type": "conversation.item.truncate", **cut}))
        elif event["type"] == "error":
            raise SystemExit(f"The service says: {event['error']['message']}")


async def main(url, buffer_ms):
    key = os.environ.get("REALTIME_API_KEY")
    async with (
        LiveSession(RATE, "voice-agent", buffer_ms=buffer_ms) as session,
        connect(url, additional_headers={"Authorization": f"Bearer {key}"} if key else None) as socket,
    ):
        print("Listening. Speak, or press Ctrl-C.", flush=True)
        tasks = [asyncio.create_task(job(session, socket)) for job in (send_microphone, play_answers)]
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
