"""Nishiyama's fast H∞ filter, O(N) a sample, stabilised with Slock and Kailath's error feedback.

With ρ = 1 − γ⁻² the two columns of the paper's gain matrix are equal, and its recursion reduces exactly to
that of a fast Kalman filter with forgetting factor ρ. With that filter's a priori gain k and q = xᵀk,

    w += k e / (ρ + q)

The filter exists while (γ² − 1) q + ρ γ² > 0. Exact arithmetic keeps q ≥ 0, so that is what is watched.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import FastHinfSettings
from echocanceller.engine.dsp.random_numbers import MODULUS, next_seed
from echocanceller.engine.linear.vectors import dot
from echocanceller.jit.kernel import Doubles, Floats, Scalars, clear, kernel, scalars, zeros

_MEMORY_PER_TAP = 20  # γ² is the memory in samples. On speech the predictors are unstable under 5 a tap.
# The prediction error's energy starts from this fraction of the energy in a filter's length of reference.
INITIAL_ENERGY_FRACTION = 0.02
# It also holds this fraction of the earlier reference whose echo still rings, to keep the first steps short.
_UNSEEN_ENERGY_FRACTION = 0.2
_DITHER_FRACTION = 1e-5  # Noise at -50 dB keeps the predictors solvable on tones and in silence.
_BACKWARD_FEEDBACK = 1.5  # Slock and Kailath's K₁, for the backward predictor.
_ENERGY_FEEDBACK = 2.5  # Their K₂, for the backward error's energy.
_LARGEST_MISMATCH = 1e-3  # The backward error's two forms may differ by this fraction of its energy.


class FastHinf(NamedTuple):
    forgetting: float
    dither_fraction: float
    inputs: Doubles
    """What the predictors have seen since their start, newest first."""
    forward: Doubles
    """The forward predictor a."""
    backward: Doubles
    """The backward predictor b."""
    gain: Doubles
    """k slides one place down this array with every sample of a hop, which makes its shift free."""
    now: Scalars
    """`conversion` is 1 / (1 + q), and `age` counts the samples since the predictors started."""


def create(settings: FastHinfSettings, taps: int, hop: int) -> FastHinf:
    memory = _MEMORY_PER_TAP * taps if settings.gamma is None else settings.gamma**2
    return FastHinf(
        1 - 1 / memory,
        _DITHER_FRACTION,
        zeros(taps + hop, dtype=np.float64),
        zeros(taps, dtype=np.float64),
        zeros(taps, dtype=np.float64),
        zeros(taps + hop, dtype=np.float64),
        scalars(forward_energy=0.0, backward_energy=0.0, conversion=1.0, seed=1, failures=0, age=0),
    )


@kernel
def restart(hinf: FastHinf, usual_power: float, unseen_power: float) -> None:
    """Start the predictors on an empty history. The weights stay."""
    now, taps = hinf.now[0], len(hinf.forward)
    for array in (hinf.inputs, hinf.forward, hinf.backward, hinf.gain):
        clear(array)
    now.forward_energy = taps * (
        INITIAL_ENERGY_FRACTION * usual_power + _UNSEEN_ENERGY_FRACTION * unseen_power
    )
    now.backward_energy = now.forward_energy / max(hinf.forgetting**taps, 1e-100)
    now.conversion, now.age = 1.0, 0


@kernel
def _advance_gain(hinf: FastHinf, inputs: Doubles, gain: Doubles) -> tuple[float, float]:
    """Turn the last k, in `gain[1:]`, into the next, in `gain[:-1]`. Returns q and the backward error."""
    now, forward, backward, rho = hinf.now[0], hinf.forward, hinf.backward, hinf.forgetting
    taps, older, old_gain = len(forward), inputs[1:], gain[1:]
    forward_error, backward_error = inputs[0], inputs[taps]
    for j in range(taps):
        forward_error -= forward[j] * older[j]
        backward_error -= backward[j] * inputs[j]

    # [k; κ] = [0; k] + [1; −a] f / (ρ α)      a += k f / (1 + q)      k += κ b
    gain[0] = scale = forward_error / (rho * now.forward_energy)
    forward_step = forward_error * now.conversion
    now.forward_energy = rho * now.forward_energy + forward_error * forward_step
    for j in range(taps):
        k, a = old_gain[j], forward[j]
        old_gain[j], forward[j] = k - scale * a, a + forward_step * k
    last, q = gain[taps], 0.0
    for j in range(taps):
        gain[j] += last * backward[j]
        q += gain[j] * inputs[j]
    now.conversion = 1 / (1 + q)

    # The backward error follows from κ too. Feeding back the difference keeps rounding errors from growing.
    implied = rho * now.backward_energy * last
    mismatch = backward_error - implied
    exists = q > -1e-9 and mismatch**2 * now.conversion < _LARGEST_MISMATCH * now.backward_energy
    now.backward_energy = (
        rho * now.backward_energy + now.conversion * (implied + _ENERGY_FEEDBACK * mismatch) ** 2
    )
    return q if exists else -np.inf, implied + _BACKWARD_FEEDBACK * mismatch


@kernel
def cancel(
    hinf: FastHinf,
    weights: Floats,
    reference: Floats,
    usual_power: float,
    mic: Floats,
    step_fraction: float,
    echo: Floats,
) -> None:
    now, taps, hop, backward = hinf.now[0], len(weights), len(mic), hinf.backward
    dither = np.sqrt(12 * hinf.dither_fraction * usual_power)
    for j in range(taps - 1, -1, -1):
        hinf.inputs[j + hop], hinf.gain[j + hop] = hinf.inputs[j], hinf.gain[j]
    for i in range(hop):
        x, inputs, gain = reference[hop - 1 - i :], hinf.inputs[hop - 1 - i :], hinf.gain[hop - 1 - i :]
        echo[i] = dot(weights, x)
        error = mic[i] - echo[i]
        now.seed = next_seed(now.seed)
        inputs[0] = x[0] + dither * (now.seed / MODULUS - 0.5)
        q, backward_error = _advance_gain(hinf, inputs, gain)
        if q == -np.inf:
            now.failures += 1
            restart(hinf, usual_power, usual_power)
            continue
        now.age += 1
        weight_step = step_fraction * error / (hinf.forgetting + q)
        backward_step = backward_error * now.conversion
        for j in range(taps):
            weights[j] += np.float32(weight_step * gain[j])
            backward[j] += backward_step * gain[j]
