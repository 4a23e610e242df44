"""Loads PortAudio when it is first needed, so that everything offline works without it."""

import atexit
import contextlib
import ctypes
import sys
import threading
from collections.abc import Iterator
from typing import Any

from echocanceller.errors import RunError

library_lock = threading.RLock()
"""PortAudio is not thread-safe: hold this to open a stream, and to add it to `open_streams`."""
open_streams: set[object] = set()
_IGNORE_MESSAGE = ctypes.CFUNCTYPE(None)(lambda: None)
_alsa_silencers: list[object] = []
_PERMISSION_ADVICE = {
    "darwin": (
        "Allow your terminal under System Settings > Privacy & Security > Microphone, then restart the "
        "terminal."
    ),
    "win32": (
        'Switch on "Microphone access" and "Let desktop apps access your microphone" under Settings > '
        "Privacy & security > Microphone."
    ),
}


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
        if not sounddevice._initialized:  # `rescan` has stopped it.
            _start(sounddevice)
    return sounddevice


def _start(library: Any) -> None:
    """sounddevice's own `_initialize` hides ALSA's and JACK's messages by redirecting standard error.

    That would swallow what other threads write meanwhile, and on Windows make their writes to a console fail.
    """
    if jack := _linux_library("libjack.so.0"):
        jack.jack_set_error_function(_IGNORE_MESSAGE)
    try:
        with alsa_silenced():
            library._check(library._lib.Pa_Initialize(), "Error initializing PortAudio")
    except library.PortAudioError as error:
        raise _start_failure(error) from error
    library._initialized += 1


def _start_failure(error: Exception) -> RunError:
    """A PortAudio that was built for PulseAudio does not start at all without a server."""
    advice = " Start the sound server, PulseAudio or PipeWire." if sys.platform == "linux" else ""
    return RunError(f"PortAudio would not start ({error}).{advice} `demo` and `replay` work without it.")


def permission_advice(platform: str) -> str:
    """Where to allow the microphone, for a `sys.platform`. Empty for a system that has no such permission."""
    return _PERMISSION_ADVICE.get(platform, "")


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


def skip_shutdown() -> None:
    """For when a stream is stuck: as Python exits, PortAudio would wait for it or free what it uses."""
    atexit.unregister(sounddevice()._exit_handler)


@contextlib.contextmanager
def alsa_silenced() -> Iterator[None]:
    """Keep ALSA from printing over the screen at each dropout; they are counted anyway. It may be nested."""
    alsa = _linux_library("libasound.so.2")
    if alsa is None:
        yield
        return
    _alsa_silencers.append(alsa)
    alsa.snd_lib_error_set_handler(_IGNORE_MESSAGE)
    try:
        yield
    finally:
        _alsa_silencers.remove(alsa)
        if not _alsa_silencers:
            alsa.snd_lib_error_set_handler(None)


def _linux_library(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(name) if sys.platform == "linux" else None
    except OSError:
        return None
