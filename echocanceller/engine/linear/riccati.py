"""Nishiyama's H∞ recursion (his equations 13 to 15) in each band, weighted by the error's power.

    e = y − wᵀx              s = 0.6 s + 0.4 |e|²        σ² = 2s stands for the measurement noise
    g = P x*                 r = Re(xᵀg)                 r predicts the residual echo's power
    w += g e / (r + ρσ²)     P = (P − g gᴴ / (r + σ²)) / ρ + Q         ρ = 1 − γ⁻²

Both rows of the paper's observation matrix are x, which reduces its 2 × 2 inverse to these scalars. The
weighting and the diagonal process noise Q are additions. As γ → ∞ this is a Kalman filter.

A near voice raises σ² and so shortens the step: the filter adapts straight through double talk.
Bands run sixteen at a time, as a block, and each block has its own number of taps.

P is full over the first taps, which hold most of the echo, and diagonal after them. So the cost grows
linearly with the tail. Covariance between neighbours in the tail gained only 0.4 dB in measured rooms.

In a call this state leaves the caches between frames. So each loop prefetches the next block's share of it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.framing import TINY_POWER
from echocanceller.jit.kernel import (
    Floats,
    Integers,
    Spectrum,
    clear,
    copy,
    kernel,
    multiply,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    complex_of,
    conj,
    is_positive,
    load,
    load_planar,
    maximum,
    power,
    prefetch_planar,
    real,
    splat,
    store,
    store_planar,
)

HEAD_TAPS = 12  # The taps with a full covariance: 90 ms.
_ERROR_SMOOTHING = 0.4  # For s.
# σ² is at least this fraction of r (-40 dB). With less, rounding in float32 would cost P its definiteness.
_LEAST_NOISE_FRACTION = 1e-4
# A tone leaves most directions unexcited, and P would wind up in them. It stops growing at this multiple of a
# tap's own power plus its prior variance.
_LARGEST_VARIANCE_RATIO = 4.0


class Riccati(NamedTuple):
    """Row `tap * channels + channel` is a tap of one channel. Rows past a block's length hold zeros."""

    forgetting: float
    """ρ"""
    head_rows: int
    rows: Integers
    """How many each block uses."""
    strides: Integers
    """For each block, 2 while it leaves out the second channel's rows, and otherwise 1."""
    weights: Floats
    """(blocks, rows, 2 × LANES), planar (real parts, then imaginary parts) like `covariance` and `gain`."""
    covariance: Floats
    """The head's P below its diagonal, row by row, without the rows and columns that are left out."""
    variance: Floats
    """P's diagonal."""
    gain: Floats
    """The head's g, twice: P's update waits for the next frame, so that one pass over P serves for both."""
    step: Floats
    """1 / (r + σ²), for that update."""
    growth: Floats
    """1 / ρ for that update, or 1 where the guard against wind-up holds."""
    error_power: Floats
    """s"""
    error: Spectrum
    residual_power: Floats
    """r"""


def create(taps: Sequence[int], most_taps: int, channels: int, gamma: float | None) -> Riccati:
    """`taps` has a count to start with for each block of bands."""
    blocks, bins, rows = len(taps), len(taps) * LANES, most_taps * channels
    head_rows = min(HEAD_TAPS * channels, rows)
    return Riccati(
        1.0 if gamma is None else 1 - gamma**-2,
        head_rows,
        np.multiply(taps, channels, dtype=np.int64),
        np.ones(blocks, np.int64),
        zeros(blocks, rows, 2 * LANES),
        zeros(blocks, head_rows * (head_rows - 1) // 2, 2 * LANES),
        zeros(blocks, rows, LANES),
        zeros(blocks + 1, head_rows, 2 * LANES),
        zeros(bins),
        zeros(bins) + 1,
        zeros(bins),
        spectra(bins),
        zeros(bins),
    )


def as_spectra(weights: Floats) -> Spectrum:
    """Planar weights as (rows, bins)."""
    return (
        np.asarray(weights[..., :LANES] + 1j * weights[..., LANES:])
        .swapaxes(0, 1)
        .reshape(weights.shape[1], -1)
    )


@kernel
def _first_entry(row: int) -> int:
    """Where a row starts in `covariance`."""
    return row * (row - 1) // 2


@kernel
def forget_rows(riccati: Riccati, block: int, first_row: int) -> None:
    """Clear a block's weights and covariance from this row on."""
    rows = riccati.rows[block]
    clear(riccati.weights[block, first_row:rows])
    clear(riccati.covariance[block, _first_entry(first_row // riccati.strides[block]) :])
    clear(riccati.variance[block, first_row:rows])
    clear(riccati.gain[block, first_row:rows])


@kernel
def resize(riccati: Riccati, block: int, rows: int) -> None:
    forget_rows(riccati, block, rows)
    riccati.rows[block] = rows


@kernel
def set_stride(riccati: Riccati, block: int, stride: int) -> None:
    """Rows that are left out keep their weights. P stays definite only if they lose their covariance."""
    covariance, taps = riccati.covariance[block], riccati.head_rows // 2
    if stride > riccati.strides[block]:
        for i in range(taps):
            clear(riccati.gain[block, 2 * i + 1])
            for j in range(i):
                copy(covariance[_first_entry(2 * i) + 2 * j], covariance[_first_entry(i) + j])
        clear(covariance[_first_entry(taps) :])
    elif stride < riccati.strides[block]:
        for i in range(taps - 1, 0, -1):
            for j in range(i - 1, -1, -1):
                copy(covariance[_first_entry(i) + j], covariance[_first_entry(2 * i) + 2 * j])
                clear(covariance[_first_entry(i) + j])
    riccati.strides[block] = stride


@kernel
def scale(riccati: Riccati, block: int, gain: float) -> None:
    """Multiply the echo path by `gain`, and so P by its square."""
    rows = riccati.rows[block]
    multiply(riccati.weights[block, :rows], gain)
    multiply(riccati.covariance[block], gain**2)
    multiply(riccati.variance[block, :rows], gain**2)
    # The update of P that is still to come is g gᴴ times a step.
    multiply(riccati.gain[block], gain)


@kernel
def forget_errors(riccati: Riccati, mic: Spectrum) -> None:
    copy(mic, riccati.error)
    clear(riccati.error_power)
    clear(riccati.residual_power)
    clear(riccati.step)


@kernel
def observe(riccati: Riccati, block: int, reference: Floats, mic: Lanes) -> Lanes:
    """Cancel one block of bands. `reference` holds their x, planar. Returns the tail's part of the echo."""
    first, weights, rows, stride = (
        block * LANES,
        riccati.weights[block],
        riccati.rows[block],
        riccati.strides[block],
    )
    head_echo, tail_echo = complex_of(0, 0), complex_of(0, 0)
    for row in range(0, min(rows, riccati.head_rows), stride):
        head_echo += load_planar(weights, (row, 0)) * load_planar(reference, (row, 0))
        prefetch_planar(riccati.weights, (block + 1, row, 0))
    for row in range(riccati.head_rows, rows, stride):
        tail_echo += load_planar(weights, (row, 0)) * load_planar(reference, (row, 0))
        prefetch_planar(riccati.weights, (block + 1, row, 0))
    error = mic - head_echo - tail_echo
    store(riccati.error, first, error)
    store(
        riccati.error_power, first, smooth(load(riccati.error_power, first), power(error), _ERROR_SMOOTHING)
    )
    return tail_echo


@kernel
def _with_process_noise(
    variance: Lanes, weight: Lanes, prior: float, tracking: Lanes, floor: Lanes
) -> tuple[Lanes, Lanes]:
    """A tap's variance plus Q, and 1 where the limit allowed that."""
    below_limit = is_positive(_LARGEST_VARIANCE_RATIO * (power(weight) + prior) - variance)
    return variance + below_limit * (tracking * power(weight) + floor * prior), below_limit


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
    first, rows, stride = block * LANES, riccati.rows[block], riccati.strides[block]
    weights, covariance, variance = riccati.weights[block], riccati.covariance[block], riccati.variance[block]
    old_gain, gain, old_step = riccati.gain[block], riccati.gain[-1], load(riccati.step, first)
    growth, all_below_limit, excitation = load(riccati.growth, first), splat(1), splat(0)
    head_rows, residual, entry = min(rows, riccati.head_rows), splat(0), 0

    # One pass over the head: the last frame's P −= g gᴴ / (r + σ²), then P += Q, g = P x* and r = Re(xᵀg).
    for i in range(0, head_rows, stride):
        old_g, x = load_planar(old_gain, (i, 0)), conj(load_planar(reference, (i, 0)))
        k, g = old_g * old_step, complex_of(0, 0)
        for j in range(0, i, stride):
            p = (load_planar(covariance, (entry, 0)) - k * conj(load_planar(old_gain, (j, 0)))) * growth
            store_planar(covariance, (entry, 0), p)
            prefetch_planar(riccati.covariance, (block + 1, entry, 0))
            g += p * conj(load_planar(reference, (j, 0)))
            store_planar(gain, (j, 0), load_planar(gain, (j, 0)) + conj(p) * x)
            entry += 1
        diagonal, prior = (
            maximum(load(variance, (i, 0)) - power(old_g) * old_step, 0) * growth,
            echo_gain * profile[i],
        )
        diagonal, below_limit = _with_process_noise(
            diagonal, load_planar(weights, (i, 0)), prior, tracking, floor
        )
        all_below_limit *= below_limit
        prefetch_planar(riccati.gain, (block + 1, i, 0))
        prefetch_planar(riccati.variance, (block + 1, i, 0))
        excitation += prior * power(x)
        store(variance, (i, 0), diagonal)
        store_planar(gain, (i, 0), g + diagonal * x)
        # Each entry below the diagonal counts twice in r, for its mirror image.
        residual += 2 * real(conj(x) * g) + diagonal * power(x)
    for i in range(head_rows, rows, stride):
        residual += load(variance, (i, 0)) * power(load_planar(reference, (i, 0)))

    is_definite, residual = is_positive(residual), maximum(residual, 0)
    noise = 2 * load(riccati.error_power, first) + _LEAST_NOISE_FRACTION * residual + TINY_POWER
    correction = load(riccati.error, first) * (is_definite / (residual + riccati.forgetting * noise))
    step = is_definite / (residual + noise)
    # A band forgets only while its reference is strong enough for an echo to rise above the noise.
    forgets = is_definite * all_below_limit * is_positive(excitation - noise)
    growth = 1 + forgets * (1 / riccati.forgetting - 1)
    # w += g e / (r + ρσ²). The tail's P is diagonal, and is updated at once.
    for i in range(0, head_rows, stride):
        g = load_planar(gain, (i, 0))
        store_planar(weights, (i, 0), load_planar(weights, (i, 0)) + g * correction)
        store_planar(old_gain, (i, 0), g)
    for i in range(head_rows, rows, stride):
        diagonal = load(variance, (i, 0))
        g = diagonal * conj(load_planar(reference, (i, 0)))
        weight, updated = (
            load_planar(weights, (i, 0)) + g * correction,
            maximum(diagonal - power(g) * step, 0),
        )
        grown, below_limit = _with_process_noise(
            updated * growth, weight, echo_gain * profile[i], tracking, floor
        )
        store_planar(weights, (i, 0), weight)
        prefetch_planar(riccati.variance, (block + 1, i, 0))
        store(variance, (i, 0), smooth(updated, grown, below_limit))
    store(riccati.step, first, step)
    store(riccati.growth, first, growth)
    store(riccati.residual_power, first, residual)
