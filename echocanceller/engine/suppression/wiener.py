"""The classical suppressor: a decision-directed Wiener gain against the estimated echo and noise."""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import TINY_POWER, Framing
from echocanceller.engine.suppression.residual import NOISE_OVER_FLOOR, Residual
from echocanceller.jit.kernel import Floats, Spectrum, kernel, zeros
from echocanceller.jit.lanes import LANES, load, maximum, minimum, power, store

_ECHO_OVERESTIMATE = 8.0  # Over-subtraction, since the residual echo swings far about its estimate.
_NOISE_OVERESTIMATE = 1.5  # Steady noise needs less.
_MEMORY = 0.92  # Ephraim and Malah's α.


class Wiener(NamedTuple):
    gains: Floats
    voice_power: Floats


def create(framing: Framing) -> Wiener:
    return Wiener(zeros(framing.bins), zeros(framing.bins))


@kernel
def update(
    wiener: Wiener, first_bin: int, error: Spectrum, residual: Residual, strength: float, removes_noise: bool
) -> None:
    echo_power, noise_gain = residual.echo_power, _NOISE_OVERESTIMATE * NOISE_OVER_FLOOR * removes_noise
    # v = α |G e|²(last frame) + (1 − α) max(|e|² − R, 0)      G = v / (v + R)
    for first in range(first_bin, len(error), LANES):
        error_power, floor = power(load(error, first)), load(residual.floor_power, first)
        noise = noise_gain * minimum(floor, load(residual.error_power, first))
        unwanted = (_ECHO_OVERESTIMATE * load(echo_power, first) + noise) * strength
        voice = _MEMORY * load(wiener.voice_power, first) + (1 - _MEMORY) * maximum(error_power - unwanted, 0)
        gain = (voice + TINY_POWER) / (voice + unwanted + TINY_POWER)
        store(wiener.gains, first, gain)
        store(wiener.voice_power, first, gain * gain * error_power)
