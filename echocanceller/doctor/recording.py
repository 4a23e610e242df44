"""Plays the test signal, and records it through the same streams that `live` uses."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.audio.graph.processor import ProcessedReader, create_processor
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.routing.route import Route
from echocanceller.doctor.sweep import probe
from echocanceller.errors import RunError
from echocanceller.jit.calls import read_system_time_s
from echocanceller.jit.locks import Lock
from echocanceller.live.device_manager import DeviceManager
from echocanceller.live.graph_controller import compile_streams

_TICK_S = 0.05
_RETRY_BUFFERS_MS = (40, 80, 160)


class SweepRecording(NamedTuple):
    mic: np.ndarray
    """Of shape (samples, channels)."""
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
    processor = create_processor(sample_rate, 1, Lock().address)
    processed = ProcessedReader(processor)
    processor.now["mic_channels"] = len(route.mic_columns(route.mic.channels))
    with DeviceManager(route, processor, to_play.mixer) as devices:
        graph = devices.graph
        losses = graph.losses if graph else 0
        while graph and graph is devices.graph and frames < len(signal):
            graph.steer(read_system_time_s())
            to_play.top_up()
            while block := processed.read():
                pairs.append((block.mic, block.reference))
                frames += len(block.mic)
            time.sleep(_TICK_S)
        driver = graph.opened.driver if graph else None
        has_dropouts = graph is not None and graph.losses + processed.overruns > losses
        if frames < len(signal):
            kind = _DropoutError if has_dropouts and isinstance(driver, PortAudioDriver) else RunError
            cause = "Audio keeps dropping out." if has_dropouts else "A device was lost."
            raise kind(f"The test was cut short. {devices.problem or devices.error or cause}")
    mic, played = (np.concatenate(blocks) for blocks in zip(*pairs, strict=True))
    raw_mode_refused = isinstance(driver, PortAudioDriver) and driver.raw_mode_refused
    return SweepRecording(np.nan_to_num(mic), played[:, 0], has_dropouts, raw_mode_refused, route.buffer_ms)
