"""The reference that waits for the microphone, and that which has been used, with a movable read position.

A position counts the samples that have been queued. The clock counts those that the microphone has asked for,
and runs on while the queue is empty.
"""

import queue
import threading
from bisect import bisect_right
from collections import deque

import numpy as np

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.slips.timeline import Timeline

CAPACITY_S = 60
# How far back the read position can be moved.
HISTORY_S = 25
# How long the clock's relation to the position is remembered.
LOG_S = 12


class ReferenceQueue:
    """Interleaved samples. Any thread may `put` and `clear`; the rest belongs to the microphone's thread."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self.position = self.clock = 0
        self.clears = 0
        """Each clear gives the positions that were waiting to other samples."""
        self.sound_end = 0
        """The position after the last chunk that was not digital silence."""
        self.cleared_at = 0
        self._samples = Timeline(sample_rate, channels)
        self._lock = threading.Lock()
        # Each chunk's first position, and the clock when it came.
        self._chunk_starts: list[int] = []
        self._chunk_clocks: list[int] = []
        # The clock, and the position less the clock from then on.
        self._offsets: deque[tuple[int, int]] = deque([(0, 0)])

    @property
    def start(self) -> int:
        return self._samples.start

    @property
    def end(self) -> int:
        return self._samples.end

    @property
    def waiting(self) -> int:
        return max(self._samples.end - self.position, 0)

    def check_room(self) -> None:
        if self.waiting >= CAPACITY_S * self.sample_rate:
            raise queue.Full(f"{CAPACITY_S} s of reference is already waiting for the microphone.")

    def put(self, samples: Floats) -> None:
        with self._lock:
            if len(samples) and self._chunk_clocks[-1:] != [self.clock]:
                self._chunk_starts.append(self.end)
                self._chunk_clocks.append(self.clock)
            self._samples.append(samples)
            if len(samples) and (samples[-1] or samples.any()):
                self.sound_end = self.end

    def take(self, count: int) -> tuple[Floats, int]:
        """The next `count` samples of each channel, made up with silence, and how many were there."""
        with self._lock:
            taken, there = self._samples.read(self.position, count), min(count, self.waiting)
            self.position += there
            self.clock += count
            if there < count:
                self._offsets.append((self.clock, self.position - self.clock))
        return taken, there

    def pass_through(self, samples: Floats) -> None:
        """Keep reference that came together with its microphone, and so never waits."""
        self._samples.append(samples)
        self.position = self.clock = self._samples.end

    def clear(self) -> None:
        with self._lock:
            self._samples.cut_at(self.position)
            kept = bisect_right(self._chunk_starts, self.position - 1)
            del self._chunk_starts[kept:], self._chunk_clocks[kept:]
            self.sound_end, self.cleared_at = min(self.sound_end, self.position), self.position
            self.clears += 1

    def move_to(self, position: int) -> None:
        with self._lock:
            self.position = min(max(position, self.start), self.end)
            self._offsets.append((self.clock, self.position - self.clock))

    def read(self, start: int, count: int) -> Floats:
        with self._lock:
            return self._samples.read(start, count)

    def offsets_since(self, clock: int) -> tuple[int, int]:
        """The least and the greatest that the position less the clock has been."""
        offsets = []
        for since, offset in reversed(self._offsets):
            offsets.append(offset)
            if since <= clock:
                break
        return min(offsets), max(offsets)

    def lateness(self, start: int, stop: int, offset: int) -> int:
        """By how much at most these positions were queued after the clock had reached position − offset."""
        with self._lock:
            chunks = slice(*(bisect_right(self._chunk_starts, position) for position in (start, stop)))
            starts, clocks = self._chunk_starts[chunks], self._chunk_clocks[chunks]
            if chunks.start:
                starts, clocks = [start, *starts], [self._chunk_clocks[chunks.start - 1], *clocks]
        return int(np.max(np.subtract(clocks, starts))) + offset if starts else 0

    def forget_the_past(self) -> None:
        with self._lock:
            self._samples.forget_before(self.position - HISTORY_S * self.sample_rate)
            gone = max(bisect_right(self._chunk_starts, self.start) - 1, 0)
            del self._chunk_starts[:gone], self._chunk_clocks[:gone]
        while len(self._offsets) > 1 and self._offsets[1][0] < self.clock - LOG_S * self.sample_rate:
            self._offsets.popleft()
