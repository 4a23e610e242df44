"""The Kaiser-windowed sinc, with which every resampler here reads a signal between its samples."""

from functools import lru_cache

import numpy as np

from echocanceller.jit.kernel import Floats, kernel, table
from echocanceller.jit.lanes import LANES, load, padded, splat, total

PHASES = 512


@lru_cache(maxsize=32)
def sinc_table(half_width: int, cutoff: float, beta: float) -> Floats:
    """A row of weights for each fraction of a sample from 0 to 1. `cutoff` is 1 at Nyquist's frequency.

    A row ends `half_width` samples after the position's whole part, and starts with zeros to fill a vector.
    """
    offsets = np.arange(1 - half_width, half_width + 1) - np.arange(PHASES + 1)[:, None] / PHASES
    weights = np.sinc(cutoff * offsets) * np.i0(
        beta * np.sqrt(np.maximum(1 - (offsets / half_width) ** 2, 0))
    )
    weights /= weights.sum(axis=1, keepdims=True)
    return table(np.pad(weights, ((0, 0), (padded(2 * half_width) - 2 * half_width, 0))))


@kernel
def interpolate(source: Floats, weights: Floats, first: int, fraction: float) -> float:
    """One sample, from the row's length of `source` that begins at `first`."""
    # y = Σ x[k] h(k − t), with h interpolated between the two nearest phases
    phase = fraction * PHASES
    row, between, sums = int(phase), np.float32(phase - int(phase)), splat(0)
    for tap in range(0, weights.shape[1], LANES):
        below = load(weights, (row, tap))
        sums += load(source, first + tap) * (below + (load(weights, (row + 1, tap)) - below) * between)
    return total(sums)
