"""Cuts the stream into hops, whatever the sizes of the caller's chunks."""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import Framing
from echocanceller.jit.kernel import Floats, Scalars, scalars, zeros


class Hops(NamedTuple):
    input: Floats
    """The hop being gathered: a row for the microphone, then one for each channel of the reference."""
    output: Floats
    """The last frame's finished hop, which goes out while the next is gathered."""
    now: Scalars
    """Counts of the samples, of the frames, and of the frames in a row that were silent on both sides."""


def create(framing: Framing, channels: int) -> Hops:
    return Hops(
        zeros(1 + channels, framing.hop), zeros(framing.hop), scalars(samples=0, frames=0, quiet_frames=0)
    )
