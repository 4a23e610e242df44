"""Instruments that watch a live session from outside. Linux only."""

import os
import subprocess
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from tests.live.sound_server import RATE, SoundServer

# A machine that freezes for this long takes the sound server with it, whatever `live` does.
FREEZE_S = 0.015
NICE = ["nice", "-n", "10"]
_BLOCK = RATE // 100


class FreezeWatch:
    """Notes when a core kept even the room's priority waiting, as when a virtual machine's host takes it."""

    def __init__(self) -> None:
        self.freezes: list[tuple[float, float]] = []
        for core in os.sched_getaffinity(0):
            threading.Thread(target=self._watch, args=(core,), daemon=True).start()

    def _watch(self, core: int) -> None:
        os.sched_setaffinity(0, {core})
        while True:
            before_s = time.monotonic()
            time.sleep(0.005)
            if (late_s := time.monotonic() - before_s - 0.005) > FREEZE_S:
                self.freezes.append((time.monotonic(), late_s))

    def longest_s(self, since_s: float) -> float:
        return max((late_s for at_s, late_s in self.freezes if at_s > since_s), default=0)


class Ear:
    """Records a source in 10 ms blocks as a call program would, and notes when each block arrived."""

    def __init__(self, server: SoundServer, source: str, keep_s: float) -> None:
        self._blocks: deque[tuple[float, bytes]] = deque(maxlen=round(100 * keep_s))
        self.recorder = server.listen(source, subprocess.PIPE, RATE, latency_ms=10)
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while len(data := self.recorder.stdout.read(4 * _BLOCK)) == 4 * _BLOCK:
            self._blocks.append((time.monotonic(), data))

    def since(self, since_s: float) -> tuple[np.ndarray, float]:
        """The samples, and the time of the first. Blocks come late but never early: the earliest counts."""
        times_s, blocks = zip(*(block for block in self._blocks.copy() if block[0] > since_s), strict=True)
        start_s = min(time_s - (number + 1) / 100 for number, time_s in enumerate(times_s))
        return np.frombuffer(b"".join(blocks), np.float32), start_s


def delay_ms(raw: Ear, clean: Ear, since_s: float) -> float:
    """How much later a voice arrived at the one ear than at the other, by their envelopes to the millisecond.

    Waveforms would not match, since resampling between two clocks stretches them a little.
    """
    (first, first_s), (second, second_s) = raw.since(since_s), clean.since(since_s)
    step = RATE // 1000
    one, other = (
        np.sqrt(np.square(samples[: len(samples) // step * step]).reshape(-1, step).mean(axis=1))
        for samples in (first, second)
    )
    lag_ms = np.argmax(np.correlate(other - other.mean(), one - one.mean(), "full")) - len(one) + 1
    return lag_ms + 1000 * (second_s - first_s)


def cpu_s(pid: int) -> float:
    """With that of its finished children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid: int, field: str) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
