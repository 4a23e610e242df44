"""A connection's streams through PortAudio."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from echocanceller.devices.device import Device
from echocanceller.devices.portaudio import library_lock, open_streams, sounddevice, stream_settings
from echocanceller.devices.pulse.listing import SERVER_KINDS
from echocanceller.engine.compiled.handle import Handle
from echocanceller.errors import RunError
from echocanceller.streams.native.calls import kernel_address
from echocanceller.streams.portaudio.callback import CIRCUIT, ROLE, THREAD, callback_address, move_block_now
from echocanceller.streams.portaudio.loopback import Loopback
from echocanceller.streams.ring import Samples
from echocanceller.streams.stream import BLOCK_S, TAG_PROPERTY, Stream, new_tag

_FALLBACK_RATES = (48000, 44100, 16000)
_INVALID_SAMPLE_RATE = -9997


class PortAudioDriver:
    """Opens each device at its own rate, or else a common one. PortAudio gives each stream a thread."""

    error: Exception | None = None
    resting = False
    reference_lead_s = 0.0
    recorded_reference_lead_s = 0.04

    @staticmethod
    def compile() -> None:
        callback_address()

    def __init__(self, buffer_s: float) -> None:
        """`buffer_s` is the latency asked of each device. It is fixed for as long as the stream is open."""
        self._buffer_s = buffer_s
        self._opened: list[tuple[Device, Any]] = []
        self._loopback: Loopback | None = None
        self._user_data = np.zeros((4, 3), np.int64)

    def open(self, device: Device, role: int, name: str, channels: int) -> Stream:
        tag, words = new_tag(), self._user_data[role]
        words[ROLE] = role
        if device.loopback_of:
            kernel_address(move_block_now, 0, 0, 0, 0, False)  # Compiled now, and not on the audio thread.

            def deliver(block: Samples, glitch: bool) -> None:
                move_block_now(self._circuit.address, role, block.ctypes.data, len(block), glitch)

            self._loopback = loopback = Loopback(device, deliver)
            return Stream(device, tag, loopback.sample_rate, loopback.channels, BLOCK_S, BLOCK_S)
        with library_lock:
            opened = self._open(device, name, tag, channels, words.ctypes.data)
            self._opened.append((device, opened))
            open_streams.add(self)
        return Stream(device, tag, round(opened.samplerate), channels, BLOCK_S, opened.latency)

    def start(self, circuit: Handle) -> None:
        self._circuit = circuit
        self._user_data[:, CIRCUIT] = circuit.address
        if self._loopback:
            self._loopback.start()
        for device, opened in self._opened:
            try:
                opened.start()
            except sounddevice().PortAudioError as error:
                raise RunError(f"{device} would not start: {error.args[0]}.") from error

    @property
    def threads(self) -> list[int]:
        return [thread for thread in self._user_data[:, THREAD].tolist() if thread > 0]

    def rest(self, wanted: bool, quiet_since_s: float) -> None:
        """These streams run on: starting one again is too slow to catch the first sound."""

    def close(self) -> None:
        if self._loopback:
            self._loopback.close()
        for _, opened in self._opened:
            opened.close(ignore_errors=True)
        with library_lock:
            open_streams.discard(self)

    def _open(self, device: Device, name: str, tag: str, channels: int, user_data: int) -> Any:
        library = sounddevice()
        cast = library._ffi.cast
        least_s = library.query_devices()[device.portaudio_index][f"default_low_{device.direction}_latency"]
        rates = list(dict.fromkeys((device.sample_rate, *_FALLBACK_RATES)))
        for rate in rates:
            try:
                with _server_device_selected(device, name, tag):
                    # Only this base class takes a C function as the callback.
                    return library._StreamBase(
                        kind=device.direction,
                        samplerate=rate,
                        blocksize=round(rate * BLOCK_S),
                        device=device.portaudio_index,
                        channels=channels,
                        dtype="float32",
                        latency=max(self._buffer_s, least_s),
                        callback=cast("PaStreamCallback*", callback_address()),
                        userdata=cast("void*", user_data),
                        wrap_callback=None,
                        extra_settings=stream_settings(device),
                    )
            except library.PortAudioError as error:
                if _INVALID_SAMPLE_RATE not in error.args:
                    raise RunError(
                        f"Cannot open {device}: {error.args[0]}. Close any program that holds it, or choose "
                        "another from `echocanceller devices`."
                    ) from error
        raise RunError(
            f"{device} refused every sample rate tried ({', '.join(map(str, rates))} Hz). Set it to 48000 Hz "
            "in the system's sound settings, or choose another from `echocanceller devices`."
        )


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
