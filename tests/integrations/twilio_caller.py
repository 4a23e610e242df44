"""Twilio's end of a media stream, with a speakerphone in a simulated room behind it."""

import asyncio
import base64
import io
import json

import soundfile
from websockets.asyncio.client import connect

RATE = 8000
MU_LAW = {"samplerate": RATE, "format": "RAW", "subtype": "ULAW"}
PLAYOUT_S = 0.2


class TwilioCaller:
    """`is_lost` says of each of the microphone's packets whether the line drops it."""

    def __init__(self, room, is_lost):
        self._room, self._is_lost = room, is_lost
        self.clears_s = []
        """When the agent had its speech dropped."""

    async def call(self, url, until_s):
        async with connect(url, proxy=None) as socket:
            await socket.send(json.dumps({"event": "connected"}))
            await socket.send(json.dumps({"event": "start", "start": {"streamSid": "MZ17"}}))
            tasks = [asyncio.create_task(job(socket)) for job in (self._speak, self._listen)]
            await self._room.until(until_s)
            for task in tasks:
                task.cancel()

    async def _speak(self, socket):
        timestamp_ms = 5
        async for block in self._room.microphone(0.02):
            if not self._is_lost():
                soundfile.write(encoded := io.BytesIO(), block, **MU_LAW)
                payload = base64.b64encode(encoded.getvalue()).decode()
                media = {"track": "inbound", "timestamp": str(timestamp_ms), "payload": payload}
                await socket.send(json.dumps({"event": "media", "media": media}))
            timestamp_ms += 20

    async def _listen(self, socket):
        room, busy_until_s = self._room, 0
        async for text in socket:
            message = json.loads(text)
            if message["event"] == "clear":
                self.clears_s.append(room.now_s)
                room.silence(busy_until_s := room.now_s)
            else:
                encoded = io.BytesIO(base64.b64decode(message["media"]["payload"]))
                samples = soundfile.read(encoded, dtype="int16", channels=1, **MU_LAW)[0]
                start_s = busy_until_s if busy_until_s > room.now_s else room.now_s + PLAYOUT_S
                room.play(samples, RATE, start_s)
                busy_until_s = start_s + len(samples) / RATE
