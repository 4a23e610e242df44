"""Fits the main filter's tail to the room, in each block of bands, from the echo path that it has learned.

The learned power of each group of taps does three things:

- It is the prior for the next group, which is given variance to learn with. So learning spreads along the
  tail as far as the room rings, and a dry room's filter stays as quick as a short one.
- The tail ends a little after the last group whose echo matters beside the filter's error.
- Its decay predicts the reverberation beyond the tail, for the suppressor.
"""

import math
from statistics import linear_regression
from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import FilterSettings
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S, TINY_POWER, Framing
from echocanceller.engine.linear import riccati
from echocanceller.engine.linear.riccati import HEAD_TAPS, Riccati
from echocanceller.jit.kernel import Floats, Integers, clear, kernel, smooth, table, zeros
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    conj,
    load,
    load_planar,
    power,
    real,
    splat,
    store,
    store_planar,
    total,
)

LONGEST_S = 1.0  # The tail grows no further.
FEWEST_TAPS = 5  # In any block.
GROUP_TAPS = 4  # The tail is measured, and grows, in groups of this many taps: 30 ms.
BLOCKS = CORE_BINS // LANES  # The blocks below 8 kHz, which are fitted in turn, one a frame.
_MIC, _ERROR, _CROSS, _TAIL_ECHO = range(4)  # The columns of `means`.
_SMOOTHING = HOP_S / 0.4  # For `means`.
# An error whose correlation with the tail's echo estimate is under minus this holds that estimate, inverted.
# By chance the correlation stays within 0.05, and after a change of room it can reach -0.5.
_STALE_CORRELATION_THRESHOLD = 0.1
# A group's prior variance over the power of the group before. Taps learn only a part of their power at first.
_PRIOR_GAIN = 6.0
_GROW_THRESHOLD = 0.05  # The tail grows past a group whose echo exceeds this fraction of the present error.
_KEEP_THRESHOLD = 0.08  # It keeps a group whose echo exceeds this fraction of the least error.
_SPARE_GROUPS = 2  # It reaches this far past the last such group.
_LEAST_ERROR_RISE = 10 ** (0.02 * BLOCKS * HOP_S)  # The least error is forgotten at 0.2 dB a second.
_SLOWEST_DECAY = 0.96  # The decay in a frame at an RT60 of 2.5 s.
_LEAST_DECAY_DB = 8  # A reverberation time is given only once the tail has shown this much decay.
_DEEPEST_DECAY_DB = 30  # It is fitted to this much decay at most.


class Tail(NamedTuple):
    channels: int
    first_taps: Integers
    fewest_taps: Integers
    most_taps: Integers
    """For each block. With a fixed tail the three are equal."""
    group_powers: Floats
    """For each block and group of taps, the mean |w|²."""
    priors: Floats
    """Likewise, the prior variance that has been added to P."""
    means: Floats
    """For each block, the powers of the microphone and the error, and the error's regression on the tail."""
    least_error_ratio: Floats
    """For each block, the least that the error has been over the microphone."""
    decay: Floats
    """For each block, of the echo's power in a frame at the tail's end."""
    stale_fractions: Floats
    """For each block, how much of the tail's weights its last fit dropped."""
    last_tap_power: Floats
    late_power: Floats
    """For each bin, the echo that lies beyond the tail."""


def longest_taps(framing: Framing) -> int:
    return GROUP_TAPS * int(np.ceil(LONGEST_S / framing.hop_s / GROUP_TAPS))


def named_taps(framing: Framing, settings: FilterSettings) -> int:
    return max(int(np.ceil(settings.tail_ms / 1000 / framing.hop_s)), FEWEST_TAPS)


def fixed_taps(framing: Framing, longest: int) -> Integers:
    """For each block. Rooms ring for less long at high frequencies, and speech has little energy there."""
    places = np.arange(framing.bins // LANES) / BLOCKS
    fractions = np.interp(places, [0.2, 0.6, 0.95, 1], [1, 0.6, 0.6, 0])
    return np.maximum(np.round(longest * fractions).astype(np.int64), FEWEST_TAPS)


def create(framing: Framing, taps: int, channels: int, fits_room: bool) -> Tail:
    first = fixed_taps(framing, taps)
    fitted, groups = (np.arange(len(first)) < BLOCKS) & fits_room, longest_taps(framing) // GROUP_TAPS
    return Tail(
        channels,
        table(first, np.int64),
        table(np.where(fitted, HEAD_TAPS, first), np.int64),
        table(np.where(fitted, longest_taps(framing), first), np.int64),
        zeros(BLOCKS, groups),
        zeros(BLOCKS, groups),
        zeros(len(first), 4),
        zeros(BLOCKS) + 1,
        zeros(len(first)),
        zeros(BLOCKS),
        zeros(len(first)),
        zeros(framing.bins),
    )


@kernel
def restart(tail: Tail) -> None:
    for learned in (tail.group_powers, tail.priors, tail.means):
        clear(learned)
    clear(tail.last_tap_power)
    for block in range(BLOCKS):
        tail.least_error_ratio[block] = 1


@kernel
def release_priors(tail: Tail, fraction: float) -> None:
    """The filter has lost its covariance, so let `fit` add this fraction of each prior to P again."""
    for block in range(BLOCKS):
        tail.means[block, _CROSS] = 0
        for group in range(tail.priors.shape[1]):
            tail.priors[block, group] *= 1 - fraction


@kernel
def observe(tail: Tail, block: int, mic: Lanes, error: Lanes, tail_echo: Lanes, activity: float) -> None:
    # The weight keeps a voice from swaying the correlation, as in `health/fit.py`.
    weight = (1 / LANES) / (power(error) + power(tail_echo) + TINY_POWER)
    values = power(mic), power(error), weight * real(error * conj(tail_echo)), weight * power(tail_echo)
    for i in range(len(values)):
        tail.means[block, i] = smooth(tail.means[block, i], total(values[i]), _SMOOTHING * activity)


@kernel
def _drop_stale_echo(tail: Tail, main: Riccati, block: int) -> None:
    """After the room has changed, the error holds the old tail's echo, inverted. Learn those taps again."""
    means, tail.stale_fractions[block] = tail.means[block], 0
    if means[_CROSS] > -_STALE_CORRELATION_THRESHOLD:
        return
    stale_fraction = min(-means[_CROSS] / means[_TAIL_ECHO], 1.0)
    for row in range(main.head_rows, main.rows[block]):
        weight, place = load_planar(main.weights, (block, row, 0)), (block, row, 0)
        store_planar(main.weights, place, weight * (1 - stale_fraction))
        store(main.variance, place, load(main.variance, place) + stale_fraction * power(weight))
    means[_CROSS], tail.stale_fractions[block] = 0, stale_fraction


@kernel
def predict_late_echo(tail: Tail, main: Riccati, block: int, reference: Floats) -> None:
    # L = d (L + |w|² |x|²), with w and x of the last tap and d the decay in a frame
    late, rows = load(tail.late_power, block * LANES), main.rows[block]
    for row in range(rows - tail.channels, rows, main.strides[block]):
        late += power(load_planar(reference, (row, 0))) * tail.last_tap_power[block]
    store(tail.late_power, block * LANES, late * tail.decay[block])


@kernel
def _measure_groups(tail: Tail, main: Riccati, block: int) -> int:
    """Returns how many groups are in use."""
    rows, size, groups = main.rows[block], GROUP_TAPS * tail.channels, 0
    clear(tail.group_powers[block])
    for start in range(0, rows, size):
        powers, stop = splat(0), min(start + size, rows)
        for row in range(start, stop):
            powers += power(load_planar(main.weights, (block, row, 0)))
        tail.group_powers[block, groups] = total(powers) * tail.channels / (LANES * (stop - start))
        groups += 1
    return groups


@kernel
def _wanted_taps(tail: Tail, block: int, taps: int, groups: int) -> int:
    """The tail grows at once, and shrinks by one group at a time."""
    mic_power, error_power = tail.means[block, _MIC], tail.means[block, _ERROR]
    error_ratio = min(error_power / (mic_power + 1e-30), 1.0)
    least = min(error_ratio, tail.least_error_ratio[block] * _LEAST_ERROR_RISE)
    tail.least_error_ratio[block] = least
    group_powers, echo_power, growing, kept = tail.group_powers[block], 0.0, 0, 0
    for group in range(groups):
        echo_power += group_powers[group]
    # A group's echo over the error is its fraction of the path's power × (1 − ratio) / ratio.
    for group in range(groups):
        fraction = group_powers[group] / (echo_power + 1e-30)
        growing = group + 1 if fraction * (1 - error_ratio) > _GROW_THRESHOLD * error_ratio else growing
        # A voice raises the error, so the tail shrinks only against the least error that there has been.
        kept = group + 1 if fraction * (1 - least) > _KEEP_THRESHOLD * least else kept
    wanted = min(max(groups, growing + _SPARE_GROUPS), max(groups - 1, kept + _SPARE_GROUPS))
    return taps if wanted == groups else wanted * GROUP_TAPS


@kernel
def _add_prior_variance(tail: Tail, main: Riccati, block: int) -> None:
    """Raise each group's variance to a multiple of the power learned in the group before."""
    powers, priors, size = tail.group_powers[block], tail.priors[block], GROUP_TAPS * tail.channels
    # The first group holds the direct sound, which says nothing of the reverberation.
    for group in range(2, len(priors)):
        if group * size >= main.rows[block]:
            priors[group] = 0
            continue
        wanted = _PRIOR_GAIN * powers[group - 1]
        if wanted > priors[group]:
            for row in range(group * size, min((group + 1) * size, main.rows[block])):
                added = (wanted - priors[group]) / tail.channels
                store(main.variance, (block, row, 0), load(main.variance, (block, row, 0)) + added)
        # A prior follows a power that has fallen far, so that a room which rings again is learned again.
        priors[group] = min(max(priors[group], wanted), 2 * wanted)


@kernel
def _measure_decay(tail: Tail, block: int, groups: int) -> None:
    """The decay in a frame, from the powers of the middle and the last group."""
    powers, last = tail.group_powers[block], groups - 1
    middle = last // 2
    ratio = powers[last] / (powers[middle] + 1e-30)
    tail.decay[block] = min(ratio ** (1 / (GROUP_TAPS * (last - middle))), _SLOWEST_DECAY)
    tail.last_tap_power[block] = powers[last] / tail.channels


@kernel
def fit(tail: Tail, main: Riccati, block: int) -> None:
    """Call for each of `BLOCKS` in turn, while there is an echo and the reference plays."""
    _drop_stale_echo(tail, main, block)
    groups = _measure_groups(tail, main, block)
    _measure_decay(tail, block, groups)
    taps = _wanted_taps(tail, block, main.rows[block] // tail.channels, groups)
    riccati.resize(
        main, block, min(max(taps, tail.fewest_taps[block]), tail.most_taps[block]) * tail.channels
    )
    _add_prior_variance(tail, main, block)


def reverberation_time_s(tail: Tail, hop_s: float) -> float | None:
    """RT60 from 0.5 to 2.7 kHz, by a line through the levels of the groups after the direct sound."""
    groups = tail.group_powers[1:5, 1:].T.tolist()
    levels_db = [10 * math.log10(sum(powers)) for powers in groups if all(powers)]
    # The last group also holds echo from beyond it, and the faintest hold only the filter's noise.
    faintest_db = max(levels_db, default=0) - _DEEPEST_DECAY_DB
    levels_db = [level_db for level_db in levels_db[:-1] if level_db > faintest_db]
    if len(levels_db) < 2:
        return None
    slope_db = linear_regression(range(len(levels_db)), levels_db).slope
    return -60 * GROUP_TAPS * hop_s / slope_db if slope_db * len(levels_db) < -_LEAST_DECAY_DB else None
