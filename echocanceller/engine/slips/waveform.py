"""Scores where whitened sound at about 8 kHz lies in a longer stretch of it, in cells of 8 ms of lag.

An echo with a direct sound gives a peak in the correlation. One that is all reverberation gives none: its
correlation c is the echo path, buried in noise. But that path is the same in both halves of the sound, and
the noise is not, so over a span of lags

    Σ (|c₁ + c₂|² − |c₁|² − |c₂|²) / Σ (|c₁|² + |c₂|²)

is near 0 for unrelated sound, and approaches 1 for an echo.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.correlation import correlate_analytic, moving_mean
from echocanceller.engine.slips.whitening import powers_of
from echocanceller.jit.kernel import Floats

CELL = 64
# The correlation's power against unrelated speech, as a fraction of the energy of what was heard.
_CHANCE_RATIO = 0.7
# What was heard counts as at least this much energy, that of two words. A click matches any other click.
_LEAST_ENERGY = 2000.0
# Chance is measured over this many cells, which is a second.
_CHANCE_CELLS = 128
# Reverberation is gathered over this many.
_DIFFUSE_CELLS = 16
# An echo's correlation has not yet begun this many cells after its peak.
_BEFORE_ONSET_CELLS = 52
# It has died away this many before.
_DIED_AWAY_CELLS = 128
# The echo begins where its repeated power reaches this fraction of the largest.
_ONSET_FRACTION = 0.3


class CellPowers(NamedTuple):
    """The correlation's power in each cell. Those of adjoining stretches of lag can be concatenated."""

    peak: Floats
    peak_place: Floats
    """Where in the cell the peak lies, from 0 to 1."""
    mean: Floats
    halves_apart: Floats
    """|c₁|² + |c₂|²"""


def cell_powers(heard: Floats, played: Floats) -> CellPowers:
    """Cell k has `heard` begin at `played[k * CELL]`. Both lengths are multiples of `2 * CELL`."""
    half = len(heard) // 2
    first, second = correlate_analytic(heard.reshape(2, half), np.stack([played[:-half], played[half:]]))
    together = powers_of(first + second).reshape(-1, CELL // 2)
    apart = (powers_of(first) + powers_of(second)).reshape(-1, CELL // 2)
    mean = np.full(CELL // 2, 2 / CELL, np.float32)
    places = together.argmax(axis=1)
    peaks = together[np.arange(len(places)), places]
    return CellPowers(peaks, places * mean[0], together @ mean, apart @ mean)


def _least_chance(heard: Floats) -> float:
    """Where little sound overlaps, a few samples would otherwise decide."""
    return _CHANCE_RATIO * max(float(heard @ heard), _LEAST_ENERGY)


def peak_scores(cells: CellPowers, heard: Floats) -> Floats:
    """The correlation's peak over its RMS nearby. A tone correlates at every lag, and so scores low."""
    return np.sqrt(cells.peak / moving_mean(cells.mean, _CHANCE_CELLS).clip(min=_least_chance(heard)))


def diffuse_scores(cells: CellPowers, heard: Floats) -> Floats:
    """The fraction of the correlation that repeats, less what a steady tone repeats at every lag."""
    chance = moving_mean(cells.halves_apart, _DIFFUSE_CELLS).clip(min=_least_chance(heard))
    fractions = moving_mean(cells.mean - cells.halves_apart, _DIFFUSE_CELLS) / chance
    elsewhere = np.maximum(np.roll(fractions, -_BEFORE_ONSET_CELLS), np.roll(fractions, _DIED_AWAY_CELLS))
    return np.asarray(fractions - elsewhere.clip(min=0), np.float32)


def onset_cell(cells: CellPowers, cell: int) -> int:
    """Where a diffuse echo that matches at `cell` begins. Its first sound comes from the latest reference."""
    near = slice(max(cell - _DIFFUSE_CELLS // 2, 0), cell + _BEFORE_ONSET_CELLS)
    repeated = moving_mean(cells.mean[near] - cells.halves_apart[near], 2)
    return near.start + int(np.flatnonzero(repeated >= _ONSET_FRACTION * repeated.max()).max(initial=0))
