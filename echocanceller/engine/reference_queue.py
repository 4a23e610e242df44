"""Reference that was handed over ahead of the microphone, and waits for it."""

import queue
import threading
from collections import deque

import numpy as np
from numpy.typing import NDArray

CAPACITY_S = 60


class ReferenceQueue:
    """Interleaved samples. Any thread may call any method."""

    def __init__(self, samples_per_s: int) -> None:
        self._capacity = CAPACITY_S * samples_per_s
        self._chunks: deque[NDArray[np.float32]] = deque()
        self._waiting = 0
        self._lock = threading.Lock()

    def check_room(self) -> None:
        if self._waiting >= self._capacity:
            raise queue.Full(f"{CAPACITY_S} s of reference is already waiting for the microphone.")

    def put(self, samples: NDArray[np.float32]) -> None:
        with self._lock:
            if len(samples):
                self._chunks.append(samples.copy())
                self._waiting += len(samples)

    def take(self, count: int) -> tuple[NDArray[np.float32], int]:
        """The oldest `count` samples, made up with silence, and how many of them were there."""
        taken, filled = np.zeros(count, np.float32), 0
        with self._lock:
            while self._chunks and filled < count:
                chunk = self._chunks.popleft()
                used = min(len(chunk), count - filled)
                taken[filled : filled + used] = chunk[:used]
                filled += used
                if used < len(chunk):
                    self._chunks.appendleft(chunk[used:])
            self._waiting -= filled
        return taken, filled

    def clear(self) -> None:
        with self._lock:
            self._chunks.clear()
            self._waiting = 0
