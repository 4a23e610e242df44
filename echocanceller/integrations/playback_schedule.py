"""When each chunk that was written to a player is played."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

Chunk = NDArray[np.int16]
"""Shaped (samples, channels)."""


class PlaybackSchedule:
    """Chunks in order and without overlap. The silence between them, which may last hours, is not stored.

    A position is a time on the microphone's clock, counted in samples of the played audio.
    """

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._chunks: deque[tuple[int, Chunk]] = deque()  # Each with the position at which it starts.

    @property
    def end(self) -> int:
        """Where the last chunk ends, or a position before the call if there is none."""
        if not self._chunks:
            return -self.sample_rate
        start, chunk = self._chunks[-1]
        return start + len(chunk)

    def position(self, time_s: float) -> int:
        return round(time_s * self.sample_rate)

    def add(self, chunk: Chunk, earliest: int) -> int:
        """Schedule a chunk after the others, and not before `earliest`. Returns where it starts."""
        start = max(self.end, earliest)
        self._chunks.append((start, chunk))
        return start

    def cancel_from(self, position: int) -> None:
        while self._chunks and self._chunks[-1][0] >= position:
            self._chunks.pop()
        if self._chunks:
            start, chunk = self._chunks.pop()
            self._chunks.append((start, chunk[: position - start]))

    def forget_before(self, position: int) -> None:
        """Free the chunks that end before `position`."""
        while self._chunks and self._chunks[0][0] + len(self._chunks[0][1]) < position:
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
