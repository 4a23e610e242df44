"""Loads PortAudio when it is first needed, so that everything offline works without it."""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Iterator
from typing import Any

from echocanceller.devices.device import Device
from echocanceller.devices.windows import WASAPI
from echocanceller.errors import RunError

library_lock = threading.RLock()
"""PortAudio is not thread-safe: hold this to open a stream, and to change `open_streams`."""
open_streams: set[object] = set()


def sounddevice() -> Any:
    try:
        import sounddevice
    except OSError as error:
        raise RunError(
            f"Live audio needs the PortAudio library ({error}). Install it: `sudo apt install libportaudio2` "
            "on Debian or Ubuntu, `sudo dnf install portaudio` on Fedora. "
            "`demo` and `replay` work without it."
        ) from error
    except Exception as error:
        # The import starts PortAudio. When that fails, the error's class cannot be imported either.
        if type(error).__name__ != "PortAudioError":
            raise
        raise _start_failure(error) from error
    with library_lock:
        if not sounddevice._initialized:  # A restart has failed, in `rescan`.
            try:
                sounddevice._initialize()
            except sounddevice.PortAudioError as error:
                raise _start_failure(error) from error
    return sounddevice


def _start_failure(error: Exception) -> RunError:
    """A PortAudio that was built for PulseAudio does not start at all without a server."""
    advice = " Start the sound server, PulseAudio or PipeWire." if sys.platform == "linux" else ""
    return RunError(f"PortAudio would not start ({error}).{advice} `demo` and `replay` work without it.")


def stream_settings(device: Device) -> Any:
    """The `extra_settings` to open a device with."""
    # Shared with other programs, WASAPI takes only its mixer's own rate and channels unless told to convert.
    return sounddevice().WasapiSettings(auto_convert=True) if device.api == WASAPI else None


def prepare_thread() -> None:
    """Windows' WASAPI opens streams only on a thread that has started COM, which PortAudio leaves to us."""
    if sys.platform == "win32":
        ctypes.windll.ole32.CoInitialize(None)


def rescan() -> None:
    """PortAudio lists devices only as it starts. A restart frees every stream, so none may be open."""
    library = sounddevice()
    with library_lock:
        if not open_streams:
            library._terminate()
            sounddevice()


@contextlib.contextmanager
def alsa_silenced() -> Iterator[None]:
    """Keep ALSA from printing over the screen at each dropout; they are counted anyway."""
    try:
        alsa = ctypes.CDLL("libasound.so.2") if sys.platform == "linux" else None
    except OSError:
        alsa = None
    if alsa is None:
        yield
        return
    ignore = ctypes.CFUNCTYPE(None)(lambda: None)
    alsa.snd_lib_error_set_handler(ignore)
    try:
        yield
    finally:
        alsa.snd_lib_error_set_handler(None)
