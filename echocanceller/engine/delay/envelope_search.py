"""Finds the echo by the rise and fall of its bands' levels alone.

This is slower and coarser than `delay_search`, but needs no steady phase. So it still finds an echo that a
device's own processing or a jittering delay has made unlike any filtered reference.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.delay.delay_search import FRAME_STEP
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, Framing
from echocanceller.jit.functions import clip, exp2, log2
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, kernel, scalars, smooth, zeros
from echocanceller.jit.lanes import LANES, load, padded, power, splat, store, total

# 270 Hz to 5 kHz.
FIRST_BAND = 8
COMPARED = 3 * LANES
MEMORY_S = 3.0
_FORGETTING = 1 - FRAME_STEP * HOP_S / MEMORY_S
_USUAL_SMOOTHING = FRAME_STEP * HOP_S / 1.0
_TREND_SMOOTHING = 0.25
_QUIET_SHARE = 0.01
SILENT_BAND_POWER = 1e-13
_LARGEST_CHANGE = 4.0
# Unrelated voices sometimes start or stop together, so this share of the mean over the bands is taken out.
_COMMON_DISCOUNT = 0.7
# Neighbouring frames and bands are not independent, so the variance by chance is this much larger.
_REDUNDANCY = 9.0
_LEAST_CHANCE = 100.0
_SHARPNESS = 2.0


class EnvelopeSearch(NamedTuple):
    bin_powers: Floats
    powers: Floats
    """The microphone's bands and the reference's, like the next three."""
    usual_powers: Floats
    trends: Floats
    changes: Floats
    past_powers: Floats
    """A ring of the reference's frames, like the next."""
    past_changes: Floats
    correlation: Floats
    chance: Floats
    scores: Floats
    echoing_power: Floats
    """The reference in each band, averaged over the delays by how likely each is."""
    now: Scalars
    """`delay` in samples, and its `score` in standard deviations of chance. `best_row` is its frame, and
    `best_correlation` its entry in `correlation`."""


def create(lags: int) -> EnvelopeSearch:
    return EnvelopeSearch(
        zeros(2, CORE_BINS),
        zeros(2, BANDS),
        zeros(2, COMPARED),
        zeros(2, COMPARED) + np.float32(np.log2(SILENT_BAND_POWER)),
        zeros(2, COMPARED),
        zeros(lags, BANDS),
        zeros(lags, COMPARED),
        zeros(padded(lags)),
        zeros(padded(lags)),
        zeros(padded(lags)),
        zeros(BANDS),
        scalars(head=0, best_row=0, delay=0.0, score=0.0, best_correlation=0.0),
    )


@kernel
def measure_changes(levels: Floats, discount: float, trends: Floats, changes: Floats) -> None:
    """Each band's level against its recent trend, in octaves of power, less `discount` times their mean."""
    common = splat(0)
    for first in range(0, COMPARED, LANES):
        level, trend = load(levels, first), load(trends, first)
        change = clip(level - trend, _LARGEST_CHANGE)
        store(trends, first, smooth(trend, level, _TREND_SMOOTHING))
        store(changes, first, change)
        common += change
    mean_share = total(common) * (discount / COMPARED)
    for first in range(0, COMPARED, LANES):
        store(changes, first, load(changes, first) - mean_share)


@kernel
def _weigh_delays(search: EnvelopeSearch) -> None:
    now, lags, weights, weight_sum = search.now[0], len(search.past_powers), search.scores, 0.0
    for first in range(0, lags, LANES):
        store(weights, first, exp2((load(weights, first) - now.score) * _SHARPNESS))
    for lag in range(lags):
        weight_sum += weights[lag]
    for first in range(0, BANDS, LANES):
        echoing, row = splat(0), now.head
        for lag in range(lags):
            echoing += load(search.past_powers, (row, first)) * weights[lag]
            row = row + 1 if row + 1 < lags else 0
        store(search.echoing_power, first, echoing / weight_sum)


@kernel
def update(search: EnvelopeSearch, framing: Framing, mic: Spectrum, reference: Spectrum) -> None:
    now, lags = search.now[0], len(search.past_powers)
    for first in range(0, CORE_BINS, LANES):
        store(search.bin_powers, (0, first), power(load(mic, first)))
        store(search.bin_powers, (1, first), power(load(reference, first)))
    bands.average(search.bin_powers, search.powers)
    for side in range(2):
        for first in range(0, COMPARED, LANES):
            band_power = load(search.powers, (side, FIRST_BAND + first))
            usual = smooth(load(search.usual_powers, (side, first)), band_power, _USUAL_SMOOTHING)
            store(search.usual_powers, (side, first), usual)
            store(search.changes, (side, first), log2(band_power + _QUIET_SHARE * usual + SILENT_BAND_POWER))
        measure_changes(search.changes[side], _COMMON_DISCOUNT, search.trends[side], search.changes[side])
    now.head = row = (now.head - 1) % lags
    for first in range(0, BANDS, LANES):
        store(search.past_powers, (row, first), load(search.powers, (1, first)))
    for first in range(0, COMPARED, LANES):
        store(search.past_changes, (row, first), load(search.changes, (1, first)))

    # C[lag] = λ C[lag] + Σ y x[lag]      score = C / √(Σ (y x)²)
    best = 0
    for lag in range(lags):
        products, squares = splat(0), splat(0)
        for first in range(0, COMPARED, LANES):
            product = load(search.changes, (0, first)) * load(search.past_changes, (row, first))
            products += product
            squares += product * product
        search.correlation[lag] = search.correlation[lag] * _FORGETTING + total(products)
        search.chance[lag] = search.chance[lag] * _FORGETTING**2 + total(squares)
        spread = np.sqrt(_REDUNDANCY * (search.chance[lag] + _LEAST_CHANCE))
        search.scores[lag] = search.correlation[lag] / spread
        best = lag if search.scores[lag] > search.scores[best] else best
        row = row + 1 if row + 1 < lags else 0
    now.delay, now.score = best * FRAME_STEP * framing.hop, search.scores[best]
    now.best_row, now.best_correlation = (now.head + best) % lags, search.correlation[best]
    _weigh_delays(search)
