"""How late the event loop and the microphone run with many calls in one process.

python benchmarks/sessions.py [CALLS ...]

Each call gets 20 ms of microphone at 16 kHz and plays 40 ms at 24 kHz, in real time and in double talk. The
pipelines have no voice detector and no services. It needs the extra [pipecat], and an idle machine.
"""

import asyncio
import gc
import sys
import time

import numpy as np
import soxr
from loguru import logger
from pipecat.frames.frames import InputAudioRawFrame, OutputAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.frame_processor import FrameDirection
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import BaseTransport, TransportParams
from pipecat.workers.runner import WorkerRunner
from signals import double_talk

from echocanceller import warm_up
from echocanceller.integrations.call import Audio, Call
from echocanceller.integrations.pipecat import cancel_echo

SECONDS = 16
JOINING_S = 5.013  # The calls start one by one over this time.
SETTLING_S = 7
BLOCK_S = 0.02


class Microphone(BaseInputTransport):
    async def push_frame(self, frame, direction=FrameDirection.DOWNSTREAM):
        if isinstance(frame, InputAudioRawFrame):
            self.waits_s.append(time.monotonic() - frame.metadata["captured_s"])
        await super().push_frame(frame, direction)

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Speaker(BaseOutputTransport):
    busy_until_s = 0.0

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        now_s = time.monotonic()
        self.busy_until_s = max(self.busy_until_s, now_s) + len(frame.audio) / (2 * frame.sample_rate)
        await asyncio.sleep(self.busy_until_s - now_s - 0.1)
        return True


class Transport(BaseTransport):
    def __init__(self):
        super().__init__()
        params = TransportParams(audio_in_enabled=True, audio_out_enabled=True)
        self._input, self._output = Microphone(params), Speaker(params)

    def input(self):
        return self._input

    def output(self):
        return self._output


async def converse(transport, worker, mic, played, start_s):
    """How long each block of the microphone took to reach the pipeline."""
    await asyncio.sleep(start_s - time.monotonic())
    await worker.queue_frame(OutputAudioRawFrame(played.tobytes(), 24000, 1))
    transport.input().waits_s = waits_s = []
    for index, block in enumerate(mic.reshape(-1, 320), 1):
        await asyncio.sleep(start_s + index * BLOCK_S - time.monotonic())
        frame = InputAudioRawFrame(block.tobytes(), 16000, 1)
        frame.metadata["captured_s"] = start_s + index * BLOCK_S
        await transport.input().push_audio_frame(frame)
    return waits_s[round(SETTLING_S / BLOCK_S) :]


async def converse_without_framework(mic, played, start_s):
    call, waits_s, cleaning = Call("voice-agent"), [], None
    for index, block in enumerate(mic.reshape(-1, 320)):
        captured_s = start_s + (index + 1) * BLOCK_S
        await asyncio.sleep(captured_s - time.monotonic())
        if index % 2 == 0:  # Like the pipeline's speaker, it keeps ahead.
            call.play(
                Audio(played[480 * (index + 4) if index else 0 : 480 * (index + 6)].tobytes(), 24000, 1)
            )
        call.hear(Audio(block.tobytes(), 16000, 1, captured_s))
        if call.has_frames and (cleaning is None or cleaning.done()):
            cleaning = asyncio.create_task(clean(call, waits_s))
    return waits_s[round(SETTLING_S / BLOCK_S) :]


async def clean(call, waits_s):
    while call.has_frames:
        waits_s.extend([time.monotonic() - audio.frame for audio in await call.clean()])


def starts_s(count):
    return time.monotonic() + np.linspace(0, JOINING_S, count)


async def canceller_alone(count, *signals):
    await measure("Canceller", [converse_without_framework(*signals, start_s) for start_s in starts_s(count)])


async def pipelines(count, cancels, *signals):
    transports, runner = [Transport() for _ in range(count)], WorkerRunner(handle_sigint=False)
    if cancels:
        for transport in transports:
            cancel_echo(transport)
    workers = [PipelineWorker(Pipeline([t.input(), t.output()]), enable_rtvi=False) for t in transports]
    await runner.add_workers(*workers)
    running = asyncio.create_task(runner.run())
    await asyncio.sleep(2)
    calls = zip(transports, workers, starts_s(count), strict=True)
    await measure(
        "Both" if cancels else "Pipecat", [converse(t, w, *signals, start_s) for t, w, start_s in calls]
    )
    await runner.cancel()
    await running


async def measure(name, conversations):
    gc.freeze()  # A full collection of all that Pipecat imports would stall the loop in every run.
    calls, end_s = asyncio.gather(*conversations), time.monotonic() + SECONDS
    await asyncio.sleep(SETTLING_S)
    lags_s, from_s, cpu_from_s = [], time.monotonic(), time.process_time()
    while (now_s := time.monotonic()) < end_s:
        await asyncio.sleep(0.005)
        lags_s.append(time.monotonic() - now_s - 0.005)
    load = (time.process_time() - cpu_from_s) / (now_s - from_s)
    figures_ms = 1000 * np.concatenate(
        [np.percentile(lags_s, [99, 100]), np.percentile(np.concatenate(await calls), [50, 99])]
    )
    print(f"{len(conversations):5}  {name:10}{''.join(f'{ms:9.1f}' for ms in figures_ms)}{load:9.0%}")


if __name__ == "__main__":
    logger.disable("pipecat")
    warm_up()
    talk = double_talk(16000, SECONDS)
    signals = [(x * 16000).astype("<i2") for x in (talk.mic, soxr.resample(talk.reference, 16000, 24000))]
    print("                     Loop's lag, ms    Mic's wait, ms")
    print("Calls                  99%     most   median      99%      CPU")
    for count in map(int, sys.argv[1:] or [25, 50]):
        asyncio.run(canceller_alone(count, *signals))
        asyncio.run(pipelines(count, False, *signals))
        asyncio.run(pipelines(count, True, *signals))
