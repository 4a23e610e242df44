"""Finds one lag for the whole recording, for an echo too faint or too diffuse to show in a single window.

Blocks are scored one by one and their scores summed, so that clock drift between them cannot cancel the peak.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.engine.slips.waveform import CELL
from echocanceller.offline.search.lags import REACH, LagRange, cell_strengths
from echocanceller.offline.search.recording import BLOCK, RATE, Signal

# So that the cost does not grow with the recording.
_MOST_BLOCKS = 40
# Looped sound matches at every repeat, so a lag under a second wins with this ratio of the best strength.
_USUAL_LAG_RATIO = 0.5


class Peak(NamedTuple):
    lag: int
    strength: float
    """From 1 up it is more than chance."""


def overall_peak(mic: Signal, reference: Signal, excluded: Sequence[LagRange] = ()) -> Peak:
    lowest, highest = -min(REACH, len(reference)), min(REACH, len(mic))
    total, blocks = np.zeros(1), 0
    for start, heard in sounding_blocks(mic):
        total, blocks = total + cell_strengths(heard, start, reference, lowest, highest), blocks + 1
    if not blocks:
        return Peak(0, 0.0)
    strengths = total.max(axis=0) / np.sqrt(blocks)
    for low, high in excluded:
        strengths[max(low - lowest, 0) // CELL : max(high - lowest + CELL, 0) // CELL] = 0
    best, zero = int(strengths.argmax()), -lowest // CELL
    usual = zero + int(strengths[zero : zero + RATE // CELL].argmax())
    if abs(best - usual) * CELL > RATE / 10 and strengths[usual] > _USUAL_LAG_RATIO * strengths[best]:
        best = usual
    return Peak(lowest + best * CELL + CELL // 2, float(strengths[best]))


def sounding_blocks(mic: Signal) -> Iterator[tuple[int, np.ndarray]]:
    """A limited number, spread evenly over the recording, each with its start."""
    for start in range(0, len(mic), max(BLOCK, len(mic) // _MOST_BLOCKS)):
        if (heard := mic.read(start, BLOCK)).any():
            yield start, heard
