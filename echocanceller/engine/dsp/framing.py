"""The sizes that follow from the sample rate. A frame lasts about as long at every rate."""

from typing import NamedTuple

from echocanceller.engine.dsp.fft import is_fast
from echocanceller.jit.lanes import padded

HOP_S = 0.0075
HOPS_PER_WINDOW = 4
# Frames overlap so much that the searches for the echo need only every second one.
SEARCH_STEP_FRAMES = 2
SEARCH_STEP_S = SEARCH_STEP_FRAMES * HOP_S
# The bins below about 8 kHz, which get the expensive processing.
CORE_BINS = 240
# The hop at 16 kHz, the rate that spans those bins.
CORE_HOP = 120
# Powers are mean squares of full scale, and this one (-150 dBFS a bin) stands in for zero.
TINY_POWER = 1e-15
# No input gives this much: a filter that does has overflowed.
OVERFLOW_POWER = 1e16
_LOOKAHEAD_S = 0.001


class Framing(NamedTuple):
    sample_rate: int
    hop: int
    window: int
    lookahead: int
    """How many samples the frames trail the input: an interpolator needs them even at zero delay."""
    bins: int
    """The length of every spectrum, with zeros past the Nyquist bin."""
    hop_s: float


def create(sample_rate: int) -> Framing:
    hop = next(filter(is_fast, range(int(sample_rate * HOP_S + 1e-6), 0, -1)))
    window = HOPS_PER_WINDOW * hop
    bins = padded(max(window // 2, CORE_BINS) + 1)
    return Framing(sample_rate, hop, window, int(sample_rate * _LOOKAHEAD_S), bins, hop / sample_rate)
