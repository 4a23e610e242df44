"""The one thread that serves all of a connection's streams on a sound server. It runs no Python.

Sound that is passed on goes to the server the moment it is there. The server's queue is then the only buffer
on its way, and we choose how full that is.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from echocanceller.engine.compiled.kernel import Scalars, entry_point, kernel
from echocanceller.streams.buffers import RING_S, Capture, Playback, pending_frames, take
from echocanceller.streams.clock import least_offset_s, note_break, tick
from echocanceller.streams.native.calls import (
    block_at,
    c_callback,
    c_function,
    system_time_s,
    two_words,
    word_at,
    words_at,
)
from echocanceller.streams.pump.circuit import (
    FAR,
    MIC,
    SENT,
    SPEAKER,
    Circuit,
    pass_microphone_on,
    read_circuit,
)
from echocanceller.streams.relay import carry, skip_to_newest
from echocanceller.streams.ring import Samples, append, append_silence

PORT = np.dtype(
    [
        (name, "i8")
        for name in (
            "underflows",
            "underflows_seen",
            "stream",
            "queue_bytes",
            "period_frames",
            "needs_filling",
        )
    ]
)
"""What the loop knows of a stream. `stream` is 0 for a role that the route lacks."""
_LONGEST_WAIT_US = 200_000

_prepare, _poll, _dispatch = (c_function(f"pa_mainloop_{step}") for step in ("prepare", "poll", "dispatch"))
_peek, _drop, _write = (c_function(f"pa_stream_{verb}") for verb in ("peek", "drop", "write"))
_writable_bytes = c_function("pa_stream_writable_size", types.int64)
_cork, _forget = c_function("pa_stream_cork", types.int64), c_function("pa_operation_unref")


def _count_underflow(_stream: int, counter: int) -> None:
    words_at(counter, 1)[0] += 1


@cache
def underflow_callback() -> int:
    return c_callback(_count_underflow, types.none(types.int64, types.int64))


@kernel
def _collect(port: Any, capture: Capture, now_s: float) -> tuple[bool, bool]:
    """Returns whether frames have come, and whether any of them was not digital silence."""
    ring, fragment, has_sound = capture.ring, two_words(), False
    channels, before = ring.samples.shape[1], ring.now[0].written
    while port.stream and _peek(port.stream, fragment, fragment + 8) == 0 and word_at(fragment + 8):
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
def _rest_or_resume(circuit: Circuit, ports: Any, resting: bool) -> None:
    for role in (MIC, SPEAKER, SENT):
        if ports[role].stream:
            operation = _cork(ports[role].stream, resting, 0, 0)
            if operation:
                _forget(operation)
            ports[role].needs_filling = True
    note_break(circuit.mic.clock, False)
    note_break(circuit.speaker.clock, False)
    note_break(circuit.sent.clock, False)


@entry_point
def serve(mainloop: int, address: int, ports: Any, control: Scalars, scratch: Samples) -> None:
    """Runs until `stopping`. While `resting`, only the far input runs, and a sound on it ends the rest."""
    circuit, now, is_resting = read_circuit(address), control[0], False
    while _prepare(mainloop, _LONGEST_WAIT_US) >= 0 and _poll(mainloop) >= 0 and _dispatch(mainloop) >= 0:
        if now.stopping:
            return
        now_s = system_time_s()
        far_has_come, far_sounds = _collect(ports[FAR], circuit.far, now_s)
        if far_sounds:
            now.resting, now.far_sound_s = False, now_s
        if now.resting != is_resting:
            is_resting = not is_resting
            _rest_or_resume(circuit, ports, is_resting)
        _collect(ports[MIC], circuit.mic, now_s)
        if is_resting:
            skip_to_newest(circuit.far_relay)
            continue
        if circuit.has_speaker:
            _note_progress(ports[SPEAKER], circuit.speaker, now_s)
            if far_has_come:
                carry(circuit.far_relay)
            _feed(ports[SPEAKER], circuit.speaker, circuit.has_far, scratch, now_s)
        if circuit.has_sent:
            _note_progress(ports[SENT], circuit.sent, now_s)
        pass_microphone_on(circuit)
        if circuit.has_sent:
            _feed(ports[SENT], circuit.sent, True, scratch, now_s)
