"""The functions that PortAudio calls. They are compiled, and so never wait for Python."""

import ctypes
from collections.abc import Callable
from functools import cache

from numba import types

from echocanceller.audio.buffers.clock_bridge import forward
from echocanceller.audio.buffers.device_buffers import record, take_when_asked
from echocanceller.audio.graph.graph import finish_block, process_microphone, read_graph
from echocanceller.audio.priority import thread_id
from echocanceller.audio.stream import MIC, REFERENCE, SPEAKER
from echocanceller.jit.calls import block_at, c_callback, system_time_s, words_at
from echocanceller.jit.kernel import kernel

WORDS = 5
GRAPH, PORT, THREAD, STOP_WANTED, RUNNING = range(WORDS)
"""The 64-bit words of a stream's user data. `GRAPH` is an address, and `THREAD` is the one that calls."""
_XRUN_FLAGS = 0xF  # paInputUnderflow, paInputOverflow, paOutputUnderflow and paOutputOverflow.
_CONTINUE, _ABORT = 0, 2  # paContinue and paAbort.


@kernel
def move_block(graph_address: int, port: int, address: int, frames: int, time_s: float, glitch: bool) -> None:
    graph = read_graph(graph_address)
    if port in (MIC, REFERENCE):
        capture = graph.mic if port == MIC else graph.reference
        record(capture, block_at(address, frames, capture.ring.samples.shape[1]), time_s, glitch)
        if port == REFERENCE and graph.plays_reference:
            forward(graph.reference_bridge)
        else:
            process_microphone(graph)
    else:
        output = graph.speaker if port == SPEAKER else graph.send
        block = block_at(address, frames, output.ring.samples.shape[1])
        take_when_asked(output, block, time_s, glitch)
        finish_block(graph, port, block)


def _on_block(recorded: int, to_play: int, frames: int, _times: int, status: int, user_data: int) -> int:
    words = words_at(user_data, WORDS)
    words[RUNNING] = 1
    if words[STOP_WANTED]:
        return _ABORT
    if not words[THREAD]:
        words[THREAD] = thread_id()
    if recorded or to_play:
        glitch = status & _XRUN_FLAGS != 0
        move_block(words[GRAPH], words[PORT], recorded or to_play, frames, system_time_s(), glitch)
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
