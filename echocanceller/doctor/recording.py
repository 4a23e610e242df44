"""Plays the test signal, and records it through the same streams that `live` uses."""

import time

import numpy as np

from echocanceller.devices.routing import Route
from echocanceller.doctor.sweep import probe
from echocanceller.errors import RunError
from echocanceller.streams.connection import Connection
from echocanceller.streams.link import Link
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.resampling_reader import compile_reader
from echocanceller.streams.stream import BLOCK_S


def record_probe(route: Route, sample_rate: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The microphone, what was played meanwhile, and whether any audio was lost on the way."""
    compile_reader()
    signal, to_play = probe(sample_rate), PlayQueue(1)
    to_play.put(signal[:, None], sample_rate)
    pairs, frames = [], 0
    with Link(route, lambda route: Connection(route, sample_rate, 1, wake=None)) as link:
        connection = link.connection
        mishaps = connection.mishaps if connection else 0
        while connection and connection is link.connection and frames < len(signal):
            connection.pump(time.perf_counter(), to_play)
            while pair := connection.read():
                pairs.append(pair)
                frames += len(pair[0])
            time.sleep(BLOCK_S)
        if not connection or frames < len(signal):
            raise RunError(f"The test was cut short. {link.problem or link.error or 'A device was lost.'}")
    mic, played = (np.concatenate(blocks) for blocks in zip(*pairs, strict=True))
    return np.nan_to_num(mic), played[:, 0], connection.mishaps > mishaps
