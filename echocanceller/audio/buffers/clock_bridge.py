"""Passes a stream to an output that runs on another clock: an asynchronous sample rate converter."""

from typing import NamedTuple

from echocanceller.audio.buffers.device_buffers import Playback, pending_frames
from echocanceller.audio.buffers.resampling_reader import ResamplingReader, available, create_reader, read
from echocanceller.audio.buffers.ring import Ring, Samples, append, fade
from echocanceller.jit.kernel import Scalars, kernel, scalars, zeros

_PIECE_S = 0.02  # Converted at a time.
_FADE_S = 0.003  # On each side of a cut, so that it makes no click.


class ClockBridge(NamedTuple):
    """The thread that writes the source calls `forward`. A `LevelControl` steers it from another."""

    reader: ResamplingReader
    output: Playback
    piece: Samples
    now: Scalars
    """In the output's frames: no more than `ceiling` may wait to be played, and `cut_wanted` less `cut` is
    yet to be left out."""


def create_bridge(source: Ring, output: Playback) -> ClockBridge:
    rate = output.pending.sample_rate
    reader = create_reader(source, rate)
    reader.now["position"] = source.written
    now = scalars(ceiling=rate, cut_wanted=0, cut=0, is_faded=False)
    return ClockBridge(reader, output, zeros(round(_PIECE_S * rate), source.channels), now)


@kernel
def forward(bridge: ClockBridge) -> None:
    """Pass on all that the source has. What a stall has piled up is cut out, between two fades."""
    now, reader, output = bridge.now[0], bridge.reader, bridge.output
    ready, fade_frames = available(reader, False), round(_FADE_S * output.pending.sample_rate)
    if not ready:
        return
    queued = pending_frames(output) + output.now[0].held
    cut, now.cut = now.cut_wanted - now.cut, now.cut_wanted
    if queued + ready > now.ceiling:
        cut = queued + ready - output.now[0].prefill
    if cut > 0:
        if not now.is_faded:
            piece = bridge.piece[: min(ready, fade_frames)]
            read(reader, piece)
            fade(piece, 1.0, 0.0)
            append(output.pending, piece)
        reader.now[0].position += round(cut * reader.nominal_step)
        now.is_faded, ready = True, available(reader, False)
    while ready:
        piece = bridge.piece[:ready]
        read(reader, piece)
        if now.is_faded:
            fade(piece[:fade_frames], 0.0, 1.0)
            now.is_faded = False
        append(output.pending, piece)
        ready -= len(piece)
