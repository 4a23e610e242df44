"""Lifts a quiet talker to a set level, slowly and only while they speak, and limits the peaks."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import GainControlSettings
from echocanceller.engine.dsp.framing import HOP_S, TINY_POWER
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, smooth

CEILING = 10 ** (-1 / 20)  # The limiter holds peaks to -1 dBFS.
_SURE_PROBABILITY = 0.9  # Above this near-speech probability, a frame measures the talker's level.
_LIKELY_PROBABILITY = 0.5  # Above this, it is lifted.
_UNLIKELY_PROBABILITY = 0.1  # Below this, it measures the background.
_LEVEL_FRAMES = 2.0 / HOP_S  # The talker's level is the mean over 2 s of speech.
_LEAST_LEVEL_FRAMES = 0.3 / HOP_S  # It counts after a syllable or two.
_RISE_DB = 4 * HOP_S  # The lift grows by at most 4 dB a second.
_FALL_DB = 20 * HOP_S  # It shrinks by at most 20 dB a second.
_HOLD_S = 0.25  # The lift bridges the gaps in a phrase.
_FADE_DB = 200 * HOP_S  # It is then gone 0.4 s after the last word.
_LOUDEST_BACKGROUND_DBFS = -55.0  # The lift stops where the background under the voice would pass this.
_BACKGROUND_RISE = 10 ** (2 * HOP_S)  # The background's estimate rises by at most 20 dB a second.
_BACKGROUND_SMOOTHING = 0.05  # Within that, it is an exponential average.
_LIMITER_RELEASE = 10 ** (1.5 * HOP_S)  # The limiter's gain recovers by 30 dB a second.


class GainControl(NamedTuple):
    enabled: bool
    target_dbfs: float
    max_gain_db: float
    now: Scalars


def create(settings: GainControlSettings) -> GainControl:
    return GainControl(
        settings.enabled,
        settings.target_dbfs,
        settings.max_gain_db,
        scalars(
            voice_power=0.0,
            voice_frames=0,
            background_power=1e-6,
            lift_db=0.0,
            hold_s=0.0,
            applied_db=0.0,
            limit=1e3,
            gain=1.0,
        ),
    )


@kernel
def _adapt(control: GainControl, power: float, near_probability: float) -> None:
    """Measure the talker or the background, and move the lift towards what the talker needs."""
    now = control.now[0]
    if near_probability < _UNLIKELY_PROBABILITY:
        followed = smooth(now.background_power, power, _BACKGROUND_SMOOTHING)
        now.background_power = min(followed, max(now.background_power, 1e-8) * _BACKGROUND_RISE)
    elif near_probability > _SURE_PROBABILITY:
        now.voice_frames += 1
        now.voice_power = smooth(now.voice_power, power, 1 / min(now.voice_frames, _LEVEL_FRAMES))
        if now.voice_frames > _LEAST_LEVEL_FRAMES:
            wanted_db = min(
                control.target_dbfs - 10 * np.log10(now.voice_power + TINY_POWER),
                _LOUDEST_BACKGROUND_DBFS - 10 * np.log10(now.background_power + TINY_POWER),
                control.max_gain_db,
            )
            now.lift_db += min(max(max(wanted_db, 0.0) - now.lift_db, -_FALL_DB), _RISE_DB)


@kernel
def apply(control: GainControl, near_probability: float, hop: Floats) -> None:
    """Scale a hop of output in place."""
    now = control.now[0]
    if not control.enabled and now.gain == 1:
        return
    energy, peak = 0.0, 1e-9
    for sample in hop:
        energy, peak = energy + sample * sample, max(peak, abs(sample))
    _adapt(control, min(energy / len(hop), 1.0), near_probability)
    now.hold_s = _HOLD_S if near_probability > _LIKELY_PROBABILITY else now.hold_s - HOP_S
    speaks = control.enabled and now.hold_s > 0
    now.applied_db = now.lift_db if speaks else max(now.applied_db - _FADE_DB, 0.0)
    now.limit = min(max(now.limit, 0.1) * _LIMITER_RELEASE, CEILING / peak if control.enabled else 1e3)

    # The gain moves in a straight line to its new value: over the hop, or sooner if a peak comes sooner.
    start, now.gain = now.gain, min(10 ** (now.applied_db / 20), now.limit)
    slope = (now.gain - start) / len(hop)
    for i in range(len(hop) * control.enabled):
        slope = min(slope, (CEILING / (abs(hop[i]) + 1e-9) - start) / (i + 1))
    for i in range(len(hop)):
        hop[i] *= max(start + slope * (i + 1), min(start, now.gain))
