"""The band below 2 kHz, in which the search compares the signals a second at a time."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.slips.reference_queue import ReferenceQueue
from echocanceller.engine.slips.timeline import Timeline

RATE = 4096
HOP = 64
WINDOW = np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP)).astype(np.float32)
# 160 to 1800 Hz.
BINS = slice(5, 57)
SILENT_POWER = 1e-9
_LARGEST_SAMPLE = 65536.0
_SAMPLES_A_STEP = 24000


class Match(NamedTuple):
    score: float
    position: int
    """Where in the reference the microphone's stretch begins."""


class Matches(NamedTuple):
    best: Match
    expected: Match
    """The best within the range of positions where the echo should be."""


NO_MATCH = Match(0.0, 0)


def read_decimated(
    source: Timeline | ReferenceQueue, start: int, count: int, sample_rate: float
) -> Generator[None, None, Floats | None]:
    """Mono, and a second long at most. None for digital silence. It yields between pieces of a long read."""
    resampler, pieces = None, []
    for first in range(0, count, _SAMPLES_A_STEP):
        if resampler:
            yield
        samples = source.read(start + first, min(_SAMPLES_A_STEP, count - first))
        if not resampler:
            if not samples.any():
                continue
            resampler = soxr.ResampleStream(sample_rate, RATE, 1, quality="LQ")
            pieces.append(np.zeros(round(first * RATE / sample_rate), np.float32))
        samples[~(np.abs(samples) <= _LARGEST_SAMPLE)] = 0
        if source.channels == 2:
            # The weights are unequal, so that channels in opposite phase do not cancel.
            samples = samples[::2] + samples[1::2] * np.float32(0.5)
        pieces.append(resampler.resample_chunk(samples, last=first + _SAMPLES_A_STEP >= count))
    if not pieces:
        return None
    return np.concatenate([*pieces, np.zeros(2, np.float32)])[: min(round(count * RATE / sample_rate), RATE)]


def spectrogram(samples: Floats) -> NDArray[np.complexfloating]:
    """Half-overlapping frames, the first centred on the first sample."""
    halves = np.pad(samples, (HOP, HOP + -len(samples) % HOP)).reshape(-1, HOP)
    return np.fft.rfft(np.hstack([halves[:-1], halves[1:]]) * WINDOW)


def improve(matches: Matches, scores: Floats, positions: range, expected: range) -> Matches:
    """Add the scores of evenly spaced `positions`. Of a loop's equal matches, the first added stays."""

    def peak(within: range) -> Match:
        first, stop = (
            min(max((position - positions.start) * len(scores) // len(positions), 0), len(scores))
            for position in (within.start, within.stop)
        )
        if first >= stop:
            return NO_MATCH
        lag = first + int(np.argmax(scores[first:stop]))
        return Match(float(scores[lag]), positions.start + lag * len(positions) // len(scores))

    best = peak(positions)
    return Matches(
        best if best.score > 1.1 * matches.best.score else matches.best, max(matches.expected, peak(expected))
    )


class Seconds:
    """A function of each second of a queue's reference, computed when first asked for."""

    def __init__(self, queue: ReferenceQueue, function: Callable[[Floats], NDArray[Any]]) -> None:
        self._queue, self._function, self._clears = queue, function, queue.clears
        self.silence = function(np.zeros(RATE, np.float32))
        self._results: dict[int, NDArray[Any]] = {}
        self._unfinished: set[int] = set()

    def forget(self) -> None:
        self._results.clear()
        self._unfinished.clear()

    def forget_stale(self) -> None:
        """Call before each search, which then sees one version of a second that is still arriving."""
        queue, first = self._queue, self._queue.start // self._queue.sample_rate
        self._results = {
            second: result
            for second, result in self._results.items()
            if second >= first and second not in self._unfinished and self._clears == queue.clears
        }
        self._unfinished.clear()
        self._clears = queue.clears

    def get(self, second: int) -> Generator[None, None, NDArray[Any]]:
        """`silence` itself if that second is silent. It yields after a result that it had to compute."""
        queue, rate = self._queue, self._queue.sample_rate
        if (result := self._results.get(second)) is not None:
            return result
        if not queue.start // rate <= second <= queue.end // rate:
            return self.silence
        if (second + 1) * rate > queue.end:
            self._unfinished.add(second)
        result = self._results[second] = yield from self.of(queue, second * rate, rate, rate)
        return result

    def of(
        self, source: Timeline | ReferenceQueue, start: int, count: int, sample_rate: float
    ) -> Generator[None, None, NDArray[Any]]:
        """The same function of any stretch."""
        samples = yield from read_decimated(source, start, count, sample_rate)
        if samples is None:
            return self.silence
        result = self._function(samples)
        yield
        return result
