"""The default filter: a steady and an agile H∞ recursion in each band, and a blend of their errors.

It runs under every algorithm, because the alignment and the double-talk detector reason from it.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import FilterSettings
from echocanceller.engine.compiled.kernel import (
    Floats,
    Spectrum,
    clear,
    copy,
    follow,
    kernel,
    spectra,
    table,
    zeros,
)
from echocanceller.engine.compiled.lanes import (
    LANES,
    load,
    maximum,
    minimum,
    power,
    splat,
    store,
    store_planar,
    total,
)
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, OVERFLOW_POWER, TINY_POWER, Framing
from echocanceller.engine.linear import riccati
from echocanceller.engine.linear.riccati import Riccati

# The echo's strongest arrival is put on this tap: overlapping frames smear it onto the taps before.
LEAD_TAPS = 2
_AGILE_TAPS = 10
_HIGH_BAND_TAPS = 5
# Neighbouring frames mostly repeat each other. A block learns in every second one from 8 kHz up, and in every
# sixth from 12 kHz up, where little sounds.
_FRAME_STEPS = (1, 2, 6)
_GAIN_SHARE = HOP_S / 3.0
_PROFILE_DECAY = 0.75
# Loading per frame: (share of a tap's own power, share of the power expected of an unknown room).
_STEADY_FLOOR = 3e-6
_AGILE_TRACKING, _AGILE_FLOOR = 6e-2, 2e-3
_HURRIED_TRACKING, _HURRIED_FLOOR = 6e-2, 3e-3
_BEHIND_RATIO = 1.3
# The starting uncertainty is given out over the first frames of sound, as the levels become known.
_NOVELTY_SHARE = 0.1
_BLEND_SHARE, _RIVALRY_SHARE = 0.2, 0.05


class Subband(NamedTuple):
    steady: Riccati
    agile: Riccati
    tracking: float
    channels: int
    profile: Floats
    """How an unknown room's energy is expected to fall over the taps. Adds up to 1."""
    saved_weights: Spectrum
    reference: Floats
    gain_terms: Floats
    """For each block, the averages whose ratio bounds the echo path's power gain."""
    novelty: Floats
    """For each block, how much of the starting uncertainty is still to be given to P."""
    powers: Floats
    """Averages of the microphone and the two errors, for the blend, and slower ones of the errors."""
    error: Spectrum


def tail_taps(framing: Framing, settings: FilterSettings) -> int:
    return max(int(np.ceil(settings.tail_ms / 1000 / framing.hop_s)), _HIGH_BAND_TAPS)


def create(framing: Framing, settings: FilterSettings, channels: int) -> Subband:
    longest, blocks = tail_taps(framing, settings), framing.bins // LANES
    # Rooms ring for less long at high frequencies, and speech has little energy there.
    shares = np.interp(np.arange(blocks) * LANES / CORE_BINS, [0.2, 0.6, 0.95, 1], [1, 0.6, 0.6, 0])
    steady_taps = np.maximum(np.round(longest * shares).astype(int), _HIGH_BAND_TAPS)
    rows = longest * channels
    profile = np.repeat(_PROFILE_DECAY ** np.abs(np.arange(longest) - LEAD_TAPS) + 1e-3, channels)
    return Subband(
        riccati.create(list(steady_taps * channels), rows),
        riccati.create(list(np.minimum(steady_taps, _AGILE_TAPS) * channels), rows),
        settings.subband.tracking,
        channels,
        table(profile / profile.sum()),
        spectra(rows, framing.bins),
        zeros(rows, 2 * LANES),
        zeros(blocks, 2),
        zeros(blocks) + 1,
        zeros(5, framing.bins),
        spectra(framing.bins),
    )


@kernel
def _gather(subband: Subband, block: int, history: Spectrum) -> float:
    """Lay out a block's reference for the recursions, and return the power that could be echoing now."""
    echoing = splat(0)
    for row in range(subband.steady.taps[block]):
        x = load(history, (row, block * LANES))
        store_planar(subband.reference, (row, 0), x)
        echoing += power(x) * subband.profile[row]
    return total(echoing)


@kernel
def _adapt(subband: Subband, block: int, reference_power: float, mic_power: float, activity: float) -> None:
    first, terms = block * LANES, subband.gain_terms[block]
    # The microphone's power regressed on the reference's. All uncertainty scales with it: no level matters.
    weight = np.sqrt(reference_power)
    # A glitch past full scale must not be remembered for a minute.
    heard = min(mic_power * weight, max(weight, 100 * terms[0]))
    terms[0] = follow(terms[0], heard, _GAIN_SHARE * activity)
    terms[1] = follow(terms[1], reference_power * weight, _GAIN_SHARE * activity)
    echo_gain = min(terms[0] / (terms[1] + 1e-30), 1e8)
    novelty = _NOVELTY_SHARE * subband.novelty[block]
    subband.novelty[block] *= 1 - _NOVELTY_SHARE * activity

    # Where the agile filter keeps doing better, the room has changed, and the steady one hurries.
    steady_power, agile_power = load(subband.powers, (3, first)), load(subband.powers, (4, first))
    behind = maximum(1 - _BEHIND_RATIO * agile_power / (steady_power + TINY_POWER), 0)
    tracking = (subband.tracking + _HURRIED_TRACKING * behind) * activity
    floor = (_STEADY_FLOOR + novelty + _HURRIED_FLOOR * behind) * activity
    riccati.adapt(subband.steady, block, subband.reference, subband.profile, echo_gain, tracking, floor)
    tracking, floor = splat(_AGILE_TRACKING * activity), splat((_AGILE_FLOOR + novelty) * activity)
    riccati.adapt(subband.agile, block, subband.reference, subband.profile, echo_gain, tracking, floor)


@kernel
def _blend(subband: Subband, first: int, mic: Spectrum) -> None:
    """Weigh the two errors and the bare microphone by the inverse fourth power of their recent powers."""
    powers = subband.powers
    signals = load(mic, first), load(subband.steady.error, first), load(subband.agile.error, first)
    least = splat(np.inf)
    for i in range(3):
        average = follow(load(powers, (i, first)), power(signals[i]) + TINY_POWER, _BLEND_SHARE)
        store(powers, (i, first), average)
        least = minimum(least, average)
    blend, weights = signals[0] * 0, splat(0)
    for i in range(3):
        weight = least / load(powers, (i, first))
        weight *= weight
        weight *= weight
        blend += signals[i] * weight
        weights += weight
    store(subband.error, first, blend / weights)
    for i in range(1, 3):
        store(powers, (i + 2, first), follow(load(powers, (i + 2, first)), power(signals[i]), _RIVALRY_SHARE))


@kernel
def cancel(subband: Subband, mic: Spectrum, history: Spectrum, activity: float, frame: int) -> bool:
    """Leave this frame's blended error in `subband.error`, and learn as far as `activity` (0 to 1) allows.

    Returns whether a recursion had overflowed, and so was started again.
    """
    powers = splat(0)
    for block in range(len(subband.novelty)):
        first = block * LANES
        reference_power, y = _gather(subband, block, history), load(mic, first)
        riccati.observe(subband.steady, block, subband.reference, y)
        riccati.observe(subband.agile, block, subband.reference, y)
        _blend(subband, first, mic)
        # A muted microphone says nothing about the room.
        mic_power = total(power(y))
        if not (activity > 0.01 and min(reference_power, mic_power) > LANES * TINY_POWER):
            store(subband.steady.residual_power, first, splat(0))
            store(subband.agile.residual_power, first, splat(0))
        elif (block + frame) % _FRAME_STEPS[(first >= CORE_BINS) + (first >= 1.5 * CORE_BINS)] == 0:
            _adapt(subband, block, reference_power, mic_power, activity)
        for member in (subband.steady, subband.agile):
            powers += load(member.error_power, first) + load(member.residual_power, first)
    if total(powers) < OVERFLOW_POWER:
        return False
    clear(subband.saved_weights)
    restore(subband, 0, 1.0)
    clear(subband.powers)
    for member in (subband.steady, subband.agile):
        riccati.forget_errors(member, mic)
    copy(mic, subband.error)
    return True


@kernel
def save(subband: Subband) -> None:
    copy(subband.steady.weights, subband.saved_weights)


@kernel
def restore(subband: Subband, shift_taps: int, novelty: float) -> None:
    """Go back to the saved room, `shift_taps` earlier in the filter, and doubt it by `novelty` (0 to 1)."""
    saved, shift = subband.saved_weights, shift_taps * subband.channels
    for member in (subband.steady, subband.agile):
        clear(member.weights)
        riccati.forget_covariance(member)
        for block in range(len(member.taps)):
            for row in range(max(-shift, 0), min(member.taps[block], len(saved) - shift)):
                store(member.weights, (row, block * LANES), load(saved, (row + shift, block * LANES)))
    save(subband)
    for block in range(len(subband.novelty)):
        subband.novelty[block] = novelty
        if novelty == 1:
            clear(subband.gain_terms[block])
