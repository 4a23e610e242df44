"""Measures the skip between two runs: by how much the lag jumps, and exactly where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.correlation import correlate, moving_mean, shift_between
from echocanceller.offline.search.lags import correlation_at
from echocanceller.offline.search.recording import BLOCK, RATE, Signal
from echocanceller.offline.search.tracking import STEP, WINDOW, Anchor, Run

# The echo path is measured from this long before its peak: 40 ms.
_BEFORE = 40 * RATE // 1000
# It is measured until this long after the peak.
_AFTER = 88 * RATE // 1000
# It is measured over this many windows on either side of the skip.
_PATH_WINDOWS = 5
# Positions that fit the recording within this log-likelihood of the best are as good as the best.
_TIED_LOG_LIKELIHOOD = 2.0


class RecorderSkip(NamedTuple):
    position: int
    """In the reference."""
    jump: float
    """How much the lag grows. Positive where the reference lacks a piece, and negative where the microphone
    lacks one."""


class _LocalEchoPath:
    """The echo path between the whitened recordings, near one end of a run."""

    def __init__(self, mic: Signal, reference: Signal, anchors: list[Anchor]) -> None:
        self._mic, self._reference = mic, reference
        self.lag = round(float(np.median([anchor.lag for anchor in anchors])))
        self.centre = np.average([a.start for a in anchors], weights=[a.score**2 for a in anchors])
        start, count = anchors[0].start, anchors[-1].start + WINDOW - anchors[0].start
        heard = mic.read(start, count)
        taps = correlation_at(heard, start, reference, self.lag - _BEFORE, self.lag + _AFTER)
        # A Wiener gain for each tap, by the energy around it, takes out most of the estimate's noise.
        # The median of a Gaussian's square is 0.45 of its variance.
        noise = np.median(taps[: _BEFORE // 2] ** 2) / 0.45 + 1e-9
        self.taps = taps * np.maximum(1 - 2 * noise / (moving_mean(taps**2, 9) + 1e-9), 0)
        echo = self._echo(start, count)
        self.taps *= heard @ echo / (echo @ echo + 1e-9)
        self.noise_power = float(np.mean(heard**2)) + 1e-9

    def fit(self, start: int, count: int) -> np.ndarray:
        """For each sample, how much the path's echo lowers the squared error: y² − (y − ŷ)²."""
        echo = self._echo(start, count)
        return echo * (2 * self._mic.read(start, count) - echo)

    def _echo(self, start: int, count: int) -> np.ndarray:
        played = self._reference.read(start - self.lag - _AFTER, count + len(self.taps) - 1)
        return correlate(self.taps[::-1], played).astype(np.float64)


def measure_skip(mic: Signal, reference: Signal, before: Run, after: Run, drift: float) -> RecorderSkip:
    reach = (_PATH_WINDOWS - 1) * STEP
    last, first = before.last.start, after.anchors[0].start
    old = _LocalEchoPath(
        mic, reference, [a for a in before.anchors[-_PATH_WINDOWS:] if a.start >= last - reach]
    )
    new = _LocalEchoPath(
        mic, reference, [a for a in after.anchors[:_PATH_WINDOWS] if a.start <= first + reach]
    )
    shift = shift_between(old.taps, new.taps)
    jump = new.lag - old.lag + shift - drift * (new.centre - old.centre)
    # The microphone's samples in a piece that the reference lacks belong to neither path.
    lacking = max(round(jump), 0)
    start = min(last, first - lacking) - STEP
    end = max(last, first - lacking) + WINDOW + STEP
    return RecorderSkip(_change_point(old, new, lacking, start, end) - old.lag, float(jump))


def _change_point(old: _LocalEchoPath, new: _LocalEchoPath, lacking: int, start: int, end: int) -> int:
    """The microphone's sample up to which the old path fits best, and from which the new one does."""

    def log_likelihoods() -> Iterator[tuple[int, np.ndarray]]:
        total = 0.0
        for first in range(start, end, BLOCK):
            count = min(BLOCK, end - first)
            gains = old.fit(first, count) - new.fit(first + lacking, count)
            totals = total + np.cumsum(gains) / (old.noise_power + new.noise_power)
            total = totals[-1]
            yield first, totals

    best = max(totals.max() for _, totals in log_likelihoods())
    # In a pause every position fits alike, and the middle is the farthest from any sound.
    counts = [
        (first, int(np.sum(totals >= best - _TIED_LOG_LIKELIHOOD))) for first, totals in log_likelihoods()
    ]
    to_pass = sum(count for _, count in counts) // 2
    for first, totals in log_likelihoods():
        tied = np.flatnonzero(totals >= best - _TIED_LOG_LIKELIHOOD)
        if to_pass < len(tied):
            return first + int(tied[to_pass]) + 1
        to_pass -= len(tied)
    return start
