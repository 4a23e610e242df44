"""A preallocated ring buffer that is addressed by absolute frame number."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float32]


class Ring:
    """The last few seconds of a stream. One thread writes; any may read.

    The writer never waits, and readers keep their own position, so one that falls behind can tell exactly
    what it missed. Bytes move by memoryview: NumPy would give up the GIL in the middle of a callback.
    """

    def __init__(self, sample_rate: int, channels: int, seconds: float) -> None:
        self.sample_rate = sample_rate
        self.channels = channels
        self.capacity = round(seconds * sample_rate)
        self.samples: Samples = np.zeros((self.capacity, channels), np.float32)
        self.frame_bytes = channels * self.samples.itemsize
        self.written = 0
        """Frames written so far. It is advanced only after they can be read."""
        self._bytes = self.samples.data.cast("B")

    def write_bytes(self, data: memoryview) -> None:
        start = self.written % self.capacity * self.frame_bytes
        first = min(len(data), len(self._bytes) - start)
        self._bytes[start : start + first] = data[:first]
        self._bytes[: len(data) - first] = data[first:]
        self.written += len(data) // self.frame_bytes

    def read_bytes(self, frame: int, into: memoryview) -> None:
        start = frame % self.capacity * self.frame_bytes
        first = min(len(into), len(self._bytes) - start)
        into[:first] = self._bytes[start : start + first]
        into[first:] = self._bytes[: len(into) - first]

    def write(self, block: Samples) -> None:
        """Append a block of at most the ring's length, fitted to its channels."""
        if len(block):
            self.write_bytes(np.ascontiguousarray(fit_channels(block, self.channels)).data.cast("B"))


def fit_channels(block: Samples, channels: int) -> Samples:
    """Samples as (frames, channels): as they are if they fit, or else their mix in every channel."""
    if block.ndim == 1:
        block = block[:, None]
    if block.shape[1] == channels:
        return block
    if block.shape[1] > 1:
        block = block.mean(axis=1, keepdims=True)
    return block if channels == 1 else block.repeat(channels, axis=1)
