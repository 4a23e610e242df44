"""What the player plays when, counted in samples of the microphone's time."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.reference.resampler import Resampler

Chunk = NDArray[np.int16]
"""Shaped (samples, channels)."""

# A player that works in ticks has not run dry until its next tick.
_TICK_S = 0.01


class Timeline:
    """Chunks in order and without overlap, with silence between them."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._chunks: deque[tuple[int, Chunk]] = deque()
        self._end = -sample_rate

    @property
    def end(self) -> int:
        """Where the last chunk ends."""
        return self._end

    def add(self, chunk: Chunk, now: int, earliest: int) -> int:
        """Play a chunk after the others, or now if they have run out. Returns where it starts."""
        start = max(self._end, earliest) if now - self._end <= _TICK_S * self.sample_rate else now
        self._chunks.append((start, chunk))
        self._end = start + len(chunk)
        return start

    def cut(self, position: int) -> None:
        """Drop all that lies after `position`."""
        while self._chunks and self._chunks[-1][0] >= position:
            self._chunks.pop()
        self._end = -self.sample_rate
        if self._chunks:
            start, chunk = self._chunks.pop()
            self._chunks.append((start, chunk[: position - start]))
            self._end = min(start + len(chunk), position)

    def forget(self, position: int) -> None:
        """Free the chunks that end before `position`."""
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) <= position:
            self._chunks.popleft()

    def read(self, first: int, last: int) -> Chunk:
        out = np.zeros((max(last - first, 0), self.channels), np.int16)
        for start, chunk in self._chunks:
            if start >= last:
                break
            low, high = max(first, start), min(last, start + len(chunk))
            if low < high:
                out[low - first : high - first] = chunk[low - start : high - start]
        return out

    def read_at(self, rate: int, first: int, last: int) -> Floats:
        """Samples counted at another rate, and as late as the resampler makes them.

        It keeps no state, so a stretch that is read again after a cut joins the last one without a seam.
        """
        if rate == self.sample_rate or first == last:
            return as_floats(self.read(first, last))
        resampler, common = Resampler(self.sample_rate, rate, self.channels), math.gcd(self.sample_rate, rate)
        # Start where both rates have a sample, and early enough to fill the filter.
        periods = (first - 2 * resampler.delay_samples) // (rate // common)
        played = self.read(periods * (self.sample_rate // common), -(-last * self.sample_rate // rate))
        out = resampler.convert(as_floats(played).ravel()).reshape(-1, self.channels)
        return out[first - periods * (rate // common) :][: last - first]


def as_floats(chunk: Chunk) -> Floats:
    return np.divide(chunk, 32768, dtype=np.float32)


def compile_resampler() -> None:
    """Compile or load its kernel now, so that the event loop never does."""
    Timeline(24000, 1).read_at(16000, 0, 1)
