"""Applies the suppressor's gains, and fills what they remove with noise shaped like the room's."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import SuppressorSettings
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import HOP_S, TINY_POWER, Framing
from echocanceller.engine.dsp.random_numbers import next_seed
from echocanceller.engine.suppression.residual import NOISE_OVER_FLOOR, Residual
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    scalars,
    smooth,
    table,
    zeros,
)
from echocanceller.jit.lanes import LANES, Lanes, load, maximum, minimum, sqrt, store

_PHASE_COUNT = 4096  # The length of the table of random phases.
_RESIDUAL_ECHO_FRACTION = 0.15  # The filter may leave this much of the echo's power.
_RING_DECAY = 10 ** (-2 * HOP_S)  # A room may ring out as slowly as 20 dB a second.
_INAUDIBLE_ECHO_FRACTION = 5e-4  # A floor this far under that echo may count as noise, whatever it is.
_ECHO_DECAY_S = 1.0  # The echo has died away this long after the far end stops.
_RISE_UNDER_ECHO = 10 ** (0.1 * HOP_S)  # Until then, the ceiling on the noise rises only 1 dB a second.
# The ceiling is the error's mean over this long. A minimum would be set by a fade-in or a dropout.
_MEAN_FRAMES = round(0.4 / HOP_S)
# For this long after an echo is found, the filter's estimate is too weak to tell the echo from noise.
_LEARNING_S = 0.5


class ComfortNoise(NamedTuple):
    power_gain: float
    phases: Spectrum
    ringing_power: Floats
    """The most residual echo that there may be, with a slow decay."""
    room_power: Floats
    """The part of the error's floor that cannot be echo."""
    mean_error_power: Floats
    ceiling_power: Floats
    """An upper limit on `room_power`."""
    now: Scalars


def create(framing: Framing, bank: FilterBank, settings: SuppressorSettings) -> ComfortNoise:
    # Overlapping frames of unrelated noise add up in power, not in amplitude.
    makeup = framing.hop / (2 * float(np.sum(bank.synthesis_window**2)))
    power_gain = makeup * 10 ** (settings.comfort_noise_db / 10) * settings.comfort_noise
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(_PHASE_COUNT + LANES))
    ringing, room, mean_error = (zeros(framing.bins) for _ in range(3))
    ceiling, now = zeros(framing.bins) + 1, scalars(seed=1, frames=0, learning_s=0.0)
    return ComfortNoise(power_gain, table(phases, np.complex64), ringing, room, mean_error, ceiling, now)


@kernel
def _floor_power(residual: Residual, first: int) -> Lanes:
    """The steady part of the error, which cannot exceed the whole."""
    return minimum(NOISE_OVER_FLOOR * load(residual.floor_power, first), load(residual.error_power, first))


@kernel
def listen(comfort: ComfortNoise, residual: Residual, echo_unknown: bool, far_silent_s: float) -> None:
    """Estimate the room's noise.

    Under music or in a room that rings, the error's floor is echo, and must not come back as noise.
    """
    now, rise = comfort.now[0], _RISE_UNDER_ECHO if far_silent_s < _ECHO_DECAY_S else 2.0
    now.frames = min(now.frames + 1, _MEAN_FRAMES)
    now.learning_s = _LEARNING_S if echo_unknown else max(now.learning_s - HOP_S, 0.0)
    for first in range(0, len(comfort.room_power), LANES):
        estimate_power = load(residual.estimate_power, first)
        echo = _RESIDUAL_ECHO_FRACTION * estimate_power + load(residual.echo_power, first)
        ringing = maximum(echo, load(comfort.ringing_power, first) * _RING_DECAY)
        floor = _floor_power(residual, first)
        noise_fraction = floor / (floor + ringing + TINY_POWER)
        surely_noise = maximum(
            floor * noise_fraction * noise_fraction, minimum(floor, _INAUDIBLE_ECHO_FRACTION * ringing)
        )
        room = maximum(load(comfort.room_power, first), surely_noise * (now.learning_s == 0))
        mean_error = smooth(
            load(comfort.mean_error_power, first), load(residual.error_power, first), 1 / now.frames
        )
        ceiling = load(comfort.ceiling_power, first)
        if now.frames == _MEAN_FRAMES:
            ceiling = minimum(ceiling * rise, mean_error + TINY_POWER)
        store(comfort.mean_error_power, first, mean_error)
        store(comfort.ringing_power, first, ringing)
        store(comfort.ceiling_power, first, ceiling)
        store(comfort.room_power, first, minimum(room, ceiling))


@kernel
def apply(comfort: ComfortNoise, error: Spectrum, gains: Floats, residual: Residual, out: Spectrum) -> None:
    now = comfort.now[0]
    # out = G e + √((1 − G²) N) × a random phase
    for first in range(0, len(error), LANES):
        now.seed = next_seed(now.seed)
        gain = load(gains, first)
        noise = minimum(_floor_power(residual, first), load(comfort.room_power, first))
        amplitude = sqrt(comfort.power_gain * noise * maximum(1 - gain * gain, 0))
        store(
            out, first, load(error, first) * gain + load(comfort.phases, now.seed % _PHASE_COUNT) * amplitude
        )
