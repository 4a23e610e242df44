"""Plays the test signal, and records it through the same streams that `live` uses."""

import time

import numpy as np

from echocanceller.devices.routing import Route
from echocanceller.doctor.sweep import probe
from echocanceller.errors import RunError
from echocanceller.streams.connection import compile_streams
from echocanceller.streams.link import Link
from echocanceller.streams.native.locks import Lock
from echocanceller.streams.play_queue import PlayQueue
from echocanceller.streams.pump.pump import create_pump
from echocanceller.streams.pump.tap import Tap

_TICK_S = 0.05


def record_probe(route: Route, sample_rate: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The microphone, what was played meanwhile, and whether any audio was lost on the way."""
    compile_streams(route)
    signal, to_play = probe(sample_rate), PlayQueue(1)
    to_play.put(signal[:, None], sample_rate)
    pairs, frames = [], 0
    pump = create_pump(sample_rate, 1, Lock().address)
    tap = Tap(pump)
    with Link(route, pump) as link:
        connection = link.connection
        mishaps = connection.mishaps if connection else 0
        while connection and connection is link.connection and frames < len(signal):
            connection.steer()
            connection.feed(to_play)
            while stretch := tap.read():
                pairs.append((stretch.mic, stretch.reference))
                frames += len(stretch.mic)
            time.sleep(_TICK_S)
        if not connection or frames < len(signal):
            raise RunError(f"The test was cut short. {link.problem or link.error or 'A device was lost.'}")
    mic, played = (np.concatenate(blocks) for blocks in zip(*pairs, strict=True))
    return np.nan_to_num(mic), played[:, 0], connection.mishaps + tap.overruns > mishaps
