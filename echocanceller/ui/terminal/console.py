"""Standard output and error, made fit for our symbols and cursor moves on every system."""

import codecs
import ctypes
import io
import os
import sys
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from rich.console import Console

_ENABLE_ESCAPE_SEQUENCES = 0x0001 | 0x0004  # ENABLE_PROCESSED_OUTPUT and ENABLE_VIRTUAL_TERMINAL_PROCESSING


def accept_any_text() -> None:
    """No symbol or file name may end a command. Redirected output on Windows would be cp1252 or the like."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            keep = sys.platform != "win32" or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if keep else "utf-8", errors="backslashreplace")


def open_console(stream: TextIO) -> "Console":
    """Its `legacy_windows` says that the cursor cannot be moved.

    rich would judge that by standard output alone, even for standard error, and without asking for more.
    """
    from rich.console import Console

    if sys.platform != "win32" or not stream.isatty():
        return Console(file=stream, legacy_windows=False)
    import msvcrt

    kernel32 = ctypes.windll.kernel32
    handle, mode = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno())), ctypes.c_uint32()
    if not kernel32.GetConsoleMode(handle, ctypes.byref(mode)):  # NUL passes for a terminal too.
        return Console(file=stream, legacy_windows=False, force_terminal=False)
    if kernel32.SetConsoleMode(handle, mode.value | _ENABLE_ESCAPE_SEQUENCES):
        return Console(file=stream, legacy_windows=False, color_system="256")
    return Console(file=stream, legacy_windows=True)
