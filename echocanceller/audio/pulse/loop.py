"""The one thread that serves all of a connection's streams on a sound server. It runs no Python.

Sound that is passed on goes to the server the moment it is there. The server's queue is then the only buffer
on its way, and we choose how full that is.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from echocanceller.audio.buffers.clock import least_offset_s, note_break, tick
from echocanceller.audio.buffers.clock_bridge import carry, skip_to_newest
from echocanceller.audio.buffers.device_buffers import RING_S, Capture, Playback, pending_frames, take
from echocanceller.audio.buffers.ring import Samples, append, append_silence
from echocanceller.audio.graph.graph import (
    FAR,
    MIC,
    SENT,
    SPEAKER,
    Circuit,
    pass_microphone_on,
    read_circuit,
)
from echocanceller.jit.calls import (
    block_at,
    c_callback,
    c_function,
    system_time_s,
    two_words,
    word_at,
    words_at,
)
from echocanceller.jit.kernel import Scalars, entry_point, kernel
from echocanceller.jit.locks import acquire, release

PORT = np.dtype(
    [
        (name, "i8")
        for name in (
            "underflows",
            "underflows_seen",
            "interruptions",
            "paused",
            "stream",
            "queue_bytes",
            "period_frames",
            "needs_filling",
        )
    ]
)
"""What the loop knows of a stream. `stream` is 0 for a role that has none, and `interruptions` counts the
times that the server has moved or ended it."""
_LONGEST_WAIT_US = 200_000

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
def _collect(port: Any, capture: Capture, now_s: float) -> tuple[bool, bool]:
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
    tick(capture.clock, now_s, ring.now[0].written / ring.sample_rate)
    return True, has_sound


@kernel
def _note_progress(port: Any, output: Playback, now_s: float) -> None:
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
        tick(output.clock, now_s, (output.ring.now[0].written - held) / output.ring.sample_rate)
        now.low_water = min(now.low_water, held)
    now.held = held


@kernel
def _feed(port: Any, output: Playback, is_relayed: bool, scratch: Samples, now_s: float) -> None:
    """A relayed output is sent all that is pending. Any other is kept at its level, with silence."""
    now, ring, channels = output.now[0], output.ring, output.ring.samples.shape[1]
    sound = pending_frames(output)
    if is_relayed:
        silence = max(now.prefill - now.held - sound, 0) if port.needs_filling and sound else 0
    else:
        room = now.prefill + port.period_frames - now.held
        room = room if 2 * room >= port.period_frames else 0
        sound, silence = min(sound, room), max(room - sound, 0)
    if not sound + silence:
        return
    if port.needs_filling:
        port.needs_filling = False
        offset_s = least_offset_s(output.clock.ticks, output.clock.now, -math.inf, 0.0)
        if offset_s < math.inf:
            # The device played silence while the queue was empty, and so must the reference.
            gap_s = now_s - offset_s - (ring.now[0].written - now.held) / ring.sample_rate
            append_silence(ring, round(min(max(gap_s, 0.0), RING_S) * ring.sample_rate))
            note_break(output.clock, True)
    most = scratch.size // channels
    block = block_at(scratch.ctypes.data, most, channels)
    while sound + silence:
        # A relay's silence goes before its sound, which more will follow. A queue's sound may be its last.
        is_silence = silence > 0 if is_relayed else sound == 0
        frames = min(silence if is_silence else sound, most)
        take(output, block[:frames], 0 if is_silence else frames)
        _write(port.stream, block.ctypes.data, 4 * channels * frames, 0, 0, 0)
        now.held += frames
        silence, sound = (silence - frames, sound) if is_silence else (silence, sound - frames)
        sound = min(sound, pending_frames(output))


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
def _move_audio(circuit: Circuit, ports: Any, now: Any, scratch: Samples) -> None:
    """While `resting` the speaker is paused, and a sound on the far input ends the rest."""
    now_s, far_has_come = system_time_s(), False
    if _flows(ports[FAR]):
        far_has_come, far_sounds = _collect(ports[FAR], circuit.far, now_s)
        if far_sounds:
            now.resting, now.far_sound_s = False, now_s
    if _flows(ports[SPEAKER]):
        _pause_or_resume(ports[SPEAKER], circuit.speaker, now.resting)
        if now.resting:
            skip_to_newest(circuit.far_relay)
        else:
            _note_progress(ports[SPEAKER], circuit.speaker, now_s)
            if far_has_come:
                carry(circuit.far_relay)
            _feed(ports[SPEAKER], circuit.speaker, circuit.has_far, scratch, now_s)
    if _flows(ports[MIC]):
        _collect(ports[MIC], circuit.mic, now_s)
        if _flows(ports[SENT]):
            _note_progress(ports[SENT], circuit.sent, now_s)
        pass_microphone_on(circuit)
        if _flows(ports[SENT]):
            _feed(ports[SENT], circuit.sent, True, scratch, now_s)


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
        if now.circuit:
            _move_audio(read_circuit(now.circuit), ports, now, scratch)
    release(lock)
