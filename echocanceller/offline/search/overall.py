"""Finds one lag for the whole recording, for an echo too faint or too diffuse to show in a single window.

The squared correlations of many blocks are summed, so that clock drift between them cannot cancel the peak.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from echocanceller.offline.search.correlation import FAINTEST_RMS, correlate
from echocanceller.offline.search.tracking import REACH, LagRange
from echocanceller.offline.search.whitening import BLOCK, RATE, Signal

_BIN = RATE // 1000
_FLOOR_BINS = 256
_MOST_BLOCKS = 40
# Peak over floor. Real pairs with an echo reach 10 to 900; unrelated ones stay under 3.
FOUND_PROMINENCE = 5.0


class Peak(NamedTuple):
    lag: int
    prominence: float


def overall_peak(mic: Signal, reference: Signal, excluded: Sequence[LagRange] = ()) -> Peak:
    lowest, highest = -min(REACH, len(reference)), min(REACH, len(mic))
    energy = np.zeros(1)
    for start, heard in sounding_blocks(mic):
        energy = energy + lag_energy(heard, start, reference, lowest, highest)
    for low, high in excluded:
        energy[max(low - lowest, 0) // _BIN : max(high - lowest, 0) // _BIN] = np.median(energy)
    return most_prominent(energy, lowest)


def sounding_blocks(mic: Signal) -> Iterator[tuple[int, np.ndarray]]:
    """A limited number, spread evenly over the recording, each with its start."""
    for start in range(0, len(mic), max(BLOCK, len(mic) // _MOST_BLOCKS)):
        if (heard := mic.read(start, BLOCK)).any():
            yield start, heard


def lag_energy(heard: np.ndarray, start: int, reference: Signal, lowest: int, highest: int) -> np.ndarray:
    """The squared correlation in each millisecond of lag, from `lowest` to at least `highest`."""
    lags = highest - lowest + 1
    lags += -lags % (_BIN * _FLOOR_BINS)
    correlation = correlate(heard, start, reference, lowest, lowest + lags - 1)
    # Where next to nothing overlaps, a few samples would stand out.
    return np.square(correlation).reshape(-1, _BIN).mean(axis=1, dtype=np.float64) + FAINTEST_RMS**2 * (
        heard @ heard
    )


def most_prominent(energy: np.ndarray, lowest: int) -> Peak:
    if not energy.any():
        return Peak(0, 0.0)
    smooth = np.convolve(energy, np.ones(3) / 3, "same")
    # Chance correlation grows with how much of the recordings overlaps, so the floor is local.
    floor = np.median(smooth.reshape(-1, _FLOOR_BINS), axis=1)
    floor = np.max(sliding_window_view(np.pad(floor, 1, "edge"), 3), axis=1)
    floor = np.repeat(np.maximum(floor, 0.05 * floor.max()), _FLOOR_BINS)
    height = smooth - floor
    peak = int(height.argmax())
    # Looped sound matches at every repeat. Then the likeliest truth is that the recorders started together.
    if 0 <= (zero := -lowest // _BIN) < len(height):
        ordinary = zero + int(height[zero : zero + 1000].argmax())
        if abs(peak - ordinary) > 100 and height[ordinary] > 0.5 * height[peak]:
            peak = ordinary
    return Peak(lowest + peak * _BIN + _BIN // 2, float(smooth[peak] / floor[peak]))
