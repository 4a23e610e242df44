"""Removes the echo that the filter leaves, and stays out of the way when there can be none."""

from typing import NamedTuple

from echocanceller.config.settings import SuppressorSettings
from echocanceller.engine.compiled.kernel import Floats, Scalars, Spectrum, copy, kernel, scalars, zeros
from echocanceller.engine.compiled.lanes import LANES, load, minimum, power, splat, sqrt, store
from echocanceller.engine.delay.evidence import Evidence, echo_may_sound, is_searching
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, TINY_POWER, Framing
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.signals.far_end import FarEnd
from echocanceller.engine.suppression import comfort_noise, features, network, wiener
from echocanceller.engine.suppression.comfort_noise import ComfortNoise
from echocanceller.engine.suppression.features import Features
from echocanceller.engine.suppression.network import Network
from echocanceller.engine.suppression.residual import Residual
from echocanceller.engine.suppression.wiener import Wiener

_RELEASE_PER_FRAME = HOP_S / 0.7
# Where the network is unsure, its gains lie midway. On real recordings this power of them rates best on both.
_SHARPNESS = 1.6


class Suppressor(NamedTuple):
    enabled: bool
    learned: bool
    classical: bool
    strength: float
    features: Features
    network: Network
    wiener: Wiener
    comfort_noise: ComfortNoise
    gains: Floats
    now: Scalars


def create(framing: Framing, bank: FilterBank, settings: SuppressorSettings) -> Suppressor:
    return Suppressor(
        settings.enabled,
        settings.method != "classical",
        settings.method != "learned",
        settings.strength,
        features.create(),
        network.create(),
        wiener.create(framing, settings.smoothing),
        comfort_noise.create(framing, bank, settings),
        zeros(framing.bins),
        scalars(engagement=0.0, near_probability=0.0),
    )


@kernel
def _learned_gains(suppressor: Suppressor, linear: FilterOutput, residual: Residual) -> None:
    gains, band_gains = suppressor.gains, suppressor.network.gains[0]
    bands.spread(band_gains, gains)
    # The network's gains are for the subband filter's error. What another filter leaves on top is echo too.
    for first in range(0, CORE_BINS, LANES):
        least = power(load(linear.subband_error, first)) + load(residual.subband_power, first) + TINY_POWER
        left = power(load(linear.error, first)) + load(residual.error_power, first) + TINY_POWER
        store(gains, first, load(gains, first) * sqrt(minimum(least / left, 1)))
    # A voice above 8 kHz also shows in the bands just below, so their gain limits the Wiener gain.
    for first in range(CORE_BINS, len(gains), LANES):
        store(gains, first, load(suppressor.wiener.gains, first) * min(band_gains[-2], band_gains[-3]))


@kernel
def suppress(
    suppressor: Suppressor,
    linear: FilterOutput,
    far: FarEnd,
    subband: Subband,
    residual: Residual,
    evidence: Evidence,
    placed: bool,
    out: Spectrum,
) -> None:
    now, searching, error = suppressor.now[0], is_searching(evidence), linear.error
    if suppressor.learned:
        # The network runs even while the suppressor is off, because the talk state comes from it.
        features.update(suppressor.features, linear, far, subband, residual, evidence, placed)
        now.near_probability = network.run(
            suppressor.network, suppressor.features, _SHARPNESS * suppressor.strength
        )
    engaged = suppressor.enabled and echo_may_sound(evidence) and (searching or evidence.now[0].found)
    now.engagement = 1.0 if engaged else max(now.engagement - _RELEASE_PER_FRAME, 0.0)
    if not (suppressor.enabled or now.engagement):
        copy(error, out)
        return

    wiener.update(suppressor.wiener, error, residual.echo_power, suppressor.strength)
    if suppressor.learned:
        _learned_gains(suppressor, linear, residual)
    for first in range(0, len(error), LANES):
        gain = load(suppressor.gains, first) if suppressor.learned else splat(1)
        if suppressor.classical:
            # Without a delay it has no estimate of the echo, so it lets nothing through.
            gain = minimum(gain, load(suppressor.wiener.gains, first) * (not searching))
        store(suppressor.gains, first, 1 - now.engagement * (1 - gain))
    comfort_noise.apply(suppressor.comfort_noise, error, suppressor.gains, residual, out)
