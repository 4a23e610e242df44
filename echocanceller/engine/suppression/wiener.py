"""The classical suppressor: a decision-directed Wiener gain against the estimated residual echo."""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Floats, Spectrum, kernel, zeros
from echocanceller.engine.compiled.lanes import LANES, load, maximum, power, store
from echocanceller.engine.dsp.framing import TINY_POWER, Framing
from echocanceller.engine.suppression import smoother
from echocanceller.engine.suppression.smoother import Smoother

_OVERESTIMATE = 8.0
_MEMORY = 0.92


class Wiener(NamedTuple):
    gains: Floats
    voice_power: Floats
    smoother: Smoother


def create(framing: Framing, smoothing: bool = False) -> Wiener:
    return Wiener(zeros(framing.bins), zeros(framing.bins), smoother.create(framing, smoothing))


@kernel
def update(wiener: Wiener, error: Spectrum, echo_power: Floats, strength: float) -> None:
    if wiener.smoother.enabled:
        smoother.update(wiener.smoother, echo_power)
        echo_power = wiener.smoother.power
    # v = α |G e|²(last frame) + (1 − α) max(|e|² − R, 0)      G = v / (v + R)
    for first in range(0, len(error), LANES):
        error_power, echo = power(load(error, first)), load(echo_power, first) * (_OVERESTIMATE * strength)
        voice = _MEMORY * load(wiener.voice_power, first) + (1 - _MEMORY) * maximum(error_power - echo, 0)
        gain = (voice + TINY_POWER) / (voice + echo + TINY_POWER)
        store(wiener.gains, first, gain)
        store(wiener.voice_power, first, gain * gain * error_power)
