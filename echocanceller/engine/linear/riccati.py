"""Nishiyama's H∞ recursion (his equations 13 to 15) in each band, weighted by the error's power.

    e = y − wᵀx              s = 0.6 s + 0.4 |e|²        σ² = 2s stands for the measurement noise
    g = P x*                 r = Re(xᵀg)                 r predicts the residual echo's power
    w += g e / (r + ρσ²)     P = (P − g gᴴ / (r + σ²)) / ρ + Q         ρ = 1 − γ⁻²

Both rows of the paper's observation matrix are x, which reduces its 2 × 2 inverse to these scalars. The
weighting and the diagonal process noise Q are additions. As γ → ∞ this is a Kalman filter.

A near voice raises σ² and so shortens the step: the filter adapts straight through double talk.
Bands run sixteen at a time, as a block, and each block has its own number of taps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import (
    Floats,
    Integers,
    Spectrum,
    clear,
    copy,
    kernel,
    smooth,
    spectra,
    table,
    zeros,
)
from echocanceller.engine.compiled.lanes import (
    LANES,
    Lanes,
    complex_of,
    conj,
    is_positive,
    load,
    load_planar,
    maximum,
    power,
    real,
    splat,
    store,
    store_planar,
)
from echocanceller.engine.dsp.framing import TINY_POWER

_ERROR_SMOOTHING = 0.4
# No step explains more than 40 dB: beyond that, rounding in float32 would cost P its definiteness.
_LEAST_NOISE_SHARE = 1e-4
# A tone leaves most directions unexcited, and P would wind up in them. It stops growing at this multiple of a
# tap's own power plus its prior variance.
_LARGEST_VARIANCE = 4.0


class Riccati(NamedTuple):
    forgetting: float
    """ρ"""
    taps: Integers
    first_entry: Integers
    weights: Spectrum
    covariance: Floats
    """P below its diagonal, row by row."""
    variance: Floats
    """P's diagonal."""
    gain: Floats
    """g, twice: P's update waits for the next frame, so that one pass over P serves for both."""
    step: Floats
    """1 / (r + σ²), for that update."""
    growth: Floats
    """1 / ρ for that update, or 1 where the guard against wind-up holds."""
    error_power: Floats
    error: Spectrum
    residual_power: Floats


def create(taps: Sequence[int], rows: int, gamma: float | None) -> Riccati:
    """`taps` has a count for each block of bands, and `rows` is at least the largest."""
    blocks, bins = len(taps), len(taps) * LANES
    entries = np.cumsum([0, *(count * (count - 1) // 2 for count in taps)])
    return Riccati(
        1.0 if gamma is None else 1 - gamma**-2,
        table(taps, np.int64),
        table(entries, np.int64),
        spectra(rows, bins),
        zeros(entries[-1], 2 * LANES),
        zeros(blocks, max(taps), LANES),
        zeros(blocks + 1, max(taps), 2 * LANES),
        zeros(bins),
        zeros(bins) + 1,
        zeros(bins),
        spectra(bins),
        zeros(bins),
    )


@kernel
def forget_covariance(riccati: Riccati) -> None:
    clear(riccati.covariance)
    clear(riccati.variance)
    clear(riccati.gain)


@kernel
def forget_errors(riccati: Riccati, mic: Spectrum) -> None:
    copy(mic, riccati.error)
    clear(riccati.error_power)
    clear(riccati.residual_power)
    clear(riccati.step)


@kernel
def predict(weights: Spectrum, taps: int, first: int, reference: Floats) -> Lanes:
    """wᵀx for the block of bands from `first`."""
    echo = complex_of(0, 0)
    for tap in range(taps):
        echo += load(weights, (tap, first)) * load_planar(reference, (tap, 0))
    return echo


@kernel
def observe(riccati: Riccati, block: int, reference: Floats, mic: Lanes) -> None:
    """Cancel one block of bands. `reference` holds their x, planar."""
    first = block * LANES
    error = mic - predict(riccati.weights, riccati.taps[block], first, reference)
    store(riccati.error, first, error)
    store(
        riccati.error_power, first, smooth(load(riccati.error_power, first), power(error), _ERROR_SMOOTHING)
    )


@kernel
def adapt(
    riccati: Riccati,
    block: int,
    reference: Floats,
    profile: Floats,
    echo_gain: float,
    tracking: Lanes,
    floor: Lanes,
) -> None:
    """Learn from `observe`'s error, with Q = tracking |w|² + floor · echo_gain · profile."""
    first, taps, entry = block * LANES, riccati.taps[block], riccati.first_entry[block]
    weights, covariance, variance = riccati.weights, riccati.covariance, riccati.variance[block]
    old_gain, gain, old_step = riccati.gain[block], riccati.gain[-1], load(riccati.step, first)
    growth, all_below_limit, excitation = load(riccati.growth, first), splat(1), splat(0)

    for i in range(taps):
        old_g, x = load_planar(old_gain, (i, 0)), conj(load_planar(reference, (i, 0)))
        k, g = old_g * old_step, complex_of(0, 0)
        for j in range(i):
            p = (load_planar(covariance, (entry + j, 0)) - k * conj(load_planar(old_gain, (j, 0)))) * growth
            store_planar(covariance, (entry + j, 0), p)
            g += p * conj(load_planar(reference, (j, 0)))
            store_planar(gain, (j, 0), load_planar(gain, (j, 0)) + conj(p) * x)
        entry += i
        diagonal = maximum(load(variance, (i, 0)) - power(old_g) * old_step, 0) * growth
        weight_power, prior = power(load(weights, (i, first))), echo_gain * profile[i]
        below_limit = is_positive(_LARGEST_VARIANCE * (weight_power + prior) - diagonal)
        diagonal += below_limit * (tracking * weight_power + floor * prior)
        all_below_limit *= below_limit
        excitation += prior * power(x)
        store(variance, (i, 0), diagonal)
        store_planar(gain, (i, 0), g + diagonal * x)

    residual = splat(0)
    for i in range(taps):
        residual += real(load_planar(reference, (i, 0)) * load_planar(gain, (i, 0)))
    is_definite, residual = is_positive(residual), maximum(residual, 0)
    noise = 2 * load(riccati.error_power, first) + _LEAST_NOISE_SHARE * residual + TINY_POWER
    correction = load(riccati.error, first) * (is_definite / (residual + riccati.forgetting * noise))
    for i in range(taps):
        g = load_planar(gain, (i, 0))
        store(weights, (i, first), load(weights, (i, first)) + g * correction)
        store_planar(old_gain, (i, 0), g)
    store(riccati.step, first, is_definite / (residual + noise))
    # A band forgets only while its reference is strong enough for an echo to rise above the noise.
    forgets = is_definite * all_below_limit * is_positive(excitation - noise)
    store(riccati.growth, first, 1 + forgets * (1 / riccati.forgetting - 1))
    store(riccati.residual_power, first, residual)
