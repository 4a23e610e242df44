"""One open PortAudio stream."""

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from echocanceller.devices.listing import SERVER_KINDS, Device
from echocanceller.devices.portaudio import library_lock, open_streams, sounddevice, stream_settings
from echocanceller.errors import RunError
from echocanceller.streams.buffers import Capture

BLOCK_S = 0.01
TAG_PROPERTY = "echocanceller.stream"
_FALLBACK_RATES = (48000, 44100, 16000)
_INVALID_SAMPLE_RATE = -9997

Buffer = TypeVar("Buffer", bound=Capture)
_numbers = itertools.count()


def period_s(buffer_ms: float) -> float:
    """The callback period. A wake-up costs more CPU than its work, so it is doubled if the buffer allows."""
    return 2 * BLOCK_S if buffer_ms >= 4000 * BLOCK_S else BLOCK_S


class Stream(Generic[Buffer]):
    """Opens a device at its own rate, or else a common one, and ties its callback to a buffer."""

    def __init__(
        self,
        device: Device,
        role: str,
        channels: int,
        buffer_ms: float,
        make_buffer: Callable[[int, int], Buffer],
        wake: Callable[[], None] | None = None,
    ) -> None:
        self.device = device
        self.tag = f"{os.getpid()}-{next(_numbers)}"
        """Tells this stream from others on the sound server."""
        self.error: Exception | None = None
        self._wake = wake
        with library_lock:
            self._stream = self._open(role, channels, buffer_ms)
            open_streams.add(self)
        self.buffer = make_buffer(round(self._stream.samplerate), channels)
        self.latency_s: float = self._stream.latency

    def start(self) -> None:
        try:
            self._stream.start()
        except sounddevice().PortAudioError as error:
            raise RunError(f"{self.device} would not start: {error.args[0]}.") from error

    def close(self) -> None:
        self._stream.close(ignore_errors=True)
        with library_lock:
            open_streams.discard(self)

    def _callback(self, block: Any, frames: int, timestamps: Any, status: Any) -> None:
        try:
            self.buffer.move(memoryview(block), time.perf_counter(), bool(status))
            if self._wake:
                self._wake()
        except Exception as error:
            # sounddevice would print it and end the stream, and no other thread would learn of it.
            self.error = error
            raise sounddevice().CallbackAbort from error

    def _open(self, role: str, channels: int, buffer_ms: float) -> Any:
        library, device = sounddevice(), self.device
        kind = library.RawInputStream if device.direction == "input" else library.RawOutputStream
        rates = list(dict.fromkeys((device.sample_rate, *_FALLBACK_RATES)))
        for rate in rates:
            try:
                with self._server_device_selected(role):
                    return kind(
                        samplerate=rate,
                        blocksize=round(rate * period_s(buffer_ms)),
                        device=device.portaudio_index,
                        channels=channels,
                        dtype="float32",
                        latency=buffer_ms / 1000,
                        callback=self._callback,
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
    def _server_device_selected(self, role: str) -> Iterator[None]:
        """PortAudio sees a sound server as one device. Environment variables select the real one."""
        settings = {
            f"PULSE_{SERVER_KINDS[self.device.direction].upper()}": self.device.server_name,
            "PULSE_PROP_OVERRIDE": f"application.name='echocanceller {role}' {TAG_PROPERTY}={self.tag}",
        }
        before = {name: os.environ.get(name) for name in settings if self.device.server_name}
        os.environ.update({name: settings[name] for name in before})
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value
