"""A real Pipecat pipeline on its WebSocket transport, whose client is a kiosk in a simulated room."""

import asyncio
import contextlib
from importlib.metadata import version

import numpy as np
from loguru import logger
from packaging.version import Version
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.base_serializer import FrameSerializer
from pipecat.transports.websocket.server import (
    SingleClientWebsocketServerParams,
    SingleClientWebsocketServerTransport,
)
from pipecat.workers.runner import WorkerRunner
from websockets.protocol import State

from tests.integrations.room import NETWORK_S, speech

logger.disable("pipecat")

WRITES_FRAMES = Version(version("pipecat-ai")) >= Version("1.19")


def _serialized(item):
    """From 1.19 on, a serializer returns lists."""
    return ([] if item is None else [item]) if WRITES_FRAMES else item


class _Serializer(FrameSerializer):
    def __init__(self, mic_rate):
        super().__init__()
        self._mic_rate = mic_rate

    async def serialize(self, frame):
        if isinstance(frame, frames.InterruptionFrame):
            return _serialized("flush")
        return _serialized(frame.audio if isinstance(frame, frames.OutputAudioRawFrame) else None)

    async def deserialize(self, data):
        return _serialized(frames.InputAudioRawFrame(data, self._mic_rate, 1))


class Kiosk:
    """The client's end of the WebSocket. It plays each chunk after the last, or after `playout_s`."""

    remote_address = "kiosk"

    def __init__(self, room, out_rate, mic_from_s):
        self._room, self._out_rate, self._mic_from_s, self._busy_until_s = room, out_rate, mic_from_s, 0
        self.state, self.loses_mic, self.mic_flows = State.OPEN, False, asyncio.Event()
        self.mic_flows.set()
        self.flushes, self.playout_s = True, 0

    async def send(self, message):
        now_s = self._room.now_s + NETWORK_S
        if message == "flush":
            if self.flushes:
                self._room.silence(now_s)
                self._busy_until_s = now_s
            return
        samples = np.frombuffer(message, "<i2")
        start_s = self._busy_until_s if self._busy_until_s >= now_s else now_s + self.playout_s
        self._room.play(samples, self._out_rate, start_s)
        self._busy_until_s = start_s + len(samples) / self._out_rate

    async def close(self):
        self.state = State.CLOSED

    async def __aiter__(self):
        await self._room.until(self._mic_from_s)
        async for block in self._room.microphone(0.02):
            if self.state is State.CLOSED:
                return
            if not self.loses_mic:
                yield block.tobytes()
            await self.mic_flows.wait()


class _Ears(FrameProcessor):
    def __init__(self, room, interrupts):
        super().__init__()
        self._room, self._interrupts = room, interrupts

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self._room.agent_heard(frame.audio)
        elif isinstance(frame, frames.VADUserStartedSpeakingFrame):
            self._room.voice_starts_s.append(self._room.now_s)
            if self._interrupts:
                await self.broadcast_interruption()
        await self.push_frame(frame, direction)


class Agent:
    def __init__(self, room, out_rate=24000, transport=None, **parameters):
        self.room, self._out_rate, self._clients = room, out_rate, []
        params = SingleClientWebsocketServerParams(
            audio_in_enabled=True, audio_out_enabled=True, serializer=_Serializer(room.mic_rate), **parameters
        )
        self.transport = transport or SingleClientWebsocketServerTransport(params, "127.0.0.1", 0)

    @contextlib.asynccontextmanager
    async def running(self, *, interrupts=True, detects_voice=True):
        detector = [VADProcessor(vad_analyzer=SileroVADAnalyzer())] if detects_voice else []
        pipeline = Pipeline(
            [self.transport.input(), *detector, _Ears(self.room, interrupts), self.transport.output()]
        )
        rates = PipelineParams(audio_in_sample_rate=self.room.mic_rate, audio_out_sample_rate=self._out_rate)
        self.worker = PipelineWorker(pipeline, params=rates, enable_rtvi=False)
        runner, started = WorkerRunner(handle_sigint=False), asyncio.Event()
        self.worker.add_event_handler("on_pipeline_started", lambda *_: started.set())
        await runner.add_workers(self.worker)
        running = asyncio.create_task(runner.run())
        await started.wait()
        try:
            yield self
        finally:
            for client in self._clients:
                client.cancel()
            await runner.cancel()
            await running

    async def connect(self, mic_from_s=0):
        kiosk = Kiosk(self.room, self._out_rate, mic_from_s)
        self._clients.append(asyncio.create_task(self.transport.input()._client_handler(kiosk)))
        await asyncio.sleep(0.01)
        return kiosk

    async def say(self, from_s, to_s, channels=1):
        """A part of the bundled speech, all at once, as a text-to-speech service gives it."""
        audio = frames.TTSAudioRawFrame(
            speech("far", self._out_rate, from_s, to_s).tobytes(), self._out_rate, channels
        )
        await self.worker.queue_frames([frames.TTSStartedFrame(), audio, frames.TTSStoppedFrame()])
