"""Applies the suppressor's gains, and fills what they remove with noise shaped like the room's."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import SuppressorSettings
from echocanceller.engine.compiled.kernel import Floats, Scalars, Spectrum, kernel, scalars, table
from echocanceller.engine.compiled.lanes import LANES, load, maximum, minimum, sqrt, store
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
from echocanceller.engine.dsp.random_numbers import next_seed
from echocanceller.engine.suppression.residual import NOISE_OVER_FLOOR, Residual

_PHASE_COUNT = 4096


class ComfortNoise(NamedTuple):
    power_share: float
    phases: Spectrum
    now: Scalars


def create(framing: Framing, bank: FilterBank, settings: SuppressorSettings) -> ComfortNoise:
    # Overlapping frames of unrelated noise add up in power, not in amplitude.
    makeup = framing.hop / (2 * float(np.sum(bank.synthesis_window**2)))
    share = makeup * 10 ** (settings.comfort_noise_db / 10) * settings.comfort_noise
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(_PHASE_COUNT + LANES))
    return ComfortNoise(share, table(phases, np.complex64), scalars(seed=1))


@kernel
def apply(comfort: ComfortNoise, error: Spectrum, gains: Floats, residual: Residual, out: Spectrum) -> None:
    now = comfort.now[0]
    for first in range(0, len(error), LANES):
        now.seed = next_seed(now.seed)
        gain = load(gains, first)
        noise = minimum(
            NOISE_OVER_FLOOR * load(residual.floor_power, first), load(residual.error_power, first)
        )
        amplitude = sqrt(comfort.power_share * noise * maximum(1 - gain * gain, 0))
        store(
            out, first, load(error, first) * gain + load(comfort.phases, now.seed % _PHASE_COUNT) * amplitude
        )
