"""Tests whether the saved room explains the microphone: at this delay, or after a jump to another."""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Spectrum, clear, copy, kernel, spectra
from echocanceller.engine.compiled.lanes import (
    LANES,
    Lanes,
    complex_of,
    conj,
    load,
    power,
    splat,
    store,
    total,
)
from echocanceller.engine.delay.delay_search import find_peak
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import TINY_POWER, Framing
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.signals import far_end
from echocanceller.engine.signals.far_end import FarEnd

FRAMES = 12
# Up to about 4 kHz, and the early part of the room: that is enough to know it again.
BINS = 128
_TAPS = 12
_PEAK_POINTS = 1024


class Jump(NamedTuple):
    mics: Spectrum
    """A ring of the last microphone frames, indexed by the frame's number."""
    references: Spectrum
    cross_spectrum: Spectrum
    peak_shape: Spectrum


def create(framing: Framing, channels: int) -> Jump:
    return Jump(
        spectra(FRAMES, BINS),
        spectra((FRAMES + _TAPS) * channels, framing.bins),
        spectra(_PEAK_POINTS),
        spectra(_PEAK_POINTS),
    )


@kernel
def remember(jump: Jump, frame_number: int, mic: Spectrum) -> None:
    copy(mic[:BINS], jump.mics[frame_number % FRAMES])


@kernel
def _saved_echo(subband: Subband, history: Spectrum, first: int) -> Lanes:
    echo = complex_of(0, 0)
    for row in range(min(_TAPS * subband.channels, len(subband.saved_weights))):
        echo += load(subband.saved_weights, (row, first)) * load(history, (row, first))
    return echo


@kernel
def saved_error_power(far: FarEnd, subband: Subband, mic: Spectrum) -> float:
    error_power = splat(0)
    for first in range(0, BINS, LANES):
        error_power += power(load(mic, first) - _saved_echo(subband, far_end.history(far), first))
    return total(error_power)


@kernel
def _replay(
    jump: Jump,
    frame_number: int,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    delay: float,
) -> tuple[float, float]:
    """The error's power at this delay, and how many samples later than its estimate the echo came."""
    channels = subband.channels
    for row in range(len(jump.references)):
        age = row // channels
        far_end.read_frame(
            far, framing, bank, row % channels, delay + age * framing.hop, jump.references[row]
        )
    clear(jump.cross_spectrum)
    error_power = splat(0)
    for first in range(0, BINS, LANES):
        cross, magnitude = complex_of(0, 0), splat(TINY_POWER)
        for age in range(FRAMES):
            mic = load(jump.mics, ((frame_number - age) % FRAMES, first))
            echo = _saved_echo(subband, jump.references[age * channels :], first)
            error_power += power(mic - echo)
            cross += mic * conj(echo)
            magnitude += power(mic) + power(echo)
        store(jump.cross_spectrum, first, cross / magnitude)
    offset, _ = find_peak(jump.cross_spectrum, jump.peak_shape)
    return total(error_power) / FRAMES, offset * framing.window


@kernel
def trial(
    jump: Jump,
    frame_number: int,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    guess: float,
) -> tuple[float, float]:
    """The best delay near `guess`, and the mean error power that the saved room leaves there."""
    _, lateness = _replay(jump, frame_number, far, framing, bank, subband, max(guess, 0.0))
    delay = max(max(guess, 0.0) + lateness, 0.0)
    error_power, lateness = _replay(jump, frame_number, far, framing, bank, subband, delay)
    return max(delay + min(max(lateness, -1.0), 1.0), 0.0), error_power
