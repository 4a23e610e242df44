"""Carries a stream from one clock to an output on another."""

from typing import NamedTuple

from echocanceller.audio.buffers.device_buffers import Playback, pending_frames
from echocanceller.audio.buffers.resampling_reader import (
    ResamplingReader,
    available,
    backlog_frames,
    create_reader,
    read,
)
from echocanceller.audio.buffers.ring import Ring, Samples, append, fade
from echocanceller.jit.kernel import Scalars, kernel, scalars, zeros

_PIECE_S = 0.02
_FADE_S = 0.003


class Relay(NamedTuple):
    """The thread that writes the source calls `carry`. A `LevelControl` steers it from another."""

    reader: ResamplingReader
    output: Playback
    piece: Samples
    now: Scalars
    """In the output's frames: no more than `ceiling` may wait to be played, and `cut_wanted` less `cut` is
    yet to be left out."""


def create_relay(source: Ring, output: Playback) -> Relay:
    rate = output.pending.sample_rate
    reader = create_reader(source, rate)
    reader.now["position"] = source.written
    now = scalars(ceiling=rate, cut_wanted=0, cut=0, is_faded=False)
    return Relay(reader, output, zeros(round(_PIECE_S * rate), source.channels), now)


@kernel
def skip_to_newest(relay: Relay) -> None:
    relay.reader.now[0].position += int(backlog_frames(relay.reader))


@kernel
def carry(relay: Relay) -> None:
    """Pass on all that the source has. What a stall has piled up is cut out, between two fades."""
    now, reader, output = relay.now[0], relay.reader, relay.output
    ready, fade_frames = available(reader, False), round(_FADE_S * output.pending.sample_rate)
    if not ready:
        return
    queued = pending_frames(output) + output.now[0].held
    cut, now.cut = now.cut_wanted - now.cut, now.cut_wanted
    if queued + ready > now.ceiling:
        cut = queued + ready - output.now[0].prefill
    if cut > 0:
        if not now.is_faded:
            piece = relay.piece[: min(ready, fade_frames)]
            read(reader, piece)
            fade(piece, 1.0, 0.0)
            append(output.pending, piece)
        reader.now[0].position += round(cut * reader.nominal_step)
        now.is_faded, ready = True, available(reader, False)
    while ready:
        piece = relay.piece[:ready]
        read(reader, piece)
        if now.is_faded:
            fade(piece[:fade_frames], 0.0, 1.0)
            now.is_faded = False
        append(output.pending, piece)
        ready -= len(piece)
