"""Removes the echo that the filter leaves. Unless it is to remove noise too, it rests when there is none."""

from typing import NamedTuple

from echocanceller.config.settings import SuppressorSettings
from echocanceller.engine.delay.evidence import Evidence
from echocanceller.engine.dsp import bands
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, TINY_POWER, Framing
from echocanceller.engine.health.monitor import (
    Monitor,
    echo_may_sound,
    echo_passes_for_voice,
    is_searching,
    misfit_is_suspected,
)
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.suppression import comfort_noise, features, network, wiener
from echocanceller.engine.suppression.comfort_noise import ComfortNoise
from echocanceller.engine.suppression.features import Features
from echocanceller.engine.suppression.network import SOUND, TURN, Network
from echocanceller.engine.suppression.residual import Residual
from echocanceller.engine.suppression.wiener import Wiener
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    copy,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import LANES, load, minimum, power, splat, sqrt, store, total

_RELEASE_PER_FRAME = HOP_S / 0.7  # When it is no longer needed, the suppressor fades out over 0.7 s.
# Where the network is unsure, its gains lie midway, which leaves more echo than a listener likes. So they are
# raised to this power, times `strength`.
_EXPONENT = 1.7
# The mean probability of the user's turn is longer than the burst of echo that starts a jump.
_TURN_SMOOTHING = HOP_S / 0.05
_LOUD_OVER_FLOOR = 10.0  # An error this far above the noise floor holds a sound.
_NO_SOUND_THRESHOLD = 0.25  # Under this probability, that sound is not the user's.
_SURE_SOUND_THRESHOLD = 0.9  # Above this one it is, even before the echo has been learned.
_HINT_OF_ECHO_SCORE = 15.0  # Unrelated speech mostly gives the delay search a lower score.


class Suppressor(NamedTuple):
    enabled: bool
    learned: bool
    classical: bool
    removes_noise: bool
    half_rate: bool
    reblends: bool
    """Whether the error is the subband filters' blend, which the network can then correct."""
    strength: float
    voice_floor: float
    features: Features
    network: Network
    wiener: Wiener
    comfort_noise: ComfortNoise
    band_gains: Floats
    band_main_weights: Floats
    """How far each band's error moves from the blend to the main filter's."""
    main_weights: Floats
    gains: Floats
    error: Spectrum
    now: Scalars


def create(framing: Framing, bank: FilterBank, settings: SuppressorSettings, reblends: bool) -> Suppressor:
    return Suppressor(
        enabled=settings.enabled,
        learned=settings.method != "classical",
        classical=settings.method != "learned",
        removes_noise=settings.remove_noise,
        half_rate=settings.half_rate,
        reblends=reblends,
        strength=settings.strength,
        voice_floor=10 ** (settings.voice_floor_db / 20),
        features=features.create(),
        network=network.create(settings.network),
        wiener=wiener.create(framing),
        comfort_noise=comfort_noise.create(framing, bank, settings),
        band_gains=zeros(BANDS),
        band_main_weights=zeros(BANDS),
        main_weights=zeros(CORE_BINS),
        gains=zeros(framing.bins),
        error=spectra(framing.bins),
        now=scalars(
            is_muted=False,
            jump_was_under_way=False,
            frame=0,
            # 1 while the gains apply in full, and 0 while the error passes unchanged.
            engagement=0.0,
            # The smoothed probability that it is the user's turn.
            turn=0.0,
        ),
    )


@kernel
def _run_network(suppressor: Suppressor, is_jumping: bool) -> None:
    """Run the network on this frame's features."""
    now = suppressor.now[0]
    now.frame += 1
    if now.frame % 2 == 0 or not suppressor.half_rate:
        network.run(suppressor.network, suppressor.features, now.frame % 2)
    # Just after a jump the network takes the echo for a voice. So mute, unless it was the user's turn.
    now.is_muted = is_jumping and (now.is_muted if now.jump_was_under_way else now.turn < 0.5)
    now.jump_was_under_way = is_jumping
    now.turn = smooth(now.turn, probability(suppressor, TURN), _TURN_SMOOTHING)


@kernel
def probability(suppressor: Suppressor, which: int) -> float:
    """One of the network's, or 0 while the output is muted."""
    return float(suppressor.network.probabilities[which] * (not suppressor.now[0].is_muted))


@kernel
def hears_only_echo(suppressor: Suppressor, residual: Residual) -> bool:
    """Whether the error is well above the noise, and the network takes none of it for the user's sound."""
    error, floor = splat(0), splat(0)
    for first in range(0, CORE_BINS, LANES):
        error += load(residual.error_power, first)
        floor += load(residual.floor_power, first)
    is_loud = total(error) > _LOUD_OVER_FLOOR * total(floor)
    return suppressor.learned and is_loud and probability(suppressor, SOUND) < _NO_SOUND_THRESHOLD


@kernel
def _caution(suppressor: Suppressor, evidence: Evidence, health: Monitor) -> float:
    """A gain on top of the network's. While it has no echo estimate to go by, its doubt counts as echo."""
    if health.now[0].learned or evidence.search.now[0].score < _HINT_OF_ECHO_SCORE:
        return 1.0
    return min(probability(suppressor, SOUND) / _SURE_SOUND_THRESHOLD, 1.0) ** 2


@kernel
def _reblend(suppressor: Suppressor, linear: FilterOutput) -> None:
    """Move the error towards the main filter's, since the fast shadow filter takes a little of a voice."""
    for first in range(0, BANDS, LANES):
        store(suppressor.band_main_weights, first, network.main_weight(suppressor.network, first))
    bands.spread(suppressor.band_main_weights, suppressor.main_weights)
    for first in range(0, CORE_BINS, LANES):
        weight = load(suppressor.main_weights, first) * suppressor.now[0].engagement
        store(
            suppressor.error, first, smooth(load(linear.error, first), load(linear.main_error, first), weight)
        )


@kernel
def _learned_gains(suppressor: Suppressor, linear: FilterOutput, residual: Residual, scale: float) -> None:
    gains, band_gains = suppressor.gains, suppressor.band_gains
    exponent, floor = _EXPONENT * suppressor.strength, suppressor.voice_floor * probability(suppressor, TURN)
    # G = g + floor (1 − g), where g is the network's gain to the power `exponent`
    for first in range(0, BANDS, LANES):
        gain = network.gain(suppressor.network, first, exponent)
        store(band_gains, first, (gain + floor * (1 - gain)) * (scale * (not suppressor.now[0].is_muted)))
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
    health: Monitor,
    undelayed: Spectrum,
    placed: bool,
    out: Spectrum,
) -> None:
    now, searching, error = suppressor.now[0], is_searching(health), linear.error
    found = health.now[0].found
    if suppressor.learned:
        # The network runs even while the suppressor is off, because the talk state comes from it.
        features.update(
            suppressor.features, linear, far, subband, residual, evidence, health, undelayed, placed
        )
        _run_network(suppressor, echo_passes_for_voice(health))
    may_echo = echo_may_sound(health) and (searching or found)
    engaged = suppressor.enabled and (may_echo or suppressor.removes_noise)
    now.engagement = 1.0 if engaged else max(now.engagement - _RELEASE_PER_FRAME, 0.0)
    if not (suppressor.enabled or now.engagement):
        copy(error, out)
        return

    first_bin = 0 if suppressor.classical else CORE_BINS
    wiener.update(
        suppressor.wiener, first_bin, error, residual, suppressor.strength, suppressor.removes_noise
    )
    copy(error, suppressor.error)
    if suppressor.learned:
        scale = _caution(suppressor, evidence, health) if may_echo else 1.0
        _learned_gains(suppressor, linear, residual, scale)
        # While the echo is lost, the main filter only adds a wrong estimate to the voice.
        if suppressor.reblends and found and not (misfit_is_suspected(health) or health.now[0].lost):
            _reblend(suppressor, linear)
    # Without a delay the Wiener gain has no estimate of the echo, so it lets nothing through.
    has_no_estimate = searching and (may_echo or not suppressor.removes_noise)
    for first in range(0, len(error), LANES):
        gain = load(suppressor.gains, first) if suppressor.learned else splat(1)
        if suppressor.classical:
            gain = minimum(gain, load(suppressor.wiener.gains, first) * (not has_no_estimate))
        store(suppressor.gains, first, 1 - now.engagement * (1 - gain))
    comfort_noise.listen(
        suppressor.comfort_noise, residual, searching and may_echo, health.now[0].far_silent_s
    )
    comfort_noise.apply(suppressor.comfort_noise, suppressor.error, suppressor.gains, residual, out)


@kernel
def is_steady(suppressor: Suppressor) -> bool:
    """Whether it is neither fading out nor hearing a voice."""
    now = suppressor.now[0]
    return now.engagement == (suppressor.enabled and suppressor.removes_noise) and now.turn < 0.5


@kernel
def hold(suppressor: Suppressor, mic: Spectrum, out: Spectrum) -> None:
    """In silence, apply the last gains in place of new ones."""
    for first in range(0, len(mic), LANES):
        gain = smooth(splat(1), load(suppressor.gains, first), suppressor.now[0].engagement)
        store(out, first, load(mic, first) * gain)
