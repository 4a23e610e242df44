"""What can be told from the microphone alone, and from the reference alone."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from echocanceller.engine.health.states import Health
from echocanceller.engine.metering.meters import FULL_SCALE
from echocanceller.engine.slips.reference_store import CAPACITY_S, ReferenceStore
from echocanceller.jit.kernel import Floats, entry_point, kernel
from echocanceller.jit.lanes import LANES, greatest, load, maximum, minimum, splat

CHECK_S = 0.5
# -90 dBFS, below the noise of any working microphone.
_SILENT_POWER = 1e-9
# -50 dBFS, above the noise of a quiet room.
_SOUND_POWER = 1e-5
# A microphone is reported after this much silence.
_SILENT_S = 3
# A noise gate gives digital silence too, so one that has worked gets this long unless sound plays.
_GATED_S = 20
# The fractions below are of this much time.
_WINDOW_S = 3
# More clipped samples than this are heard as distortion, and are no single knock.
_CLIPPED_FRACTION = 0.002
# An overload below full scale is looked for in a histogram from 0 to the peak, with bins of this width.
_BIN_WIDTH = 0.1
# Its top bin must have this many times the samples of the next. A voice's has fewer, and a sine's 2.3 times.
_PILE_UP_RATIO = 3.0
# A ceiling under this (-30 dBFS) would be a fault of another kind.
_LOWEST_CEILING = 0.03
# A few peaks may be level by chance, so it must show in this fraction of the checks.
_OVERLOADED_FRACTION = 0.2
# Mixing and resampling overshoot full scale a little, but never this far.
_BEYOND_SCALE = 4.0
# Integers taken for floats are mostly beyond it.
_BEYOND_SCALE_FRACTION = 0.1
_NOT_A_NUMBER_FRACTION = 0.1
# Wrongly decoded bytes are noise at nearly full scale: the step between samples has a mean square of 0.3 to
# 1.5. That of the loudest music stays under 0.1.
_UNDECODED_STEP_POWER = 0.15
_UNDECODED_FRACTION = 0.3
# How much sound the microphone must hear with no reference, if none was ever queued.
_NEVER_QUEUED_S = 4
# The same, if the reference broke off in the middle of a sound.
_BROKEN_OFF_S = 8
# The same, if it has only ever been digital silence, as it is when nothing plays.
_ONLY_SILENCE_S = 30
# A queue grows if its shortest length rises from each window of this length to the next.
_GROWTH_WINDOW_S = 2
# It must do so for this long.
_GROWING_S = 20
_NEARLY_FULL_S = 0.75 * CAPACITY_S


class _Survey(NamedTuple):
    """Fractions of a stretch of samples, and mean squares. NaN spreads to those."""

    clipped: float
    beyond_scale: float
    not_a_number: float
    power: float
    """Less the mean, since a steady offset is no sound."""
    step_power: float
    """Of the difference between samples `lag` apart."""
    piles_up: bool
    """Whether the samples pile up under a ceiling, as those of no sound do by themselves."""


@kernel
def _piles_up(samples: Floats) -> bool:
    """Compare the top two bins of each polarity's histogram."""
    highest = lowest = splat(0)
    for first in range(0, len(samples) - LANES + 1, LANES):
        highest, lowest = maximum(load(samples, first), highest), minimum(load(samples, first), lowest)
    ceiling, floor, piles_up = greatest(highest), -greatest(0 - lowest), False
    for peak in (ceiling, floor):
        top = top_two = 0
        for i in range(len(samples)):
            level = samples[i] / peak
            top += level >= 1 - _BIN_WIDTH
            top_two += level >= 1 - 2 * _BIN_WIDTH
        piles_up |= top > max(_PILE_UP_RATIO * (top_two - top), 2 * _CLIPPED_FRACTION * len(samples))
    return piles_up and min(ceiling, -floor) > _LOWEST_CEILING


@entry_point
def _survey(samples: Floats, lag: int) -> tuple[float, float, float, float, float, bool]:
    clipped = beyond_scale = not_a_number = 0
    total = squares = steps = 0.0
    for i in range(len(samples)):
        sample: float = np.float64(samples[i])
        clipped += abs(sample) >= FULL_SCALE
        beyond_scale += abs(sample) > _BEYOND_SCALE
        not_a_number += not abs(sample) < np.inf
        total += sample
        squares += sample * sample
    later = samples[lag:]
    for i in range(len(later)):
        steps += np.float64(later[i] - samples[i]) ** 2
    count = max(len(samples), 1)
    power, step_power = squares / count - (total / count) ** 2, steps / max(len(later), 1)
    return clipped / count, beyond_scale / count, not_a_number / count, power, step_power, _piles_up(samples)


def load_kernels() -> None:
    _survey(np.zeros(0, np.float32), 1)


class _RecentFraction:
    """The mean of the last `_WINDOW_S` of checks."""

    def __init__(self) -> None:
        self._fractions: deque[float] = deque(maxlen=round(_WINDOW_S / CHECK_S))

    def add(self, fraction: float) -> float:
        """Returns the new mean."""
        self._fractions.append(fraction)
        return sum(self._fractions) * CHECK_S / _WINDOW_S


class MicChecks:
    def __init__(self) -> None:
        self.has_sound = self.is_silent = self.clips = self.is_out_of_scale = False
        self._clipped, self._overloaded, self._beyond_scale = (_RecentFraction() for _ in range(3))
        self._has_worked = False
        self._silent_s = self._silent_under_playback_s = 0.0

    def update(self, mic: Floats, is_playing: bool) -> None:
        """Call with each `CHECK_S` of microphone."""
        seen = _Survey(*_survey(mic, 1))
        is_overloaded = self._overloaded.add(seen.piles_up) > _OVERLOADED_FRACTION
        self.clips = self._clipped.add(seen.clipped) > _CLIPPED_FRACTION or is_overloaded
        self.is_out_of_scale = self._beyond_scale.add(seen.beyond_scale) > _BEYOND_SCALE_FRACTION
        self.has_sound = seen.power > _SOUND_POWER
        if seen.power > _SILENT_POWER:
            self._has_worked, self._silent_s, self._silent_under_playback_s = True, 0.0, 0.0
        else:
            self._silent_s += CHECK_S
            self._silent_under_playback_s += CHECK_S * (is_playing or not self._has_worked)
        self.is_silent = self._silent_under_playback_s >= _SILENT_S or self._silent_s >= _GATED_S


class ReferenceChecks:
    def __init__(self, store: ReferenceStore) -> None:
        self.is_missing = self.queue_grows = False
        self.is_out_of_scale = self.is_not_a_number = self.is_undecoded = False
        self._store = store
        self._beyond_scale, self._not_a_number, self._noise = (
            _RecentFraction(),
            _RecentFraction(),
            _RecentFraction(),
        )
        self._queue_lengths: deque[int] = deque(maxlen=round(_GROWING_S / CHECK_S))
        self._has_sounded = False
        self._unreferenced_s = 0.0
        self._position = self._end = 0
        """The store's, at the last check."""

    def update(self, mic_has_sound: bool, health: Health) -> None:
        """Call after each `CHECK_S` of microphone."""
        store = self._store
        count = min(max(store.position - self._position, 0), round(CHECK_S * store.sample_rate))
        used = store.read(store.position - count, count)
        # The threshold for noise is for the source's rate. So samples are compared one of its periods apart,
        # and the threshold falls by the fraction of the noise that downsampling has removed.
        rate_ratio = store.sample_rate / store.source_rate
        seen = _Survey(*_survey(used, math.ceil(rate_ratio) * store.channels))
        self.is_out_of_scale = self._beyond_scale.add(seen.beyond_scale) > _BEYOND_SCALE_FRACTION
        self.is_not_a_number = self._not_a_number.add(seen.not_a_number) > _NOT_A_NUMBER_FRACTION
        # Noise that the filter cancels is really being played.
        is_noise = health != Health.CANCELLING and seen.step_power > _UNDECODED_STEP_POWER * min(
            rate_ratio, 1
        )
        self.is_undecoded = self._noise.add(is_noise) > _UNDECODED_FRACTION
        self._has_sounded = self._has_sounded or bool(store.sound_end or used.any())
        self.is_missing = self._is_missing(mic_has_sound)
        self.queue_grows = self._queue_grows()
        self._position, self._end = store.position, store.end

    def _is_missing(self, mic_has_sound: bool) -> bool:
        store = self._store
        if self._has_sounded:
            is_absent = store.end == self._end and not store.waiting and self._broke_off()
            patience_s = _BROKEN_OFF_S
        else:
            is_absent, patience_s = True, _ONLY_SILENCE_S if store.end else _NEVER_QUEUED_S
        self._unreferenced_s = self._unreferenced_s + CHECK_S * mic_has_sound if is_absent else 0.0
        return self._unreferenced_s >= patience_s

    def _broke_off(self) -> bool:
        """Whether the queue ran out in mid-sound, and not in silence or through `clear_reference`."""
        store, length = self._store, self._store.sample_rate // 100
        last = np.clip(store.read(store.end - length, length), -1, 1)
        return store.cleared_at != store.end and float(last @ last) > _SOUND_POWER * len(last)

    def _queue_grows(self) -> bool:
        store, lengths = self._store, self._queue_lengths
        lengths.append(store.waiting)
        if len(lengths) != lengths.maxlen or store.waiting < _GROWTH_WINDOW_S * store.sample_rate:
            return False
        # The shortest length in each window, which a burst does not raise.
        lows = np.reshape(lengths, (-1, round(_GROWTH_WINDOW_S / CHECK_S))).min(axis=1)
        return bool(np.all(np.diff(lows) > 0) or lows.min() > _NEARLY_FULL_S * store.sample_rate)
