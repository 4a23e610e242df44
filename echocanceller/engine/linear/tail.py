"""Fits the main filter's tail to the room, in each block of bands, from the echo path that it has learned.

The learned power of each group of taps does three things:

- It is the prior for the next group, which is given variance to learn with. So learning spreads along the
  tail as far as the room rings, and a dry room's filter stays as quick as a short one.
- The tail ends a little after the last group whose echo matters beside the filter's error.
- Its decay predicts the reverberation beyond the tail, for the suppressor.
"""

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

LONGEST_S = 1.0
FEWEST_TAPS, GROUP_TAPS = 5, 4
# The blocks below 8 kHz are fitted in turn, one a frame.
BLOCKS = CORE_BINS // LANES
_MIC, _ERROR, _CROSS, _TAIL_ECHO = range(4)
_SMOOTHING = HOP_S / 0.4
# The weighted correlation of the error with the tail's echo stays within 0.05 by chance, and can reach -0.5.
_STALE_CROSS = 0.1
# A group's prior variance over the power of the group before. Taps learn only a part of their power at first.
_PRIOR_FACTOR = 6.0
# A group's echo, over the filter's present and its least error, that makes the tail grow and that keeps it.
_GROWING_SHARE, _KEEPING_SHARE, _SPARE_GROUPS = 0.05, 0.08, 2
# The least error is forgotten at 0.2 dB a second.
_LEAST_SHARE_RISE = 10 ** (0.02 * BLOCKS * HOP_S)
# The decay in a frame at an RT60 of 2.5 s.
_SLOWEST_DECAY = 0.96
# A reverberation time is given only once the tail has shown this much decay, and is fitted to that much at
# most.
_LEAST_DECAY_DB, _DEEPEST_DECAY_DB = 8, 30


class Tail(NamedTuple):
    channels: int
    first_taps: Integers
    fewest_taps: Integers
    most_taps: Integers
    """For each block. With a fixed tail the three are equal."""
    group_powers: Floats
    """For each block and group of taps, the mean |w|²."""
    priors: Floats
    """Likewise, the variance that has been handed out."""
    means: Floats
    """For each block, the powers of the microphone and the error, and the error's regression on the tail."""
    least_error_share: Floats
    decay: Floats
    """For each block, of the echo's power in a frame at the tail's end."""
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
    shares = np.interp(places, [0.2, 0.6, 0.95, 1], [1, 0.6, 0.6, 0])
    return np.maximum(np.round(longest * shares).astype(np.int64), FEWEST_TAPS)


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
        zeros(len(first)),
        zeros(framing.bins),
    )


@kernel
def restart(tail: Tail) -> None:
    for learned in (tail.group_powers, tail.priors, tail.means):
        clear(learned)
    clear(tail.last_tap_power)
    for block in range(BLOCKS):
        tail.least_error_share[block] = 1


@kernel
def release_priors(tail: Tail, share: float) -> None:
    """The filter has lost its covariance, so hand out this share of each prior again."""
    for block in range(BLOCKS):
        tail.means[block, _CROSS] = 0
        for group in range(tail.priors.shape[1]):
            tail.priors[block, group] *= 1 - share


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
    means = tail.means[block]
    if means[_CROSS] > -_STALE_CROSS:
        return
    stale_share = min(-means[_CROSS] / means[_TAIL_ECHO], 1.0)
    for row in range(main.head_rows, main.rows[block]):
        weight, place = load_planar(main.weights, (block, row, 0)), (block, row, 0)
        store_planar(main.weights, place, weight * (1 - stale_share))
        store(main.variance, place, load(main.variance, place) + stale_share * power(weight))
    means[_CROSS] = 0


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
    mic_power, error_power = tail.means[block, _MIC], tail.means[block, _ERROR]
    error_share = min(error_power / (mic_power + 1e-30), 1.0)
    least = min(error_share, tail.least_error_share[block] * _LEAST_SHARE_RISE)
    tail.least_error_share[block] = least
    group_powers, echo_power, growing, kept = tail.group_powers[block], 0.0, 0, 0
    for group in range(groups):
        echo_power += group_powers[group]
    for group in range(groups):
        share = group_powers[group] / (echo_power + 1e-30)
        growing = group + 1 if share * (1 - error_share) > _GROWING_SHARE * error_share else growing
        # A voice raises the error, so the tail shrinks only against the least error that there has been.
        kept = group + 1 if share * (1 - least) > _KEEPING_SHARE * least else kept
    wanted = min(max(groups, growing + _SPARE_GROUPS), max(groups - 1, kept + _SPARE_GROUPS))
    return taps if wanted == groups else wanted * GROUP_TAPS


@kernel
def _add_prior_variance(tail: Tail, main: Riccati, block: int) -> None:
    powers, priors, size = tail.group_powers[block], tail.priors[block], GROUP_TAPS * tail.channels
    # The first group holds the direct sound, which says nothing of the reverberation.
    for group in range(2, len(priors)):
        if group * size >= main.rows[block]:
            priors[group] = 0
            continue
        wanted = _PRIOR_FACTOR * powers[group - 1]
        if wanted > priors[group]:
            for row in range(group * size, min((group + 1) * size, main.rows[block])):
                added = (wanted - priors[group]) / tail.channels
                store(main.variance, (block, row, 0), load(main.variance, (block, row, 0)) + added)
        # A prior follows a power that has fallen far, so that a room which rings again is learned again.
        priors[group] = min(max(priors[group], wanted), 2 * wanted)


@kernel
def _measure_decay(tail: Tail, block: int, groups: int) -> None:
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
    powers = tail.group_powers[1:5, 1:].astype(np.float64)
    levels_db = 10 * np.log10(powers[:, powers.all(axis=0)].sum(axis=0))
    # The last group also holds some of the echo beyond it, and the faintest ones hold only the filter's
    # noise.
    levels_db = levels_db[:-1][levels_db[:-1] > levels_db.max(initial=-np.inf) - _DEEPEST_DECAY_DB]
    if len(levels_db) < 2:
        return None
    groups = np.arange(len(levels_db)) - (len(levels_db) - 1) / 2
    slope_db = float(groups @ levels_db / (groups @ groups))
    return -60 * GROUP_TAPS * hop_s / slope_db if slope_db * len(groups) < -_LEAST_DECAY_DB else None
