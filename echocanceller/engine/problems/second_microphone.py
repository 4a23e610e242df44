"""Tells a reference that is a microphone, or a copy of ours, from a loudspeaker's feed.

The canceller would remove the talker, since both signals hold the voice. An echo comes after a sound card's
latency, and the room fills the gaps between its syllables and harmonics. Between two microphones there is
next to no delay, and the gaps are as full in one as in the other. A hardware loopback has no latency either,
but its echo has been coloured by the loudspeaker.
"""

import math

import numpy as np
import soxr

from echocanceller.engine.dsp.correlation import moving_mean
from echocanceller.engine.dsp.decibels import powers_db
from echocanceller.engine.dsp.sample_history import SampleHistory
from echocanceller.engine.health.states import Health
from echocanceller.engine.slips.engine_status import EngineStatus
from echocanceller.engine.slips.excerpts import RATE
from echocanceller.engine.slips.levels import relative_levels_db
from echocanceller.engine.slips.reference_store import ReferenceStore
from echocanceller.engine.slips.whitening import powers_of, spectrogram
from echocanceller.jit.kernel import Floats, entry_point

# A metre of air.
_LONGEST_DELAY_S = 0.003
# The fuller the gaps, the higher a sound's mean level in dB against its mean power. Measured rooms raise that
# by 1 to 6 dB.
_ECHO_FILL_DB = 0.3
# Levels that spread less than this, as those of dense music do, have no gaps to fill.
_LEAST_SPREAD_DB = 7.8
# The spread over frequency of one signal's level against the other's. Like microphones stay under this.
_LOUDSPEAKER_COLOUR_DB = 2.0
# Levels are averaged over this many bins first (300 Hz), which evens out the room's own peaks.
_COLOUR_BINS = 9
# Another microphone would hear the talker too. So a second in which ours is this much louder than usual
# against the reference (20 dB) rules it out.
_UNHEARD_RATIO = 100.0
_SOUND_POWER = 1e-6
# Each second votes +1 for a microphone or -1 for an echo. At this sum the problem is reported, and at its
# negative the test ends.
_DECIDING_VOTES = 2
# No loudspeaker's echo is both this much louder than its reference (15 dB) and an exact copy of it.
_LEAK_RATIO = 30.0
# Two signals that correlate this well are copies.
_COPY_CORRELATION = 0.9
# Two inputs of one sound card are in step to within this.
_LEAK_DELAY_S = 0.00025
# A fainter leak (-80 dBFS) counts as silence, and does no harm.
_HARMLESS_POWER = 1e-8
# A leak is reported for this long after it was last heard.
_LEAK_SHOWN_S = 10


@entry_point
def _holds_faint_copy(heard: Floats, played: Floats, lags: int) -> bool:
    """In any channel of `played`, which is interleaved, at up to `lags` samples either way."""
    channels, heard_energy = len(played) // len(heard), 0.0
    for i in range(len(heard)):
        heard_energy += heard[i] * heard[i]
    for channel in range(channels):
        energy = 0.0
        for i in range(len(heard)):
            energy += played[i * channels + channel] ** 2
        if not _HARMLESS_POWER * len(heard) < energy < heard_energy / _LEAK_RATIO < np.inf:
            continue
        for lag in range(2 * lags + 1):
            products = 0.0
            for i in range(len(heard) - 2 * lags):
                products += heard[i + lag] * played[(i + lags) * channels + channel]
            if products**2 > _COPY_CORRELATION**2 * heard_energy * energy:
                return True
    return False


class LeakTest:
    """Notices a faint copy of the microphone in the reference, as in an analogue loopback input."""

    def __init__(self, sample_rate: int) -> None:
        self._lags = math.ceil(_LEAK_DELAY_S * sample_rate)
        self._rate, self._since_leak_s = sample_rate, math.inf

    @property
    def is_detected(self) -> bool:
        return self._since_leak_s < _LEAK_SHOWN_S

    def update(self, heard: Floats, played: Floats) -> None:
        """Call with each stretch of the microphone, and the same of the reference."""
        is_heard = _holds_faint_copy(heard, played, self._lags)
        self._since_leak_s = 0.0 if is_heard else self._since_leak_s + len(heard) / self._rate


def load_kernels() -> None:
    _holds_faint_copy(np.zeros(1, np.float32), np.zeros(1, np.float32), 0)


class SecondMicrophoneTest:
    def __init__(self, store: ReferenceStore, mic: SampleHistory) -> None:
        self._store, self._mic = store, mic
        self._votes = self._tested_to = 0
        self._least_power_ratio = np.inf

    @property
    def is_detected(self) -> bool:
        return self._votes >= _DECIDING_VOTES

    def update(self, engine: EngineStatus) -> None:
        store, rate = self._store, self._store.sample_rate
        if engine.health == Health.NO_ECHO or engine.delay is None or engine.delay > _LONGEST_DELAY_S * rate:
            self._votes, self._least_power_ratio = 0, np.inf
        elif self._votes > -_DECIDING_VOTES and store.clock >= self._tested_to + rate:
            self._tested_to = store.clock
            seconds = self._mic.read(store.clock - rate, rate), store.read(store.position - rate, rate)
            heard, played = (np.nan_to_num(second).clip(-1, 1) for second in seconds)
            self._vote(heard, played.reshape(rate, -1).mean(axis=1))

    def _vote(self, heard: Floats, played: Floats) -> None:
        if heard.var() < _SOUND_POWER:
            return
        power_ratio = float(heard.var()) / (float(played.var()) + 1e-20)
        self._least_power_ratio = min(self._least_power_ratio, power_ratio)
        spectra = [spectrogram(soxr.resample(second, len(second), RATE, "LQ")) for second in (heard, played)]
        heard_db, played_db = map(relative_levels_db, spectra)
        mean_db = [powers_db(moving_mean(powers_of(one).mean(axis=0), _COLOUR_BINS)) for one in spectra]
        if power_ratio > _UNHEARD_RATIO * self._least_power_ratio:
            self._votes = -_DECIDING_VOTES
        elif played_db.std() > _LEAST_SPREAD_DB:
            is_echo = heard_db.mean() - played_db.mean() > _ECHO_FILL_DB
            is_uncoloured = np.std(mean_db[0] - mean_db[1]) < _LOUDSPEAKER_COLOUR_DB
            self._votes = min(self._votes + (-1 if is_echo else int(is_uncoloured)), 2 * _DECIDING_VOTES)
