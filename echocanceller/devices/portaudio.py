"""Loads PortAudio when it is first needed, so that everything offline works without it."""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Iterator
from typing import Any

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
    return sounddevice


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
            library._initialize()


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
