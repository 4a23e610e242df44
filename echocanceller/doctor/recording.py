"""Plays the test signal, and records it through the same streams that `live` uses."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.audio.graph.processor import create_pump
from echocanceller.audio.graph.tap import Tap
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.routing.route import Route
from echocanceller.doctor.sweep import probe
from echocanceller.errors import RunError
from echocanceller.jit.locks import Lock
from echocanceller.live.device_manager import Link
from echocanceller.live.graph_controller import compile_streams

_TICK_S = 0.05
_RETRY_BUFFERS_MS = (40, 80, 160)


class SweepRecording(NamedTuple):
    mic: np.ndarray
    played: np.ndarray
    has_dropouts: bool
    raw_mode_refused: bool
    buffer_ms: float


class _DropoutError(RunError):
    """PortAudio's streams have lost audio and been closed, as they are when their buffers are too small."""


def record_probe(route: Route, sample_rate: int) -> SweepRecording:
    """If the devices' buffers prove too small, the test starts again with larger ones."""
    compile_streams(route)
    for larger_ms in _RETRY_BUFFERS_MS:
        if larger_ms > route.buffer_ms:
            try:
                return _record(route, sample_rate)
            except _DropoutError:
                route = replace(route, buffer_ms=larger_ms)
    return _record(route, sample_rate)


def _record(route: Route, sample_rate: int) -> SweepRecording:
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
        driver = connection.driver if connection else None
        has_dropouts = connection is not None and connection.mishaps + tap.overruns > mishaps
        if frames < len(signal):
            kind = _DropoutError if has_dropouts and isinstance(driver, PortAudioDriver) else RunError
            cause = "Audio keeps dropping out." if has_dropouts else "A device was lost."
            raise kind(f"The test was cut short. {link.problem or link.error or cause}")
    mic, played = (np.concatenate(blocks) for blocks in zip(*pairs, strict=True))
    raw_mode_refused = isinstance(driver, PortAudioDriver) and driver.raw_mode_refused
    return SweepRecording(np.nan_to_num(mic), played[:, 0], has_dropouts, raw_mode_refused, route.buffer_ms)
