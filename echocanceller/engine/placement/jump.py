"""Tests whether the saved weights explain the microphone: at this delay, or after a jump to another."""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Floats, Spectrum, clear, kernel, spectra, zeros
from echocanceller.engine.compiled.lanes import (
    LANES,
    Lanes,
    complex_of,
    conj,
    load,
    load_planar,
    power,
    splat,
    store,
    total,
)
from echocanceller.engine.delay.delay_search import find_peak
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import TINY_POWER, Framing
from echocanceller.engine.health.monitor import BINS, RECENT_FRAMES
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.signals import far_end
from echocanceller.engine.signals.far_end import FarEnd

# The first 90 ms of the echo path are enough to recognise it.
_TAPS = 12
_PEAK_POINTS = 1024


class Trial(NamedTuple):
    """Scratch space for filtering the last `RECENT_FRAMES` frames again at another delay."""

    frame: Floats
    references: Spectrum
    cross_spectrum: Spectrum
    peak_shape: Spectrum


class TrialResult(NamedTuple):
    delay: float
    error_power: float


def create(framing: Framing, channels: int) -> Trial:
    return Trial(
        zeros(framing.window),
        spectra((RECENT_FRAMES + _TAPS) * channels, framing.bins),
        spectra(_PEAK_POINTS),
        spectra(_PEAK_POINTS),
    )


@kernel
def _saved_echo(subband: Subband, history: Spectrum, first: int) -> Lanes:
    echo = complex_of(0, 0)
    for row in range(_TAPS * subband.channels):
        echo += load_planar(subband.saved_weights, (first // LANES, row, 0)) * load(history, (row, first))
    return echo


@kernel
def saved_error_power(far: FarEnd, subband: Subband, mic: Spectrum) -> float:
    error_power = splat(0)
    for first in range(0, BINS, LANES):
        error_power += power(load(mic, first) - _saved_echo(subband, far_end.history(far), first))
    return total(error_power)


@kernel
def _filter_again(trial: Trial, mics: Spectrum, frames: int, subband: Subband) -> tuple[float, float]:
    """The mean error power, and by what share of a window the echo came later than its estimate."""
    clear(trial.cross_spectrum)
    error_power = splat(0)
    for first in range(0, BINS, LANES):
        cross, magnitude = complex_of(0, 0), splat(TINY_POWER)
        for age in range(RECENT_FRAMES):
            mic = load(mics, ((frames - age) % RECENT_FRAMES, first))
            echo = _saved_echo(subband, trial.references[age * subband.channels :], first)
            error_power += power(mic - echo)
            cross += mic * conj(echo)
            magnitude += power(mic) + power(echo)
        store(trial.cross_spectrum, first, cross / magnitude)
    offset, _ = find_peak(trial.cross_spectrum, trial.peak_shape)
    return total(error_power) / RECENT_FRAMES, offset


@kernel
def try_delay(
    trial: Trial,
    mics: Spectrum,
    frames: int,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    guess: float,
) -> TrialResult:
    """The best delay near `guess`, and the error that the saved weights leave there.

    `mics` is a ring whose newest row is `frames % RECENT_FRAMES`.
    """
    delay, error_power, channels = max(guess, 0.0), 0.0, subband.channels
    # The first pass finds the delay to about a sample, and the second measures the error there.
    for largest_step in (float(framing.window), 1.0):
        for row in range(len(trial.references)):
            row_delay = delay + row // channels * framing.hop
            far_end.read_frame(
                far, framing, bank, row % channels, row_delay, trial.frame, trial.references[row]
            )
        error_power, offset = _filter_again(trial, mics, frames, subband)
        delay = max(delay + min(max(offset * framing.window, -largest_step), largest_step), 0.0)
    return TrialResult(delay, error_power)
