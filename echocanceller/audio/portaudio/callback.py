"""The functions that PortAudio calls. They are compiled, and so never wait for Python."""

import ctypes
from collections.abc import Callable
from functools import cache

from numba import types

from echocanceller.audio.buffers.clock_bridge import carry
from echocanceller.audio.buffers.device_buffers import play, record
from echocanceller.audio.graph.graph import FAR, MIC, SPEAKER, pass_microphone_on, read_circuit
from echocanceller.audio.priority import thread_id
from echocanceller.jit.calls import block_at, c_callback, system_time_s, words_at
from echocanceller.jit.kernel import kernel

WORDS = 5
CIRCUIT, ROLE, THREAD, STOP_WANTED, RUNNING = range(WORDS)
"""The 64-bit words of a stream's user data. `CIRCUIT` is an address, and `THREAD` is the one that calls."""
_XRUN_FLAGS = 0xF
_CONTINUE, _ABORT = 0, 2


@kernel
def move_block(address: int, role: int, block: int, frames: int, now_s: float, glitch: bool) -> None:
    circuit = read_circuit(address)
    if role in (MIC, FAR):
        capture = circuit.mic if role == MIC else circuit.far
        record(
            capture,
            block_at(block, frames, capture.ring.samples.shape[1]),
            now_s,
            glitch,
        )
        if role == FAR and circuit.has_speaker:
            carry(circuit.far_relay)
        else:
            pass_microphone_on(circuit)
    else:
        output = circuit.speaker if role == SPEAKER else circuit.sent
        play(output, block_at(block, frames, output.ring.samples.shape[1]), now_s, glitch)


def _on_block(recorded: int, to_play: int, frames: int, _times: int, status: int, user_data: int) -> int:
    words = words_at(user_data, WORDS)
    words[RUNNING] = 1
    if words[STOP_WANTED]:
        return _ABORT
    if not words[THREAD]:
        words[THREAD] = thread_id()
    if recorded or to_play:
        glitch = status & _XRUN_FLAGS != 0
        move_block(words[CIRCUIT], words[ROLE], recorded or to_play, frames, system_time_s(), glitch)
    return _CONTINUE


def _on_finished(user_data: int) -> None:
    words_at(user_data, WORDS)[RUNNING] = 0


@cache
def finished_callback_address() -> int:
    return c_callback(_on_finished, types.none(types.int64))


@cache
def callback_address() -> int:
    # The frames and the status are C's unsigned long, which has 32 bits on Windows. They need no more.
    address, small = types.int64, types.int32
    return c_callback(_on_block, small(address, address, small, address, small, address))


def python_callback() -> Callable[[int, int, int, int, int, int], int]:
    """The same function, for a stream that calls back into Python. It runs without the GIL."""
    address, small = ctypes.c_int64, ctypes.c_int32
    return ctypes.CFUNCTYPE(small, address, address, small, address, small, address)(callback_address())
