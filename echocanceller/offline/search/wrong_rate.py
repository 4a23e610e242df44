"""Looks for the echo at other speeds of the reference, as when a header gives the wrong sample rate."""

from fractions import Fraction
from itertools import permutations

import numpy as np
import soxr

from echocanceller.engine.dsp.correlation import correlate
from echocanceller.offline.search.lags import REACH, cell_strengths
from echocanceller.offline.search.recording import BLOCK, RATE, Whitened
from echocanceller.rates import COMMON_RATES_HZ

_STUDIO_RATES_HZ = (88200, 96000, 192000)
# This pair is looked for at every offset between the recorders. The others get `_SHORT_REACH`, to save time.
_COMMONEST = (Fraction(44100, 48000), Fraction(48000, 44100))
# Sound that was slowed or sped up with a video: 24 frames a second against 23.976 or 25.
_VIDEO = (Fraction(1001, 1000), Fraction(25, 24), Fraction(25 * 1001, 24000))
SPEEDS = sorted(
    {Fraction(*rates) for rates in permutations(COMMON_RATES_HZ, 2)}
    | {Fraction(*rates) for rates in permutations((44100, 96000))}
    | {speed**power for speed in _VIDEO for power in (1, -1)}
)
# For a clock at no usual rate, in steps of 0.05%.
_ODD_SPEEDS = np.geomspace(0.8, 1.25, 900)
# Those are tried on the level envelope of this much of the microphone.
_ENVELOPE_SPAN = 30 * RATE
# The best of the odd speeds counts if it matches this much better than their median.
_LEAST_ENVELOPE_PEAK = 1.6
# How far apart the recorders may have started, for the rarer speeds.
_SHORT_REACH = 5 * RATE
# The usual speeds are tried on this many blocks of the microphone.
_EXCERPTS = 3
# Those blocks are taken from the first two minutes.
_SEARCHED = 120 * RATE
# A match of this strength is ten times what chance reaches, so nothing else is tried.
_CERTAIN_STRENGTH = 10.0


def likely_speeds(mic: Whitened, reference: Whitened) -> list[float]:
    """Up to three guesses at the reference's true rate over its stated one, the likelier first."""
    starts = range(0, max(min(len(mic), _SEARCHED) - BLOCK // 2, 1), BLOCK)
    by_level = sorted(starts, key=lambda start: -np.median(mic.powers(start, BLOCK)))
    # The first block is always tried, because even a rate that is a little off has not yet moved its echo.
    excerpts = {start: mic.read(start, BLOCK) for start in [0, *by_level[: _EXCERPTS - 1]]}
    strengths = dict.fromkeys(SPEEDS, 0.0)
    for start, heard in excerpts.items():
        for speed in SPEEDS:
            strengths[speed] = max(strengths[speed], _strength(heard, start, reference, speed))
        if max(strengths.values()) >= _CERTAIN_STRENGTH:
            break
    best = sorted(SPEEDS, key=lambda speed: -strengths[speed])[:2]
    guesses = [float(speed) for speed in best if strengths[speed] >= 1]
    return guesses if strengths[best[0]] >= _CERTAIN_STRENGTH else guesses + _odd_speed(mic, reference)


def _odd_speed(mic: Whitened, reference: Whitened) -> list[float]:
    """A rough guess from the rises in level, for a clock that runs at no usual rate, such as 15625 Hz."""
    heard, played = _level_changes(mic, _ENVELOPE_SPAN), _level_changes(reference, 2 * _ENVELOPE_SPAN)
    played, hops = np.pad(played, len(heard)), np.arange(len(heard))
    peaks = []
    for speed in _ODD_SPEEDS:
        stretched = np.interp(np.arange(0, len(heard), 1 / speed), hops, heard)
        peaks.append(correlate(stretched, played).max() / (np.linalg.norm(stretched) + 1e-9))
    best = int(np.argmax(peaks))
    is_clear = peaks[best] > _LEAST_ENVELOPE_PEAK * np.median(peaks)
    return [float(_ODD_SPEEDS[best])] if is_clear and abs(_ODD_SPEEDS[best] - 1) > 1e-3 else []


def _level_changes(recording: Whitened, most_samples: int) -> np.ndarray:
    powers = recording.powers(0, max(min(len(recording), most_samples), BLOCK))
    return np.diff(np.log(powers + 1e-3 * powers.mean() + 1e-20))


def _strength(heard: np.ndarray, start: int, reference: Whitened, speed: Fraction) -> float:
    # Stretching a short excerpt of the microphone costs less than resampling the reference.
    heard, start = soxr.resample(heard, RATE, RATE * float(speed), "LQ"), round(start * speed)
    reach = round(speed * (REACH if speed in _COMMONEST else _SHORT_REACH))
    lowest, highest = max(-reach, start - len(reference)), min(reach, start + len(heard))
    if lowest >= highest:
        return 0.0
    # A stretched excerpt fills only a part of the band, which makes chance matches stronger.
    return float(cell_strengths(heard, start, reference, lowest, highest).max() / max(speed, 1))


def usual_rate(rate_hz: float) -> int | None:
    """The usual rate that this is, to within a recorder's clock error."""
    return next(
        (usual for usual in COMMON_RATES_HZ + _STUDIO_RATES_HZ if abs(rate_hz / usual - 1) < 1.5e-3), None
    )
