"""The one thread that serves all our streams on a sound server. It runs no Python.

Sound that is passed on goes to the server the moment it is there. The server's queue is then the only buffer
on its way, and we choose how full that is.
"""

import math
from functools import cache
from typing import Any

from numba import types

from echocanceller.audio.buffers.clock import least_offset_s, note_break, tick
from echocanceller.audio.buffers.clock_bridge import forward
from echocanceller.audio.buffers.device_buffers import RING_S, Capture, Playback, pending_frames, take
from echocanceller.audio.buffers.resampling_reader import backlog_frames
from echocanceller.audio.buffers.ring import Samples, append, append_silence
from echocanceller.audio.graph.graph import AudioGraph, finish_block, process_microphone, read_graph
from echocanceller.audio.stream import MIC, REFERENCE, SEND, SPEAKER
from echocanceller.jit.calls import (
    block_at,
    c_callback,
    c_function,
    system_time_s,
    two_words,
    word_at,
    words_at,
)
from echocanceller.jit.kernel import Scalars, entry_point, kernel, scalars
from echocanceller.jit.locks import acquire, release

PORT = scalars(
    stream=0,
    queue_bytes=0,
    period_frames=0,
    needs_filling=0,
    paused=0,
    underflows=0,
    underflows_seen=0,
    interruptions=0,
)
"""What the loop knows of a stream. `stream` is 0 for a role that has none, and `interruptions` counts the
times that the server has moved or ended it. An output `needs_filling` at its start and after an underrun."""
_LONGEST_WAIT_US = 200_000  # The loop wakes at least this often.

_prepare, _poll, _dispatch = (c_function(f"pa_mainloop_{step}") for step in ("prepare", "poll", "dispatch"))
_peek, _drop, _write = (c_function(f"pa_stream_{verb}") for verb in ("peek", "drop", "write"))
_writable_bytes = c_function("pa_stream_writable_size", types.int64)
_cork, _forget = c_function("pa_stream_cork", types.int64), c_function("pa_operation_unref")


def _count(_stream: int, counter: int) -> None:
    words_at(counter, 1)[0] += 1


@cache
def counting_callback() -> int:
    """For a stream's events. Its user data is the address of the count."""
    return c_callback(_count, types.none(types.int64, types.int64))


@kernel
def _collect(port: Any, capture: Capture, time_s: float) -> tuple[bool, bool]:
    """Returns whether frames have come, and whether any of them was not digital silence."""
    ring, fragment, has_sound = capture.ring, two_words(), False
    channels, before = ring.samples.shape[1], ring.now[0].written
    while _peek(port.stream, fragment, fragment + 8) == 0 and word_at(fragment + 8):
        frames = word_at(fragment + 8) // (4 * channels)
        if word_at(fragment):
            block = block_at(word_at(fragment), frames, channels)
            append(ring, block)
            for sample in block.flat:
                has_sound |= sample != 0
        else:
            append_silence(ring, frames)  # The server marks a hole in this way.
        _drop(port.stream)
    if ring.now[0].written == before:
        return False, False
    tick(capture.clock, time_s, ring.now[0].written / ring.sample_rate)
    return True, has_sound


@kernel
def _note_progress(port: Any, output: Playback, time_s: float) -> None:
    """The server asks for as much as its device has taken, which tells how much it still holds."""
    now, writable_bytes = output.now[0], _writable_bytes(port.stream)
    if writable_bytes < 0:
        return
    held = max(port.queue_bytes - writable_bytes, 0) // (4 * output.ring.samples.shape[1])
    if port.underflows != port.underflows_seen:
        port.underflows_seen = port.underflows
        now.underruns += not port.needs_filling
        port.needs_filling = True
    elif held < now.held and not port.needs_filling:
        tick(output.clock, time_s, (output.ring.now[0].written - held) / output.ring.sample_rate)
        now.low_water = min(now.low_water, held)
    now.held = held


@kernel
def _feed(graph: AudioGraph, ports: Any, number: int, scratch: Samples, time_s: float) -> None:
    """An output that a bridge feeds is sent all that is pending. The mixer keeps any other at its level."""
    port, output = ports[number], graph.speaker if number == SPEAKER else graph.send
    now, ring, channels = output.now[0], output.ring, output.ring.samples.shape[1]
    # `padding` goes before the pending frames: silence, to which the mixer adds its tracks.
    pending = pending_frames(output)
    if number == SEND or graph.plays_reference:
        padding = max(now.prefill - now.held - pending, 0) if port.needs_filling and pending else 0
    else:
        room = now.prefill + port.period_frames - now.held
        padding = room if 2 * room >= port.period_frames else 0
    if not padding + pending:
        return
    if port.needs_filling:
        port.needs_filling = False
        offset_s = least_offset_s(output.clock.ticks, output.clock.now, -math.inf, 0.0)
        if offset_s < math.inf:
            # The device played silence while the queue was empty, and so must the reference.
            gap_s = time_s - offset_s - (ring.now[0].written - now.held) / ring.sample_rate
            append_silence(ring, round(min(max(gap_s, 0.0), RING_S) * ring.sample_rate))
            note_break(output.clock, True)
    most = scratch.size // channels
    block = block_at(scratch.ctypes.data, most, channels)
    while padding + pending:
        frames = min(padding if padding else pending, most)
        take(output, block[:frames], 0 if padding else frames)
        finish_block(graph, number, block[:frames])
        _write(port.stream, block.ctypes.data, 4 * channels * frames, 0, 0, 0)
        now.held += frames
        padding, pending = (padding - frames, pending) if padding else (0, pending - frames)


@kernel
def _flows(port: Any) -> bool:
    """A stream that the server has moved might be in a loop, so no more sound goes through it."""
    return port.stream != 0 and not port.interruptions


@kernel
def _pause_or_resume(port: Any, output: Playback, paused: bool) -> None:
    if port.paused != paused:
        operation = _cork(port.stream, paused, 0, 0)
        if operation:
            _forget(operation)
        port.paused, port.needs_filling = paused, True
        note_break(output.clock, False)


@kernel
def _move_audio(graph: AudioGraph, ports: Any, now: Any, scratch: Samples) -> None:
    """While `resting` the speaker is paused, and a sound on the reference ends the rest."""
    time_s, has_reference_come = system_time_s(), False
    if _flows(ports[REFERENCE]):
        has_reference_come, has_sound = _collect(ports[REFERENCE], graph.reference, time_s)
        if has_sound:
            now.resting, now.reference_sound_s = False, time_s
    if _flows(ports[SPEAKER]):
        _pause_or_resume(ports[SPEAKER], graph.speaker, now.resting)
        if now.resting:
            reader = graph.reference_bridge.reader
            reader.now[0].position += int(backlog_frames(reader))
        else:
            _note_progress(ports[SPEAKER], graph.speaker, time_s)
            if has_reference_come and graph.plays_reference:
                forward(graph.reference_bridge)
            _feed(graph, ports, SPEAKER, scratch, time_s)
    if _flows(ports[MIC]):
        _collect(ports[MIC], graph.mic, time_s)
        if _flows(ports[SEND]):
            _note_progress(ports[SEND], graph.send, time_s)
        process_microphone(graph)
        if _flows(ports[SEND]):
            _feed(graph, ports, SEND, scratch, time_s)


@entry_point
def serve(mainloop: int, lock: int, ports: Any, control: Scalars, scratch: Samples) -> None:
    """Runs until `stopping`. It holds `lock` except while it waits, and only then may others use libpulse."""
    now = control[0]
    acquire(lock)
    while not now.stopping and _prepare(mainloop, _LONGEST_WAIT_US) >= 0:
        release(lock)
        polled = _poll(mainloop)
        acquire(lock)
        if polled < 0 or _dispatch(mainloop) < 0:
            break
        if now.graph:
            _move_audio(read_graph(now.graph), ports, now, scratch)
    release(lock)
