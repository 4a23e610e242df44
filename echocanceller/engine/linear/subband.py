"""The default filter: a long main filter and a short, fast shadow filter in each band, with blended errors.

Both are the Kalman filters of `riccati.py`, and differ in their process noise Q. A block is `LANES`
neighbouring bins. The pair runs under every algorithm, because the delay estimator depends on it.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import SubbandSettings
from echocanceller.engine.dsp import far_end
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, OVERFLOW_POWER, TINY_POWER, Framing
from echocanceller.engine.linear import riccati, tail
from echocanceller.engine.linear.interface import RELEARN, RESTORE, SAVE, Event
from echocanceller.engine.linear.riccati import Riccati
from echocanceller.engine.linear.tail import Tail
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
    table,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    complex_of,
    load,
    load_planar,
    maximum,
    minimum,
    power,
    prefetch_planar,
    splat,
    store,
    store_planar,
    total,
)

LEAD_TAPS = 2  # The strongest arrival's tap. Overlapping frames smear the arrival onto the taps before.
_SHADOW_TAPS = 10  # The shadow filter's length: 75 ms.
_SPEECH_BLOCKS = 6  # The blocks up to about 3 kHz.
# A block adapts in every nth frame: below 8 kHz, up to 12 kHz, and above, where there is little energy.
_ADAPTATION_INTERVALS = (1, 2, 6)
_GAIN_SMOOTHING = HOP_S / 3.0  # For the estimate of the echo path's gain.
_PROFILE_DECAY = 0.75  # The prior variance falls by this factor with each tap from the strongest arrival.
_MAIN_FLOOR = 3e-6  # Q for each frame is `tracking` × a tap's own power + `floor` × its prior variance.
_SHADOW_TRACKING = 6e-2  # The shadow filter follows a changed path within a few frames.
_SHADOW_FLOOR = 2e-3  # Likewise for taps that were zero.
_PATH_CHANGE_ERROR_RATIO = 1.3  # A main error this far above the shadow's shows that the path has changed.
_PATH_CHANGE_TRACKING = 6e-2  # The most that the main filter's `tracking` then rises by.
_PATH_CHANGE_FLOOR = 3e-3  # The most that its `floor` then rises by.
# P's initial value scales with the echo's gain, which is unknown at first. So it is added over the first
# active frames, this fraction of the remainder in each.
_INITIAL_COVARIANCE_RATE = 0.1
_SPENT_COVARIANCE_FRACTION = 1e-3  # With less than this left to add, P counts as initialised.
_RESTORED_COVARIANCE_FRACTION = 0.01  # Restored weights are nearly right, so P restarts small.
_RESTORED_PRIOR_FRACTION = 0.05  # Likewise for the prior variances of the tail.
_LARGE_LEVEL_CHANGE = 2.8  # 9 dB. A changed path seldom looks like more.
_BLEND_SMOOTHING = 0.2  # For the powers that weight the blend.
_COMPARISON_SMOOTHING = 0.05  # For the slower powers that detect a path change.
_BLENDED_SIGNALS = 3  # The first rows of `powers`: the microphone, the main error and the shadow error.
_SLOW_MAIN = 3  # The row with the main error's slow average.
_SLOW_SHADOW = 4  # The row with the shadow error's slow average.


class Subband(NamedTuple):
    main: Riccati
    shadow: Riccati
    tail: Tail
    tracking: float
    channels: int
    profile: Floats
    """The prior on how an echo path's energy is spread over the taps. Adds up to 1."""
    saved_weights: Floats
    """A backup of the main filter, from when it last cancelled well."""
    saved_rows: Integers
    reference: Floats
    """The tap-input vectors of the block being processed."""
    gain_terms: Floats
    """For each block, the numerator and denominator of an upper bound on the echo path's power gain."""
    initial_covariance: Floats
    """For each block, the fraction of the initial covariance that has yet to be added to P."""
    powers: Floats
    error: Spectrum
    """The blend."""


def create(framing: Framing, sizes: Tail, settings: SubbandSettings, longest: int) -> Subband:
    """The arrays have room for `longest` taps, so a change of length moves nothing."""
    blocks, channels, gamma = framing.bins // LANES, sizes.channels, settings.gamma
    rows = longest * channels
    profile = np.repeat(_PROFILE_DECAY ** np.abs(np.arange(longest) - LEAD_TAPS) + 1e-3, channels)
    return Subband(
        riccati.create(sizes.first_taps.tolist(), longest, channels, gamma),
        riccati.create(np.minimum(sizes.first_taps, _SHADOW_TAPS).tolist(), _SHADOW_TAPS, channels, gamma),
        sizes,
        settings.tracking,
        channels,
        table(profile / profile.sum()),
        zeros(blocks, rows, 2 * LANES),
        np.zeros(blocks, np.int64),
        zeros(rows, 2 * LANES),
        zeros(blocks, 2),
        zeros(blocks) + 1,
        zeros(5, framing.bins),
        spectra(framing.bins),
    )


@kernel
def _gather(subband: Subband, block: int, history: Spectrum) -> float:
    """Lay out a block's reference for the recursions, and return its power weighted by the prior."""
    weighted_power = splat(0)
    for row in range(0, subband.main.rows[block], subband.main.strides[block]):
        x = load(history, (row, block * LANES))
        prefetch_planar(history, (row, (block + 1) * LANES))
        store_planar(subband.reference, (row, 0), x)
        weighted_power += power(x) * subband.profile[row]
    return total(weighted_power)


@kernel
def _adapt(
    subband: Subband,
    block: int,
    reference_power: float,
    mic_power: float,
    activity: float,
    freezes_main: bool,
) -> None:
    first, terms = block * LANES, subband.gain_terms[block]
    # The echo's gain is the microphone's power regressed on the reference's. The prior variance scales with
    # it, so the filter behaves the same at any level.
    weight = np.sqrt(reference_power)
    # Limited, or one glitch far above full scale would inflate the average for a minute.
    weighted_mic_power = min(mic_power * weight, max(weight, 100 * terms[0]))
    terms[0] = smooth(terms[0], weighted_mic_power, _GAIN_SMOOTHING * activity)
    terms[1] = smooth(terms[1], reference_power * weight, _GAIN_SMOOTHING * activity)
    echo_gain = min(terms[0] / (terms[1] + 1e-30), 1e8)
    initial = _INITIAL_COVARIANCE_RATE * subband.initial_covariance[block]
    subband.initial_covariance[block] *= 1 - _INITIAL_COVARIANCE_RATE * activity

    # Where the shadow filter keeps doing better, the echo path has changed: speed the main filter up.
    main_power, shadow_power = (
        load(subband.powers, (_SLOW_MAIN, first)),
        load(subband.powers, (_SLOW_SHADOW, first)),
    )
    path_change = maximum(1 - _PATH_CHANGE_ERROR_RATIO * shadow_power / (main_power + TINY_POWER), 0)
    tracking = (subband.tracking + _PATH_CHANGE_TRACKING * path_change) * activity
    floor = (_MAIN_FLOOR + initial + _PATH_CHANGE_FLOOR * path_change) * activity
    if not freezes_main:
        riccati.adapt(subband.main, block, subband.reference, subband.profile, echo_gain, tracking, floor)
    tracking, floor = splat(_SHADOW_TRACKING * activity), splat((_SHADOW_FLOOR + initial) * activity)
    riccati.adapt(subband.shadow, block, subband.reference, subband.profile, echo_gain, tracking, floor)


@kernel
def blend(subband: Subband, first: int, signals: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """Weigh the bare microphone and the two errors by the inverse fourth power of their recent powers."""
    powers, least = subband.powers, splat(np.inf)
    for i in range(_BLENDED_SIGNALS):
        least = minimum(least, load(powers, (i, first)))
    weighted, weights = signals[0] * 0, splat(0)
    for i in range(_BLENDED_SIGNALS):
        weight = least / load(powers, (i, first))
        weight *= weight
        weight *= weight
        weighted += signals[i] * weight
        weights += weight
    return weighted / weights


@kernel
def _blend_errors(subband: Subband, first: int, mic: Spectrum) -> None:
    powers = subband.powers
    signals = load(mic, first), load(subband.main.error, first), load(subband.shadow.error, first)
    for i in range(_BLENDED_SIGNALS):
        average = smooth(load(powers, (i, first)), power(signals[i]) + TINY_POWER, _BLEND_SMOOTHING)
        store(powers, (i, first), average)
    store(subband.error, first, blend(subband, first, signals))
    for row, error in ((_SLOW_MAIN, signals[1]), (_SLOW_SHADOW, signals[2])):
        store(powers, (row, first), smooth(load(powers, (row, first)), power(error), _COMPARISON_SMOOTHING))


@kernel
def estimate(subband: Subband, history: Spectrum, echo: Spectrum) -> None:
    """The main filter's echo estimate, without adapting."""
    for block, rows in enumerate(subband.main.rows):
        first, products = block * LANES, complex_of(0, 0)
        for row in range(rows):
            products += load_planar(subband.main.weights, (block, row, 0)) * load(history, (row, first))
        store(echo, first, products)


@kernel
def longest_in_use(subband: Subband) -> int:
    """In taps."""
    rows = 0
    for block_rows in subband.main.rows:
        rows = max(rows, block_rows)
    return rows // subband.channels


@kernel
def tap_power(subband: Subband, tap: int) -> float:
    """Of the saved weights, up to about 3 kHz."""
    powers = splat(0)
    for block in range(_SPEECH_BLOCKS):
        for row in range(tap * subband.channels, (tap + 1) * subband.channels):
            powers += power(load_planar(subband.saved_weights, (block, row, 0)))
    return total(powers)


@kernel
def fit_tail(subband: Subband, frame: int) -> None:
    """Fit one block's length to the room. The blocks take turns, a frame each."""
    block = frame % tail.BLOCKS
    tail.fit(subband.tail, subband.main, block)
    riccati.resize(subband.shadow, block, min(subband.main.rows[block], _SHADOW_TAPS * subband.channels))


@kernel
def cancel(subband: Subband, mic: Spectrum, far: FarEnd, frame: int, freezes_main: bool) -> bool:
    """Leave this frame's blended error in `subband.error`, and learn as far as the reference is active.

    Returns whether a recursion had overflowed, and so was started again.
    """
    history, activity, has_side = far_end.history(far), far.now[0].activity, far_end.has_side(far)
    powers = splat(0)
    for block in range(len(subband.initial_covariance)):
        first = block * LANES
        # A stereo reference's side channel is left out while it is silent, once its P is initialised.
        stride = (
            1
            if has_side or subband.initial_covariance[block] > _SPENT_COVARIANCE_FRACTION
            else subband.channels
        )
        riccati.set_stride(subband.main, block, stride)
        riccati.set_stride(subband.shadow, block, stride)
        reference_power, y = _gather(subband, block, history), load(mic, first)
        tail_echo = riccati.observe(subband.main, block, subband.reference, y)
        riccati.observe(subband.shadow, block, subband.reference, y)
        _blend_errors(subband, first, mic)
        tail.predict_late_echo(subband.tail, subband.main, block, subband.reference)
        # A muted microphone says nothing about the echo path.
        mic_power = total(power(y))
        if not (activity > 0.01 and min(reference_power, mic_power) > LANES * TINY_POWER):
            store(subband.main.residual_power, first, splat(0))
            store(subband.shadow.residual_power, first, splat(0))
        elif (block + frame) % _ADAPTATION_INTERVALS[(first >= CORE_BINS) + (first >= 1.5 * CORE_BINS)] == 0:
            _adapt(subband, block, reference_power, mic_power, activity, freezes_main)
            tail.observe(
                subband.tail,
                block,
                y,
                load(subband.main.error, first),
                tail_echo,
                activity * (not freezes_main),
            )
        # An overflow or a NaN in either filter shows in this sum.
        for member in (subband.main, subband.shadow):
            powers += load(member.error_power, first) + load(member.residual_power, first)
    if total(powers) < OVERFLOW_POWER:
        return False
    _relearn(subband)
    clear(subband.powers)
    clear(subband.tail.late_power)
    for member in (subband.main, subband.shadow):
        riccati.forget_errors(member, mic)
    copy(mic, subband.error)
    return True


@kernel
def _restore(subband: Subband, shift_taps: int, initial_covariance: float) -> None:
    """Load the saved weights `shift_taps` earlier, and restart P from this fraction of its initial value."""
    shift = shift_taps * subband.channels
    for block in range(len(subband.saved_weights)):
        saved = subband.saved_weights[block]
        for member in (subband.main, subband.shadow):
            riccati.forget_rows(member, block, 0)
            for row in range(max(-shift, 0), min(member.rows[block], len(saved) - shift)):
                copy(saved[row + shift], member.weights[block, row])
        subband.initial_covariance[block] = initial_covariance
    tail.release_priors(subband.tail, _RESTORED_PRIOR_FRACTION)
    _save(subband)


@kernel
def _save(subband: Subband) -> None:
    for block in range(len(subband.saved_weights)):
        # Rows that the tail has dropped hold zeros, which must reach the backup too.
        rows = max(subband.main.rows[block], subband.saved_rows[block])
        copy(subband.main.weights[block, :rows], subband.saved_weights[block])
        subband.saved_rows[block] = subband.main.rows[block]


@kernel
def _relearn(subband: Subband) -> None:
    """Start again from zero weights and the initial lengths."""
    for block, taps in enumerate(subband.tail.first_taps):
        clear(subband.saved_weights[block, : subband.saved_rows[block]])
        riccati.resize(subband.main, block, taps * subband.channels)
        riccati.resize(subband.shadow, block, min(taps, _SHADOW_TAPS) * subband.channels)
    clear(subband.gain_terms)
    tail.restart(subband.tail)
    _restore(subband, 0, 1.0)


@kernel
def reopen(subband: Subband, covariance_fraction: float) -> None:
    """Add this fraction of its initial value to P, so that the filter learns quickly again."""
    for block in range(len(subband.initial_covariance)):
        subband.initial_covariance[block] = max(subband.initial_covariance[block], covariance_fraction)
    tail.release_priors(subband.tail, covariance_fraction)


@kernel
def resets_shadow(gain: float) -> bool:
    """The shadow filter follows a small change by itself, and must be free to if it is really a new path."""
    return max(gain, 1 / gain) > _LARGE_LEVEL_CHANGE


@kernel
def scale(subband: Subband, gain: float) -> None:
    """Follow a change of the echo's level. The backup and the prior stay, since the level may come back."""
    main, shadow, powers = subband.main, subband.shadow, subband.powers
    for block in range(len(main.rows)):
        riccati.scale(main, block, gain)
    multiply(subband.tail.priors, gain**2)
    multiply(subband.tail.last_tap_power, gain**2)
    if not resets_shadow(gain):
        return
    for block in range(len(main.rows)):
        riccati.scale(shadow, block, gain)
        copy(main.weights[block, : shadow.rows[block]], shadow.weights[block])
    # The errors at the old level say nothing of which signal is the best now.
    for first in range(0, powers.shape[1], LANES):
        least = minimum(load(powers, (0, first)), minimum(load(powers, (1, first)), load(powers, (2, first))))
        for row in range(1, len(powers)):
            store(powers, (row, first), least)


@kernel
def handle(subband: Subband, event: Event) -> None:
    if event.kind == SAVE:
        _save(subband)
    elif event.kind == RESTORE:
        _restore(subband, event.shift_taps, _RESTORED_COVARIANCE_FRACTION)
    elif event.kind == RELEARN:
        _relearn(subband)
    if event.kind == RESTORE:
        # The errors at the old delay say nothing of which filter is better now.
        for row in range(len(subband.powers)):
            copy(subband.powers[0], subband.powers[row])
