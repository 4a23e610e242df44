"""The reference at no delay, in which the searches look for the echo."""

from typing import NamedTuple

from echocanceller.engine.dsp import delay_line, far_end, filter_bank
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import CORE_BINS, Framing
from echocanceller.jit.kernel import (
    Scalars,
    Spectrum,
    clear,
    copy,
    kernel,
    scalars,
    spectra,
    view_kernel,
)
from echocanceller.jit.lanes import LANES, load, store

# The bins up to 3.2 kHz are enough to recognise an echo.
BINS = 6 * LANES
# So are the first 180 ms of its path.
TAPS = 24
# Some of the side is mixed in, so that channels in opposite phase are heard too.
_SIDE_GAIN = 1 / 3


class Undelayed(NamedTuple):
    channel: Spectrum
    mix: Spectrum
    """The newest frame of both channels together, below 8 kHz."""
    spectra: Spectrum
    """A ring of `BINS`, stored twice so that `history` is one slice."""
    now: Scalars


def create(framing: Framing, channels: int) -> Undelayed:
    return Undelayed(
        spectra(framing.bins), spectra(CORE_BINS), spectra(2 * TAPS * channels, BINS), scalars(head=0)
    )


@view_kernel
def history(undelayed: Undelayed) -> Spectrum:
    """Laid out as `far_end.history`."""
    head = undelayed.now[0].head
    return undelayed.spectra[head : head + len(undelayed.spectra) // 2]


@kernel
def advance(undelayed: Undelayed, far: FarEnd, framing: Framing, bank: FilterBank) -> None:
    now, rows, channels = undelayed.now[0], len(undelayed.spectra) // 2, len(far.line.samples)
    now.head = (now.head - channels) % rows
    clear(undelayed.mix)
    for channel in range(channels):
        if channel and not far_end.has_side(far):
            clear(undelayed.channel)
        else:
            samples = delay_line.recent(far.line, channel, framing.lookahead, framing.window)
            filter_bank.analyse(bank, samples, undelayed.channel)
        for row in (now.head + channel, now.head + channel + rows):
            copy(undelayed.channel[:BINS], undelayed.spectra[row])
        for first in range(0, CORE_BINS, LANES):
            added = load(undelayed.channel, first) * (_SIDE_GAIN if channel else 1.0)
            store(undelayed.mix, first, load(undelayed.mix, first) + added)
