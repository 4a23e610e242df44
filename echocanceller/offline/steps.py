"""Runs a canceller over a stream of blocks, and takes its latency out again."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from echocanceller.engine.stats import Stats

if TYPE_CHECKING:
    from echocanceller.engine.canceller import EchoCanceller

Blocks = Iterable[tuple[np.ndarray, np.ndarray]]

STEP_S = 0.1
"""The pace of displays and time series."""
BULK_STEP_S = 1.0
"""When nothing watches, longer steps spend less time in Python and so share the cores better."""

PROBLEM_LOGGER = logging.getLogger("echocanceller.problem")
_is_logged = ContextVar("is_logged", default=True)


@dataclass(frozen=True)
class Step:
    """Equal lengths of the three signals, lined up, and the stats once the inputs had gone in."""

    mic: np.ndarray
    """Its lead channel."""
    reference: np.ndarray
    out: np.ndarray
    stats: Stats
    end_s: float
    cpu_s: float
    """Spent in the canceller up to `end_s`."""

    @property
    def load(self) -> float:
        """The fraction of one core that the canceller would have taken live."""
        return self.cpu_s / self.end_s


def cancel_blocks(canceller: "EchoCanceller", blocks: Blocks) -> Iterator[Step]:
    """One step for each block of microphone and reference, once all of its output has come through."""
    latency = canceller.latency_samples
    waiting: list[tuple[np.ndarray, np.ndarray, Stats, float, float]] = []
    out = np.zeros(0, np.float32)  # Always begins `latency` samples before the first waiting block's output.
    frames, cpu_s = 0, 0.0

    def ready() -> Iterator[Step]:
        nonlocal out
        while waiting and len(out) >= latency + len(waiting[0][0]):
            mic, reference, stats, end_s, spent_s = waiting.pop(0)
            yield Step(mic, reference, out[latency : latency + len(mic)], stats, end_s, spent_s)
            out = out[len(mic) :]

    for mic, reference in blocks:
        started_s = time.thread_time()
        fresh = canceller.process(mic, reference)
        cpu_s += time.thread_time() - started_s
        frames += len(mic)
        out = np.concatenate([out, fresh])
        stats = canceller.stats
        lead = mic if mic.ndim == 1 else mic[:, stats.lead_channel]
        waiting.append((lead, reference, stats, frames / canceller.sample_rate, cpu_s))
        yield from ready()
    if waiting:
        silences = (np.zeros((latency, *signal.shape[1:]), np.float32) for signal in (mic, reference))
        out = np.concatenate([out, canceller.process(*silences)])
        yield from ready()


def paced(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps no sooner than they would come live."""
    started_s = time.monotonic()
    for step in steps:
        time.sleep(max(0, started_s + step.end_s - time.monotonic()))
        yield step


@contextmanager
def problems_unlogged() -> Iterator[None]:
    """Keeps this thread's cancellers from logging their problems, which the whole recording may explain."""
    PROBLEM_LOGGER.addFilter(_should_log)
    token = _is_logged.set(False)
    try:
        yield
    finally:
        _is_logged.reset(token)


def _should_log(_: logging.LogRecord) -> bool:
    return _is_logged.get()
