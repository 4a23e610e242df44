"""What the suppressor's network sees of a frame. Any change here calls for newly trained weights.

Nearly all of it is a ratio of powers, so that it means the same on any device. A unit is 16 dB.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.delay.evidence import Evidence
from echocanceller.engine.dsp import bands, far_end
from echocanceller.engine.dsp.bands import BANDS
from echocanceller.engine.dsp.far_end import SILENT_POWER, FarEnd
from echocanceller.engine.dsp.filter_bank import total_power
from echocanceller.engine.dsp.framing import CORE_BINS, HOP_S
from echocanceller.engine.health.monitor import Monitor, is_searching
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband
from echocanceller.engine.suppression.residual import Residual
from echocanceller.jit.functions import clip, log2
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    conj,
    is_positive,
    load,
    maximum,
    power,
    splat,
    sqrt,
    store,
)

BAND_FEATURES = 20
FRAME_FEATURES = 16
UNIT_DB = 16.0
LIMIT = 3.96
# The first feature is the error's level in each band against this power.
_MIDDLE_POWER = 1e-7
_FAINTEST_POWER = 1e-14
_UNITS_PER_OCTAVE = 10 * np.log10(2) / UNIT_DB

# The rows of `powers`. Those up to `_COHERENCE` are features too, before `_ALIGNED` as ratios to the error.
_ERROR, _MIC, _ESTIMATE, _SHADOW_RESIDUAL, _MAIN_RESIDUAL, _DISAGREEMENT = range(6)
_RINGING, _FLOOR, _MEAN_ERROR, _ALIGNED, _COHERENCE, _MAIN_ERROR, _LAGGED, _POWERS = range(6, 14)
# The features that follow them.
_ECHOING, _LONG_RINGING, _PEAKINESS, _OVER_REFERENCE, _OVER_ESTIMATE = range(11, 16)
_MAIN_OVER_BLEND, _TONALITY, _LAST_ERROR, _OVER_USUAL = range(16, BAND_FEATURES)
# For training: the bands' features that are levels and not ratios, and three of the frame's features.
MIC_LEVEL, REFERENCE_LEVELS = _ERROR, (_ALIGNED, _ECHOING)
REFERENCE_PEAK, MIC_PEAK, FOUND = 0, 3, 9

_LAG_SMOOTHING = 0.15
_FAR_RING_DECAY, _LONG_RING_DECAY = 0.85, 0.93
_USUAL_SMOOTHING = HOP_S / 2.0
_PEAK_DECAY = 1 - HOP_S / 5.0
# The usual ratio of the error to its cause is a running 40th percentile, whose steps (in units) shrink.
_SHARE_ABOVE = 0.6
_FIRST_STEPS, _LEAST_STEP = 2.0, 0.008


class Features(NamedTuple):
    per_band: Floats
    per_frame: Floats
    bin_powers: Floats
    powers: Floats
    padded_error: Floats
    ringing_powers: Floats
    """The likely reference and the echo estimate, with a reverberant decay."""
    usual: Floats
    """For those two and a constant: the mean, the error's usual ratio to it, and how often it was seen."""
    last_error: Floats
    past_errors: Spectrum
    """Of one and of two frames ago."""
    lagged: Spectrum
    """The error's correlation with itself two frames ago, which only a steady pitch keeps high."""
    now: Scalars


def create() -> Features:
    return Features(
        zeros(BAND_FEATURES, BANDS),
        zeros(FRAME_FEATURES),
        zeros(_POWERS, CORE_BINS),
        zeros(_POWERS, BANDS),
        zeros(BANDS + 4),
        zeros(2, BANDS),
        zeros(3, 3, BANDS),
        zeros(BANDS),
        spectra(2, CORE_BINS),
        spectra(CORE_BINS),
        scalars(mic_peak=0.0, played_peak=0.0),
    )


@kernel
def _units(ratio: Lanes) -> Lanes:
    return clip(log2(ratio + 1e-30) * _UNITS_PER_OCTAVE, LIMIT)


@kernel
def _gather(
    features: Features, linear: FilterOutput, far: FarEnd, subband: Subband, residual: Residual, found: bool
) -> None:
    history, rows = far_end.history(far), 2 * LEAD_TAPS * subband.channels
    error, powers = linear.subband_error if found else linear.mic, features.bin_powers
    for first in range(0, CORE_BINS, LANES):
        y, main_error, aligned = load(linear.mic, first), load(linear.main_error, first), splat(0)
        for row in range(rows):
            aligned += power(load(history, (row, first)))
        store(powers, (_ERROR, first), power(load(error, first)))
        store(powers, (_MIC, first), power(y))
        store(powers, (_ESTIMATE, first), power(y - main_error))
        late = load(subband.tail.late_power, first)
        store(powers, (_SHADOW_RESIDUAL, first), load(subband.shadow.residual_power, first))
        store(powers, (_MAIN_RESIDUAL, first), load(subband.main.residual_power, first) + late)
        store(powers, (_DISAGREEMENT, first), power(main_error - load(linear.shadow_error, first)))
        store(powers, (_RINGING, first), load(residual.ringing_power, first))
        store(powers, (_FLOOR, first), load(residual.floor_power, first))
        store(powers, (_MEAN_ERROR, first), load(residual.subband_power, first))
        store(powers, (_ALIGNED, first), aligned)
        store(powers, (_COHERENCE, first), load(residual.coherence, first))
        store(powers, (_MAIN_ERROR, first), power(main_error))

        blend, past = load(linear.subband_error, first), features.past_errors
        lagged = smooth(load(features.lagged, first), blend * conj(load(past, (1, first))), _LAG_SMOOTHING)
        store(features.lagged, first, lagged)
        store(past, (1, first), load(past, (0, first)))
        store(past, (0, first), blend)
        store(powers, (_LAGGED, first), sqrt(power(lagged)))
    bands.average(powers, features.powers)
    for first in range(0, BANDS, LANES):
        store(features.padded_error, first + 2, load(features.powers, (_ERROR, first)))


@kernel
def _surprise(features: Features, which: int, first: int, error: Lanes, cause: Lanes, rate: float) -> Lanes:
    """The ratio of the error to `cause` (reference, echo estimate or constant), less its usual value."""
    usual = features.usual[which]
    mean, ratio = smooth(load(usual, (0, first)), cause, _USUAL_SMOOTHING), load(usual, (1, first))
    surprise = log2(error / (cause + _FAINTEST_POWER)) * _UNITS_PER_OCTAVE - ratio
    counts = is_positive(cause - 0.1 * mean - _FAINTEST_POWER) * rate
    count = load(usual, (2, first)) + counts
    step = counts * (_LEAST_STEP + _FIRST_STEPS / (count + 10))
    store(usual, (0, first), mean)
    store(usual, (1, first), ratio + step * (is_positive(surprise) - _SHARE_ABOVE))
    store(usual, (2, first), count)
    return clip(surprise, LIMIT)


@kernel
def _describe_bands(features: Features, echoing_power: Floats, far_peak: float, rate: float) -> None:
    powers, out, ringing = features.powers, features.per_band, features.ringing_powers
    for first in range(0, BANDS, LANES):
        error = load(powers, (_ERROR, first)) + _FAINTEST_POWER
        store(out, (_ERROR, first), _units(error / _MIDDLE_POWER))
        for row in range(_ERROR + 1, _ALIGNED):
            store(out, (row, first), _units((load(powers, (row, first)) + _FAINTEST_POWER) / error))
        store(out, (_ALIGNED, first), _units(load(powers, (_ALIGNED, first)) * (1e4 / far_peak)))
        store(out, (_COHERENCE, first), clip(load(powers, (_COHERENCE, first)) * 4, LIMIT))

        echoing, around = load(echoing_power, first), splat(_FAINTEST_POWER)
        far_ringing = maximum(echoing, load(ringing, (0, first)) * _FAR_RING_DECAY)
        long_ringing = maximum(load(powers, (_ESTIMATE, first)), load(ringing, (1, first)) * _LONG_RING_DECAY)
        store(ringing, (0, first), far_ringing)
        store(ringing, (1, first), long_ringing)
        for offset in range(5):
            around += load(features.padded_error, first + offset) * 0.2
        store(out, (_ECHOING, first), _units(echoing * (4e4 / far_peak)))
        store(out, (_LONG_RINGING, first), _units((long_ringing + _FAINTEST_POWER) / error))
        store(out, (_PEAKINESS, first), clip(_units(around / error) * 2, LIMIT))
        store(out, (_OVER_REFERENCE, first), _surprise(features, 0, first, error, far_ringing, rate))
        store(
            out,
            (_OVER_ESTIMATE, first),
            _surprise(features, 1, first, error, load(powers, (_RINGING, first)), rate),
        )
        store(out, (_OVER_USUAL, first), _surprise(features, 2, first, error, splat(_MIDDLE_POWER), 1.0))

        main_error = load(powers, (_MAIN_ERROR, first)) + _FAINTEST_POWER
        tonality = load(powers, (_LAGGED, first)) / (load(powers, (_MEAN_ERROR, first)) + _FAINTEST_POWER)
        last_error = load(features.last_error, first) + _FAINTEST_POWER
        store(out, (_MAIN_OVER_BLEND, first), clip(_units(main_error / error) * 4, LIMIT))
        store(out, (_TONALITY, first), clip(tonality * 4 - 2, LIMIT))
        store(out, (_LAST_ERROR, first), clip(_units(last_error / error) * 2, LIMIT))
        store(features.last_error, first, load(powers, (_ERROR, first)))


@kernel
def update(
    features: Features,
    linear: FilterOutput,
    far: FarEnd,
    subband: Subband,
    residual: Residual,
    evidence: Evidence,
    health: Monitor,
    undelayed: Spectrum,
    placed: bool,
) -> None:
    now, reader, seen = features.now[0], far.now[0], health.now[0]
    far_peak = reader.peak + SILENT_POWER
    _gather(features, linear, far, subband, residual, seen.found)
    _describe_bands(features, evidence.envelopes.echoing_power, far_peak, reader.activity * seen.found)

    mic_power = total_power(linear.mic, CORE_BINS)
    now.mic_peak = max(mic_power, now.mic_peak * _PEAK_DECAY)
    now.played_peak = max(total_power(undelayed, CORE_BINS), now.played_peak * _LONG_RING_DECAY)
    out = features.per_frame
    out[0], out[1], out[2] = far_peak * 1e3, reader.power * 1e2 / far_peak, now.played_peak * 1e2 / far_peak
    out[3], out[4] = now.mic_peak * 1e3, mic_power * 1e2 / (now.mic_peak + _FAINTEST_POWER)
    out[5] = (seen.error_power + _FAINTEST_POWER) / (seen.mic_power + _FAINTEST_POWER)
    out[6], out[7] = (evidence.search.now[0].score / 45) ** 2, subband.initial_covariance[1] + 1e-2
    out[8] = (seen.far_silent_s * 10 + 1) ** 2
    store(out, 0, _units(clip(load(out, 0), 1e10)))
    out[FOUND], out[10], out[11], out[12] = seen.found, placed, is_searching(health), reader.activity
    out[13] = min(max(evidence.envelopes.now[0].score / 6, 0), LIMIT)
    out[14], out[15] = min(seen.played_without_echo_s / 2, LIMIT), min(evidence.now[0].peak_held_s, 1)
