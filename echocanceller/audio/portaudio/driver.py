"""Streams through PortAudio."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from echocanceller.audio.device import Device, Role
from echocanceller.audio.portaudio import callback
from echocanceller.audio.portaudio.callback import GRAPH, PORT, RUNNING, STOP_WANTED, THREAD, WORDS
from echocanceller.audio.portaudio.library import (
    library_lock,
    open_streams,
    permission_advice,
    skip_shutdown,
    sounddevice,
)
from echocanceller.audio.portaudio.loopback import Loopback
from echocanceller.audio.portaudio.opening import open_stream
from echocanceller.audio.portaudio.windows import ENHANCEMENTS_ADVICE, WASAPI
from echocanceller.audio.pulse.listing import SERVER_API, SERVER_KINDS
from echocanceller.audio.pulse.snapshot import TAG_PROPERTY, new_tag
from echocanceller.audio.stream import BLOCK_S, PORTS, STREAM_NAMES, Stream
from echocanceller.errors import RunError
from echocanceller.jit.handle import Handle

_STOP_TIMEOUT_S = 0.3  # For the streams to stop themselves.
_STOP_POLL_S = 0.005  # Half a block.
_CLOSE_TIMEOUT_S = 1.0  # On CoreAudio, closing sleeps for 0.1 s even when all is well.
_ALSA_BUFFER_RATIO = 5 / 4  # PortAudio's latency for ALSA leaves out one of the buffer's five periods.
_ZEROS_S = 2.0  # A microphone that starts with this much digital silence may lack the permission.


class PortAudioDriver:
    """Opens each device at its own rate, or else a common one. PortAudio gives each stream a thread."""

    error: Exception | None = None
    reference_lead_s = 0.0
    """See `PulseDriver`, which has the same interface."""
    recorded_reference_lead_s = 0.04

    @staticmethod
    def compile() -> None:
        callback.callback_address()
        callback.finished_callback_address()

    def __init__(self, buffer_s: float) -> None:
        """`buffer_s` is the latency asked of each device. It is fixed for as long as the stream is open."""
        self._buffer_s = buffer_s
        self._opened: list[tuple[Device, np.ndarray, Any]] = []
        self._loopback: Loopback | None = None
        self._user_data = np.zeros((len(PORTS), WORDS), np.int64)
        self._silent_mic: Stream | None = None
        """The microphone, until it has given anything but zeros."""
        self.raw_mode_refused = False
        """Whether Windows applies the driver's own processing to the microphone."""

    def open(self, device: Device, role: Role, channels: int, is_movable: bool = False) -> Stream:
        tag, words = new_tag(), self._user_data[PORTS[role]]
        words[PORT] = PORTS[role]
        if device.loopback_of:
            on_block = callback.python_callback()
            self._loopback = loopback = Loopback(
                device,
                self._buffer_s,
                lambda block: on_block(block.ctypes.data, 0, len(block), 0, 0, words.ctypes.data),
            )
            stream = Stream(
                device, tag, loopback.sample_rate, loopback.channels, loopback.block_s, loopback.block_s
            )
            stream.buffer.clock.infer_glitches(loopback.buffer_s - loopback.block_s)
            return stream
        with library_lock, _server_device_selected(device, STREAM_NAMES[role], tag):
            opened, raw_mode_refused = open_stream(device, channels, self._buffer_s, words.ctypes.data)
            self._opened.append((device, words, opened))
            open_streams.add(opened)
        stream = Stream(device, tag, round(opened.samplerate), channels, BLOCK_S, opened.latency)
        if device.direction == "output" and device.api in ("ALSA", SERVER_API):
            stream.latency_s *= _ALSA_BUFFER_RATIO
        if device.api == WASAPI:  # For which PortAudio reports no xruns. Its latency is its buffer's size.
            stream.buffer.clock.infer_glitches(opened.latency - BLOCK_S)
        if role == "mic":
            self._silent_mic, self.raw_mode_refused = stream, raw_mode_refused
        return stream

    def start(self, graph: Handle) -> None:
        self._graph = graph
        self._user_data[:, GRAPH] = graph.address
        if self._loopback:
            self._loopback.start()
        for device, words, opened in self._opened:
            words[RUNNING] = 1
            try:
                opened.start()
            except sounddevice().PortAudioError as error:
                words[RUNNING] = 0
                raise RunError(f"{device} would not start: {error.args[0]}.") from error

    @property
    def threads(self) -> list[int]:
        """The system's numbers for those that move audio, as far as they are known."""
        return [thread for thread in self._user_data[:, THREAD].tolist() if thread > 0]

    @property
    def advice(self) -> str:
        """What the user should change in the system's settings for the microphone, if anything."""
        if (allow := permission_advice(sys.platform)) and self._mic_gives_only_zeros():
            return f"The microphone gives only zeros: it is muted, or the permission is missing. {allow}"
        return f"Windows processes the microphone. {ENHANCEMENTS_ADVICE}" if self.raw_mode_refused else ""

    def _mic_gives_only_zeros(self) -> bool:
        if not (mic := self._silent_mic):
            return False
        ring = mic.buffer.ring
        written, frames = ring.written, round(_ZEROS_S * ring.sample_rate)
        if ring.read(max(written - frames, 0), written).any():
            self._silent_mic = None
            return False
        return bool(written >= frames)

    def close(self) -> None:
        """Always returns. A stream that will not close is left behind, and no rescan happens until it has."""
        # On CoreAudio, stopping a running stream from another thread can deadlock with its audio thread
        # (PortAudio's issue 1174). So each stream is left to stop itself first.
        self._user_data[:, STOP_WANTED] = 1
        for _ in range(round(_STOP_TIMEOUT_S / _STOP_POLL_S)):
            if not any(words[RUNNING] for _, words, _ in self._opened):
                break
            time.sleep(_STOP_POLL_S)
        streams = [*([self._loopback] if self._loopback else []), *(opened for *_, opened in self._opened)]
        self._loopback, self._opened = None, []
        for stream in streams:
            thread = threading.Thread(
                target=self._close, args=(stream,), name="echocanceller-closing", daemon=True
            )
            thread.start()
            thread.join(_CLOSE_TIMEOUT_S)
            if thread.is_alive():
                skip_shutdown()

    def _close(self, stream: Any) -> None:
        """A method, so that the user data lives for as long as the stream may still call back."""
        stream.close()
        open_streams.discard(stream)


@contextlib.contextmanager
def _server_device_selected(device: Device, name: str, tag: str) -> Iterator[None]:
    """PortAudio sees a sound server as one device. Environment variables select the real one."""
    settings = {
        f"PULSE_{SERVER_KINDS[device.direction].upper()}": device.server_name,
        "PULSE_PROP_OVERRIDE": f"application.name='echocanceller {name}' {TAG_PROPERTY}={tag}",
    }
    before = {key: os.environ.get(key) for key in settings if device.server_name}
    os.environ.update({key: settings[key] for key in before})
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                del os.environ[key]
            else:
                os.environ[key] = value
