"""Finds the echo's delay by cross-correlating the bands' envelopes.

This is slower and coarser than `delay_search`, but needs no steady phase.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.envelopes import COMPARED_BANDS, MEMORY_S, MIC, Envelopes
from echocanceller.engine.dsp.framing import SEARCH_STEP_FRAMES, SEARCH_STEP_S, Framing
from echocanceller.jit.functions import exp2
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, zeros
from echocanceller.jit.lanes import LANES, load, padded, splat, store, total

_FORGETTING = 1 - SEARCH_STEP_S / MEMORY_S
# Neighbouring frames and bands are not independent, so the variance by chance is this much larger.
_REDUNDANCY = 9.0
# Added to that variance, so that the first few frames cannot score high.
_LEAST_VARIANCE = 100.0
# A lag's weight in `echoing_power` halves this many times for each point that it scores under the best.
_HALVINGS_PER_POINT = 2.0


class EnvelopeSearch(NamedTuple):
    correlation: Floats
    chance: Floats
    """For each lag, the energy that unrelated signals would leave in `correlation`."""
    scores: Floats
    echoing_power: Floats
    """The reference in each band, averaged over the delays by how likely each is."""
    now: Scalars


def create(lags: int) -> EnvelopeSearch:
    now = scalars(
        # The best lag, in steps of the search, and as a delay in samples.
        lag=0,
        delay=0.0,
        # Its correlation, in standard deviations of chance.
        score=0.0,
        # The same, as it stands in `correlation`.
        best_correlation=0.0,
    )
    return EnvelopeSearch(zeros(padded(lags)), zeros(padded(lags)), zeros(padded(lags)), zeros(BANDS), now)


@kernel
def _average_over_lags(search: EnvelopeSearch, envelopes: Envelopes) -> None:
    lags, weights, weight_sum = len(envelopes.past_powers), search.scores, 0.0
    for first in range(0, lags, LANES):
        store(weights, first, exp2((load(weights, first) - search.now[0].score) * _HALVINGS_PER_POINT))
    for lag in range(lags):
        weight_sum += weights[lag]
    for first in range(0, BANDS, LANES):
        echoing, row = splat(0), envelopes.now[0].head
        for lag in range(lags):
            echoing += load(envelopes.past_powers, (row, first)) * weights[lag]
            row = row + 1 if row + 1 < lags else 0
        store(search.echoing_power, first, echoing / weight_sum)


@kernel
def update(search: EnvelopeSearch, framing: Framing, envelopes: Envelopes) -> None:
    now, lags, row, best = search.now[0], len(envelopes.past_powers), envelopes.now[0].head, 0
    # C[lag] = λ C[lag] + Σ y x[lag]      score = C / √(Σ (y x)²)
    for lag in range(lags):
        products, squares = splat(0), splat(0)
        for first in range(0, COMPARED_BANDS, LANES):
            product = load(envelopes.changes, (MIC, first)) * load(envelopes.past_changes, (row, first))
            products += product
            squares += product * product
        search.correlation[lag] = search.correlation[lag] * _FORGETTING + total(products)
        search.chance[lag] = search.chance[lag] * _FORGETTING**2 + total(squares)
        spread = np.sqrt(_REDUNDANCY * (search.chance[lag] + _LEAST_VARIANCE))
        search.scores[lag] = search.correlation[lag] / spread
        best = lag if search.scores[lag] > search.scores[best] else best
        row = row + 1 if row + 1 < lags else 0
    now.lag, now.delay, now.score = best, best * SEARCH_STEP_FRAMES * framing.hop, search.scores[best]
    now.best_correlation = search.correlation[best]
    _average_over_lags(search, envelopes)
