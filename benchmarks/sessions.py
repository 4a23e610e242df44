"""How late the event loop runs with many Pipecat pipelines in one process, with and without the canceller.

python benchmarks/sessions.py [SESSIONS]

Each pipeline gets 20 ms of microphone at 16 kHz and plays 40 ms at 24 kHz, in real time and in double talk.
It has no voice detector and no services. Needs the extra [pipecat].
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
from echocanceller.integrations.pipecat import cancel_echo

SECONDS = 20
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


async def measure(sessions, cancels, mic, played):
    transports, runner = [Transport() for _ in range(sessions)], WorkerRunner(handle_sigint=False)
    if cancels:
        for transport in transports:
            cancel_echo(transport)
    workers = [PipelineWorker(Pipeline([t.input(), t.output()]), enable_rtvi=False) for t in transports]
    await runner.add_workers(*workers)
    running = asyncio.create_task(runner.run())
    await asyncio.sleep(3)
    gc.freeze()  # A full collection of all that Pipecat imports would stall the loop in both runs.
    starts_s = time.monotonic() + np.linspace(0, JOINING_S, sessions)
    calls = asyncio.gather(
        *map(converse, transports, workers, [mic] * sessions, [played] * sessions, starts_s)
    )
    await asyncio.sleep(SETTLING_S)
    lags_s, before = [], np.array([time.monotonic(), time.process_time(), time.thread_time()])
    while time.monotonic() < starts_s[0] + len(mic) / 16000:
        due_s = time.monotonic() + 0.005
        await asyncio.sleep(0.005)
        lags_s.append(time.monotonic() - due_s)
    wall_s, cpu_s, loop_cpu_s = np.array([time.monotonic(), time.process_time(), time.thread_time()]) - before
    await calls
    await runner.cancel()
    await running
    wait_ms = 1000 * np.percentile(np.concatenate(calls.result()), 99)
    median, high, worst = 1000 * np.percentile(lags_s, [50, 99, 100])
    print(
        f"{'with' if cancels else 'without':8}{median:8.1f}{high:8.1f}{worst:8.1f}"
        f"{wait_ms:14.1f}{loop_cpu_s / wall_s:10.0%}{cpu_s / wall_s:9.0%}"
    )


if __name__ == "__main__":
    logger.disable("pipecat")
    warm_up()
    call = double_talk(16000, SECONDS)
    signals = [(x * 16000).astype("<i2") for x in (call.mic, soxr.resample(call.reference, 16000, 24000))]
    print("        Loop's lag, ms          Block's wait, ms   CPU, of a core")
    print("          median     99%    most           99%      loop      all")
    for cancels in (False, True):
        asyncio.run(measure(int(sys.argv[1]) if sys.argv[1:] else 50, cancels, *signals))
