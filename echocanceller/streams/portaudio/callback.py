"""The function that PortAudio calls for each block. It is compiled, and so never waits for Python."""

from functools import cache

from numba import types

from echocanceller.engine.compiled.kernel import entry_point, kernel
from echocanceller.streams.buffers import play, record
from echocanceller.streams.native.calls import block_at, c_callback, system_time_s, words_at
from echocanceller.streams.native.priority import thread_id
from echocanceller.streams.pump.circuit import FAR, MIC, SPEAKER, pass_microphone_on, read_circuit
from echocanceller.streams.relay import carry

CIRCUIT, ROLE, THREAD = range(3)
"""The 64-bit words of a stream's user data: its circuit's address, its role, and the thread that calls."""
_XRUN_FLAGS = 0xF
_CONTINUE = 0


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


@entry_point
def move_block_now(address: int, role: int, block: int, frames: int, glitch: bool) -> None:
    """For a stream that calls back into Python."""
    move_block(address, role, block, frames, system_time_s(), glitch)


def _on_block(recorded: int, to_play: int, frames: int, _times: int, status: int, user_data: int) -> int:
    words = words_at(user_data, 3)
    if not words[THREAD]:
        words[THREAD] = thread_id()
    if recorded or to_play:
        glitch = status & _XRUN_FLAGS != 0
        move_block(words[CIRCUIT], words[ROLE], recorded or to_play, frames, system_time_s(), glitch)
    return _CONTINUE


@cache
def callback_address() -> int:
    # The frames and the status are C's unsigned long, which has 32 bits on Windows. They need no more.
    address, small = types.int64, types.int32
    return c_callback(_on_block, small(address, address, small, address, small, address))
