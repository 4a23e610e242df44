"""The reference by time: what has been used, and what is queued, with a read position between the two.

A position counts the samples that have been stored. The clock counts those that the microphone has asked for,
and runs on while the queue is empty. An offset is a position less a clock.
"""

import queue
import threading
from bisect import bisect_right
from collections import deque

import numpy as np

from echocanceller.engine.dsp.resampler import Resampler
from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.jit.kernel import Floats

CAPACITY_S = 60
# How far back the read position can be moved.
HISTORY_S = 25
# How long the read position's offset is remembered: as far back as a search uses the microphone.
OFFSET_LOG_S = 12


class ReferenceStore:
    """Interleaved samples at the microphone's rate.

    Any thread may `put` and `clear`. The rest belongs to the microphone's thread.
    """

    def __init__(self, sample_rate: int, channels: int, source_rate: int) -> None:
        self.sample_rate, self.channels, self.source_rate = sample_rate, channels, source_rate
        self.position = self.clock = 0
        self.clears = 0
        """After a clear, the positions that were waiting go to other samples."""
        self.sound_end = 0
        """The position after the last chunk that was not digital silence."""
        self.cleared_at = 0
        self._samples = SampleHistory(sample_rate, channels)
        self._resampler = (
            None if source_rate == sample_rate else Resampler(source_rate, sample_rate, channels)
        )
        # The microphone's thread never waits for a long chunk to be resampled, so that has a lock of its own.
        self._lock, self._resampling = threading.Lock(), threading.Lock()
        # Each chunk's first position, and the clock when it was queued.
        self._chunk_starts: list[int] = []
        self._chunk_clocks: list[int] = []
        # A clock, and the read position's offset from then on.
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

    def put(self, samples: Floats) -> None:
        """Queue samples at the source's rate. Raises queue.Full, and adds nothing, if there is no room."""
        with self._resampling:
            if self.waiting >= CAPACITY_S * self.sample_rate:
                raise queue.Full(f"{CAPACITY_S} s of reference is already waiting for the microphone.")
            samples = self._resampler.convert(samples) if self._resampler else samples
            with self._lock:
                if len(samples) and self._chunk_clocks[-1:] != [self.clock]:
                    self._chunk_starts.append(self.end)
                    self._chunk_clocks.append(self.clock)
                self._samples.append(samples)
                if len(samples) and (samples[-1] or samples.any()):
                    self.sound_end = self.end

    def take(self, count: int) -> Floats:
        """The next `count` samples of each channel, made up with silence."""
        with self._lock:
            taken, there = self._samples.read(self.position, count), min(count, self.waiting)
            self.position += there
            self.clock += count
            if there < count:
                self._offsets.append((self.clock, self.position - self.clock))
        # An empty queue ends an answer, whose last moment is still in the resampler. A thread that is
        # queuing has more to come, and is not waited for.
        if there < count and self._resampler and self._resampling.acquire(blocking=False):
            try:
                tail = self._resampler.flush(count - there)
            finally:
                self._resampling.release()
            taken[there * self.channels :][: len(tail)] = tail
        return taken

    def pass_through(self, samples: Floats) -> None:
        """Keep reference that came together with its microphone, and so never waits."""
        self._samples.append(samples)
        self.position = self.clock = self._samples.end

    def clear(self) -> None:
        with self._resampling, self._lock:
            if self._resampler:
                self._resampler.clear()
            self._samples.cut_at(self.position)
            kept = bisect_right(self._chunk_starts, self.position - 1)
            del self._chunk_starts[kept:], self._chunk_clocks[kept:]
            self.sound_end, self.cleared_at = min(self.sound_end, self.position), self.position
            self.clears += 1

    def move_to(self, position: int) -> None:
        with self._lock:
            self.position = min(max(position, self.start), self.end)
            self._offsets = deque([(self.clock, self.position - self.clock)])

    def read(self, start: int, count: int) -> Floats:
        with self._lock:
            return self._samples.read(start, count)

    def offsets_since(self, clock: int) -> tuple[int, int]:
        """The least and the greatest that the offset has been, as the queue ran dry since the last move."""
        offsets = []
        for since, offset in reversed(self._offsets):
            offsets.append(offset)
            if since <= clock:
                break
        return min(offsets), max(offsets)

    def lateness(self, start: int, stop: int, offset: int) -> int:
        """How many samples too late, at worst, these positions were queued for an echo at this offset."""
        with self._lock:
            chunks = slice(*(bisect_right(self._chunk_starts, position) for position in (start, stop)))
            starts, clocks = self._chunk_starts[chunks], self._chunk_clocks[chunks]
            if chunks.start:
                starts, clocks = [start, *starts], [self._chunk_clocks[chunks.start - 1], *clocks]
        return int(np.max(np.subtract(clocks, starts))) + offset if starts else 0

    def forget_the_past(self, kept_s: float) -> None:
        with self._lock:
            self._samples.forget_before(self.position - round(kept_s * self.sample_rate))
            gone = max(bisect_right(self._chunk_starts, self.start) - 1, 0)
            del self._chunk_starts[:gone], self._chunk_clocks[:gone]
        while len(self._offsets) > 1 and self._offsets[1][0] < self.clock - OFFSET_LOG_S * self.sample_rate:
            self._offsets.popleft()
