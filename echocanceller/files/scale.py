"""Notices float samples that have kept an integer type's scale, as after a bare `astype(float)`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_TOO_LOUD = 16  # Float audio may pass full scale, but not by 24 dB for long.
_GLITCH_FRACTION = 0.01  # Fewer wild samples are a glitch, and no sign of a scale.
_BITS = (16, 24, 32)


class IntegerScale(NamedTuple):
    bits: int

    @property
    def full_scale(self) -> int:
        return 2 ** (self.bits - 1)

    @property
    def warning(self) -> str:
        return (
            f"its float samples are at int{self.bits}'s scale, where floats should run from -1 to 1. "
            f"They are divided by {self.full_scale}"
        )


def integer_scale(blocks: Iterable[np.ndarray]) -> IntegerScale | None:
    """The smallest that holds the samples, or None if they are at no integer scale."""
    # Twice the full scale leaves room for a resampler's overshoot.
    levels = [0, _TOO_LOUD, *(2.0 * IntegerScale(bits).full_scale for bits in _BITS)]
    counts = np.zeros(len(levels), np.int64)
    for block in blocks:
        magnitudes = np.abs(block)
        counts += [np.count_nonzero(magnitudes > np.float64(level)) for level in levels]
    sounding, too_loud, *beyond = counts
    if too_loud <= _GLITCH_FRACTION * sounding:
        return None
    fitting = (
        bits for bits, count in zip(_BITS, beyond, strict=True) if count <= _GLITCH_FRACTION * too_loud
    )
    return next(map(IntegerScale, fitting), None)
