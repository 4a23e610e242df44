"""Resamples a stream of blocks without delay, in bounded memory."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

BLOCK_SAMPLES = 2**18
"""Over all channels. A block is kept to this size, so that no channel count or rate can inflate it."""


def resampled(blocks: Iterable[np.ndarray], from_hz: float, to_hz: float) -> Iterator[np.ndarray]:
    """Float32 blocks of shape (n, channels). NaN and infinity become 0, or the filter would spread them."""
    if from_hz == to_hz:
        yield from blocks
        return
    resampler = None
    for block in blocks:
        channels = block.shape[1]
        resampler = resampler or soxr.ResampleStream(from_hz, to_hz, channels)
        block = np.nan_to_num(block, posinf=0, neginf=0)
        step = max(1, int(BLOCK_SAMPLES / channels * from_hz / to_hz))
        for start in range(0, len(block), step):
            if len(piece := resampler.resample_chunk(block[start : start + step])):
                yield piece
    if resampler and len(piece := resampler.resample_chunk(block[:0], last=True)):
        yield piece
