"""Sound as a stream of float32 blocks of shape (n, channels), so that memory stays flat for any length."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

BLOCK_FRAMES = 16384  # The usual length of a block.
BLOCK_SAMPLES = 2**18  # The most in a block over all channels, so that no channel count or rate inflates it.


def silence(frames: int, channels: int) -> Iterator[np.ndarray]:
    step = min(BLOCK_FRAMES, BLOCK_SAMPLES // channels)
    for left in range(frames, 0, -step):
        yield np.zeros((min(left, step), channels), np.float32)


class BlockResampler:
    """Its output lines up with its input, because it holds samples back. So it is not for live sound."""

    def __init__(self, from_hz: float, to_hz: float, channels: int = 1) -> None:
        self._stream = soxr.ResampleStream(from_hz, to_hz, channels) if from_hz != to_hz else None
        self._channels, self._step = channels, max(1, int(BLOCK_SAMPLES / channels * from_hz / to_hz))

    def process(self, block: np.ndarray) -> Iterator[np.ndarray]:
        if self._stream is None:
            yield block
            return
        block = np.nan_to_num(block, posinf=0, neginf=0)  # The filter would spread them.
        for start in range(0, len(block), self._step):
            if len(piece := self._stream.resample_chunk(block[start : start + self._step])):
                yield piece

    def flush(self, padding_frames: int = 0) -> Iterator[np.ndarray]:
        """What was held back, after this much more silence has gone in."""
        padding = np.zeros((padding_frames, self._channels), np.float32)
        if self._stream and len(piece := self._stream.resample_chunk(padding, last=True)):
            yield piece


def resampled(blocks: Iterable[np.ndarray], from_hz: float, to_hz: float) -> Iterator[np.ndarray]:
    resampler = None
    for block in blocks:
        resampler = resampler or BlockResampler(from_hz, to_hz, block.shape[1])
        yield from resampler.process(block)
    yield from resampler.flush() if resampler else ()
