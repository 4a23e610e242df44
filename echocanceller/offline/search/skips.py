"""Measures the skip between two runs: by how much the lag jumps, and exactly where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from echocanceller.offline.search.correlation import correlate, fast_size, peak_position
from echocanceller.offline.search.tracking import STEP, WINDOW, Anchor, Run
from echocanceller.offline.search.whitening import BLOCK, RATE, Signal

_BEFORE, _AFTER = 40 * RATE // 1000, 88 * RATE // 1000
_PATH_WINDOWS = 5
_OVERSAMPLING = 8
# Positions that fit the recording within this log-likelihood of the best are as good as the best.
_TIED = 2.0


class Skip(NamedTuple):
    position: int
    """In the reference."""
    jump: float
    """How much the lag grows. Positive where the reference lacks a piece, and negative where the microphone
    lacks one."""
    likeness: float
    """Of the echo paths before and after, from 0 to 1. A skip leaves the path as it was."""


class _Path:
    """The echo path between the whitened recordings, near one end of a run."""

    def __init__(self, mic: Signal, reference: Signal, anchors: list[Anchor]) -> None:
        self._mic, self._reference = mic, reference
        self.lag = round(float(np.median([anchor.lag for anchor in anchors])))
        self.centre = np.average([a.start for a in anchors], weights=[a.score**2 for a in anchors])
        start, count = anchors[0].start, anchors[-1].start + WINDOW - anchors[0].start
        heard = mic.read(start, count)
        taps = correlate(heard, start, reference, self.lag - _BEFORE, self.lag + _AFTER).astype(np.float64)
        # A Wiener gain for each tap, by the energy around it, takes out most of the estimate's noise.
        noise = np.median(taps[: _BEFORE // 2] ** 2) / 0.45 + 1e-9
        self.taps = taps * np.maximum(
            1 - 2 * noise / (np.convolve(taps**2, np.ones(9) / 9, "same") + 1e-9), 0
        )
        echo = self._echo(start, count)
        self.taps *= heard @ echo / (echo @ echo + 1e-9)
        self.noise_power = float(np.mean(heard**2)) + 1e-9

    def fit(self, start: int, count: int) -> np.ndarray:
        """For each sample, how much the path's echo lowers the squared error: y² − (y − ŷ)²."""
        echo = self._echo(start, count)
        return echo * (2 * self._mic.read(start, count) - echo)

    def _echo(self, start: int, count: int) -> np.ndarray:
        played = self._reference.read(start - self.lag - _AFTER, count + len(self.taps) - 1)
        size = fast_size(len(played))
        echo = np.fft.irfft(np.fft.rfft(played, size) * np.fft.rfft(self.taps, size), size)
        return echo[len(self.taps) - 1 : len(played)]


def measure_skip(mic: Signal, reference: Signal, before: Run, after: Run, drift: float) -> Skip:
    reach = (_PATH_WINDOWS - 1) * STEP
    last, first = before.last.start, after.anchors[0].start
    old = _Path(mic, reference, [a for a in before.anchors[-_PATH_WINDOWS:] if a.start >= last - reach])
    new = _Path(mic, reference, [a for a in after.anchors[:_PATH_WINDOWS] if a.start <= first + reach])
    shift, likeness = _shift_between(old.taps, new.taps)
    jump = new.lag - old.lag + shift - drift * (new.centre - old.centre)
    # The microphone's samples in a piece that the reference lacks belong to neither path.
    lacking = max(round(jump), 0)
    start = min(last, first - lacking) - STEP
    end = max(last, first - lacking) + WINDOW + STEP
    return Skip(_change_point(old, new, lacking, start, end) - old.lag, float(jump), likeness)


def _shift_between(old: np.ndarray, new: np.ndarray) -> tuple[float, float]:
    """How much later the new path is, to a fraction of a sample, and how alike the two are."""
    size = fast_size(2 * len(old))
    spectrum = np.fft.rfft(new, size) * np.fft.rfft(old, size).conj()
    match = np.fft.fftshift(np.fft.irfft(spectrum, _OVERSAMPLING * size)) * _OVERSAMPLING
    if not match.any():
        return 0.0, 0.0
    peak = int(match.argmax())
    shift = peak_position(match, peak) / _OVERSAMPLING - size / 2
    return shift, float(match[peak] / (np.linalg.norm(old) * np.linalg.norm(new)))


def _change_point(old: _Path, new: _Path, lacking: int, start: int, end: int) -> int:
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
    counts = [(first, int(np.sum(totals >= best - _TIED))) for first, totals in log_likelihoods()]
    to_pass = sum(count for _, count in counts) // 2
    for first, totals in log_likelihoods():
        tied = np.flatnonzero(totals >= best - _TIED)
        if to_pass < len(tied):
            return first + int(tied[to_pass]) + 1
        to_pass -= len(tied)
    return start
