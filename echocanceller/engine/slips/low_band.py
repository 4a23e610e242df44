"""The band below 2 kHz, in which the search compares the signals a second at a time."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import NDArray

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.slips.reference_queue import ReferenceQueue

RATE = 4096
HOP = 64
WINDOW = np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP)).astype(np.float32)
# 160 to 1800 Hz.
BINS = slice(5, 57)
SILENT_POWER = 1e-9
_LARGEST_SAMPLE = 65536.0


class Match(NamedTuple):
    score: float
    position: int
    """Where in the reference the microphone's stretch begins."""


class Matches(NamedTuple):
    best: Match
    expected: Match
    """The best within the range of positions where the echo should be."""


NO_MATCH = Match(0.0, 0)


def decimate(samples: Floats, sample_rate: float) -> Floats:
    usable = np.where(np.abs(samples) <= _LARGEST_SAMPLE, samples, np.float32(0))
    return soxr.resample(usable, sample_rate, RATE, "LQ")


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

    def __init__(self, queue: ReferenceQueue, function: Callable[[Floats], Floats]) -> None:
        self._queue, self._function, self._clears = queue, function, queue.clears
        self._silence = function(np.zeros(RATE, np.float32))
        self._results: dict[int, Floats] = {}

    def forget(self) -> None:
        self._results.clear()

    def forget_stale(self) -> None:
        queue, first = self._queue, self._queue.start // self._queue.sample_rate
        self._results = {
            second: result
            for second, result in self._results.items()
            if second >= first and self._clears == queue.clears
        }
        self._clears = queue.clears

    def get(self, first: int, count: int) -> Generator[None, None, Floats]:
        """Those seconds' results, joined. It yields after each that it had to compute."""
        queue, rate, results = self._queue, self._queue.sample_rate, []
        for second in range(first, first + count):
            if (result := self._results.get(second)) is None:
                is_final = (second + 1) * rate <= queue.end
                samples, result = queue.read(second * rate, rate), self._silence
                if queue.channels == 2:
                    # The weights are unequal, so that channels in opposite phase do not cancel.
                    samples = samples[::2] + samples[1::2] * np.float32(0.5)
                if samples.any():
                    result = self._function(decimate(samples, rate))
                    yield
                if is_final:
                    self._results[second] = result
            results.append(result)
        return np.concatenate(results)
