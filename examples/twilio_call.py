"""A Pipecat agent on a Twilio number. It reads a sound file to the caller, and stops when they speak.

It needs `pip install '.[pipecat]' 'pipecat-ai[websocket]' uvicorn`, and no keys. Put it behind HTTPS, and
make its address the number's voice webhook. It does not check who is connecting, as a real service must.
Each call is recorded under `calls/`.
"""

import argparse
import json
import uuid

import soundfile
import soxr
import uvicorn
from fastapi import FastAPI, Request, Response, WebSocket
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames.frames import (
    TTSAudioRawFrame,
    TTSStartedFrame,
    TTSStoppedFrame,
    VADUserStartedSpeakingFrame,
)
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.serializers.twilio import TwilioFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.workers.runner import WorkerRunner

import echocanceller
from echocanceller.integrations.pipecat import cancel_echo

RATE = 8000  # The line's own, in both directions, so that Pipecat need not resample.


class StopOnVoice(FrameProcessor):
    """Your speech recogniser, model and voice go in its place."""

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, VADUserStartedSpeakingFrame):
            await self.broadcast_interruption()
        await self.push_frame(frame, direction)


async def converse(socket, stream_sid, speech):
    serializer = TwilioFrameSerializer(
        stream_sid, params=TwilioFrameSerializer.InputParams(auto_hang_up=False)
    )
    transport = FastAPIWebsocketTransport(
        socket, FastAPIWebsocketParams(audio_in_enabled=True, audio_out_enabled=True, serializer=serializer)
    )
    call = cancel_echo(transport, name=stream_sid, record=f"calls/{uuid.uuid4()}")

    detector = VADProcessor(vad_analyzer=SileroVADAnalyzer())
    worker = PipelineWorker(
        Pipeline([transport.input(), detector, StopOnVoice(), transport.output()]),
        params=PipelineParams(audio_in_sample_rate=RATE, audio_out_sample_rate=RATE),
        enable_rtvi=False,
    )

    @transport.event_handler("on_client_connected")
    async def greet(*_):
        await worker.queue_frames([TTSStartedFrame(), TTSAudioRawFrame(speech, RATE, 1), TTSStoppedFrame()])

    @transport.event_handler("on_client_disconnected")
    async def hang_up(*_):
        await worker.cancel()

    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    await runner.run()
    print(json.dumps(call.summary()), flush=True)


def create_app(sound_file):
    samples, rate = soundfile.read(sound_file, dtype="int16", always_2d=True)
    speech, app = soxr.resample(samples[:, 0], rate, RATE).tobytes(), FastAPI()
    echocanceller.warm_up()

    @app.post("/")
    def answer(request: Request):
        stream = f'<Stream url="wss://{request.url.netloc}/media"/>'
        return Response(f"<Response><Connect>{stream}</Connect></Response>", media_type="text/xml")

    @app.websocket("/media")
    async def media(socket: WebSocket):
        await socket.accept()
        async for message in socket.iter_json():
            if message["event"] == "start":
                return await converse(socket, message["start"]["streamSid"], speech)

    return app


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sound_file", help="what the agent says, such as recordings/far.ogg")
    parser.add_argument("--port", type=int, default=8765)
    arguments = parser.parse_args()
    uvicorn.run(create_app(arguments.sound_file), port=arguments.port)
