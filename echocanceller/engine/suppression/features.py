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
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband
from echocanceller.engine.suppression.residual import Residual
from echocanceller.jit.functions import clip, log2
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    clear,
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

BAND_FEATURES = 20  # The rows of `per_band`.
FRAME_FEATURES = 16  # The length of `per_frame`.
UNIT_DB = 16.0  # A feature of 1 stands for this ratio.
LIMIT = 3.96  # Features are clipped here, so that training can store each in a byte.
_MIDDLE_POWER = 1e-7  # The first feature is the error's level in each band against this power.
_FAINTEST_POWER = 1e-14  # Keeps ratios finite in digital silence.
_UNITS_PER_OCTAVE = 10 * np.log10(2) / UNIT_DB  # Turns log₂ of a power ratio into units.

# The rows of `powers`. Those up to `_COHERENCE` are also rows of `per_band`, most as ratios to the error.
_ERROR = 0  # The subband filters' blended error.
_MIC = 1  # The microphone.
_ESTIMATE = 2  # The main filter's echo estimate.
_SHADOW_RESIDUAL = 3  # The residual echo that the shadow filter predicts.
_MAIN_RESIDUAL = 4  # That which the main filter predicts, with the echo beyond its tail.
_DISAGREEMENT = 5  # The difference between the two filters' errors.
_RINGING = 6  # The echo estimate, with a reverberant decay.
_FLOOR = 7  # The noise floor.
_MEAN_ERROR = 8  # The error's running mean.
_ALIGNED = 9  # The reference on the taps around the strongest arrival.
_COHERENCE = 10  # Between the error and the echo estimate.
_MAIN_ERROR = 11  # The main filter's error.
_LAGGED = 12  # The magnitude of `Features.lagged`.
_POWERS = 13  # How many rows there are.

# The other rows of `per_band`.
_ECHOING = 11  # The reference that the envelope search expects to be echoing now.
_LONG_RINGING = 12  # The echo estimate with a slower decay.
_PEAKINESS = 13  # The error in the five nearest bands over that in this one.
_OVER_REFERENCE = 14  # The error over the reference, against the usual value of that ratio.
_OVER_ESTIMATE = 15  # Likewise over the echo estimate.
_MAIN_OVER_BLEND = 16  # The main filter's error over the blend.
_TONALITY = 17  # `_LAGGED` over the mean error.
_LAST_ERROR = 18  # The last frame's error over this one's.
_OVER_USUAL = 19  # The error against its own usual level.

# Training changes the signals' levels, and so must know which features are not ratios.
MIC_LEVEL = _ERROR  # The row of `per_band` that follows the microphone's level.
REFERENCE_LEVELS = (_ALIGNED, _ECHOING)  # The rows that follow the reference's.
REFERENCE_PEAK = 0  # The reference's peak level, in `per_frame`.
MIC_PEAK = 3  # The microphone's peak level, in `per_frame`.
FOUND = 9  # Whether an echo has been found, in `per_frame`.

_LAG_SMOOTHING = 0.15  # For `Features.lagged`.
_FAR_RING_DECAY = 0.85  # Of the echoing reference's power in a frame: an RT60 of 0.64 s.
_LONG_RING_DECAY = 0.93  # For `_LONG_RINGING`: an RT60 of 1.4 s.
_USUAL_SMOOTHING = HOP_S / 2.0  # For the means in `Features.usual`.
_PEAK_DECAY = 1 - HOP_S / 5.0  # Of the microphone's peak.
_FRACTION_ABOVE_USUAL = 0.6  # A usual ratio is a running 40th percentile.
_PERCENTILE_STEP_GAIN = 2.0  # Its nth step is this over n + 10, in units.
_LEAST_PERCENTILE_STEP = 0.008  # This is added to each step, so that it keeps tracking.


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
    """Fill `powers`: each signal in each bin, and then averaged into bands."""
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
def _excess_over_usual(
    features: Features, which: int, first: int, error: Lanes, cause: Lanes, rate: float
) -> Lanes:
    """The ratio of the error to `cause` (reference, echo estimate or constant), less its usual value."""
    usual = features.usual[which]
    mean, ratio = smooth(load(usual, (0, first)), cause, _USUAL_SMOOTHING), load(usual, (1, first))
    excess = log2(error / (cause + _FAINTEST_POWER)) * _UNITS_PER_OCTAVE - ratio
    counts = is_positive(cause - 0.1 * mean - _FAINTEST_POWER) * rate
    count = load(usual, (2, first)) + counts
    step = counts * (_LEAST_PERCENTILE_STEP + _PERCENTILE_STEP_GAIN / (count + 10))
    store(usual, (0, first), mean)
    store(usual, (1, first), ratio + step * (is_positive(excess) - _FRACTION_ABOVE_USUAL))
    store(usual, (2, first), count)
    return clip(excess, LIMIT)


@kernel
def _describe_bands(features: Features, echoing_power: Floats, far_peak: float, rate: float) -> None:
    """Fill `per_band`. The factors spread each feature over the range that `LIMIT` allows."""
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
        store(out, (_OVER_REFERENCE, first), _excess_over_usual(features, 0, first, error, far_ringing, rate))
        store(
            out,
            (_OVER_ESTIMATE, first),
            _excess_over_usual(features, 1, first, error, load(powers, (_RINGING, first)), rate),
        )
        store(
            out,
            (_OVER_USUAL, first),
            _excess_over_usual(features, 2, first, error, splat(_MIDDLE_POWER), 1.0),
        )

        main_error = load(powers, (_MAIN_ERROR, first)) + _FAINTEST_POWER
        tonality = load(powers, (_LAGGED, first)) / (load(powers, (_MEAN_ERROR, first)) + _FAINTEST_POWER)
        last_error = load(features.last_error, first) + _FAINTEST_POWER
        store(out, (_MAIN_OVER_BLEND, first), clip(_units(main_error / error) * 4, LIMIT))
        store(out, (_TONALITY, first), clip(tonality * 4 - 2, LIMIT))
        store(out, (_LAST_ERROR, first), clip(_units(last_error / error) * 2, LIMIT))
        store(features.last_error, first, load(powers, (_ERROR, first)))


@kernel
def forget_usual_ratios(features: Features) -> None:
    clear(features.usual)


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
    now, reference, monitor = features.now[0], far.now[0], health.now[0]
    far_peak = reference.peak + SILENT_POWER
    _gather(features, linear, far, subband, residual, monitor.found)
    _describe_bands(
        features, evidence.envelope_search.echoing_power, far_peak, reference.activity * monitor.found
    )

    mic_power = total_power(linear.mic, CORE_BINS)
    now.mic_peak = max(mic_power, now.mic_peak * _PEAK_DECAY)
    now.played_peak = max(total_power(undelayed, CORE_BINS), now.played_peak * _LONG_RING_DECAY)
    out = features.per_frame
    # First come power ratios, scaled to lie around 1, which are then turned into units together.
    out[REFERENCE_PEAK] = far_peak * 1e3
    out[1] = reference.power * 1e2 / far_peak
    out[2] = now.played_peak * 1e2 / far_peak
    out[MIC_PEAK] = now.mic_peak * 1e3
    out[4] = mic_power * 1e2 / (now.mic_peak + _FAINTEST_POWER)
    out[5] = (monitor.error_power + _FAINTEST_POWER) / (monitor.mic_power + _FAINTEST_POWER)
    out[6] = (evidence.search.now[0].score / 45) ** 2
    out[7] = subband.initial_covariance[1] + 1e-2
    out[8] = (monitor.far_silent_s * 10 + 1) ** 2
    store(out, 0, _units(clip(load(out, 0), 1e10)))
    # The rest say how far the search for the echo has come.
    out[FOUND], out[10], out[11], out[12] = monitor.found, placed, is_searching(health), reference.activity
    out[13] = min(max(evidence.envelope_search.now[0].score / 6, 0), LIMIT)
    out[14], out[15] = min(monitor.played_without_echo_s / 2, LIMIT), min(evidence.now[0].peak_held_s, 1)
