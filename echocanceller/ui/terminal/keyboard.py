"""Single key presses from the terminal, without waiting for Enter."""

import contextlib
import os
import re
import select
import sys
import time
from collections.abc import Callable, Iterator

ReadKeys = Callable[[float], str]
"""Waits at most that many seconds, and returns the keys pressed."""

_ESCAPE_SEQUENCE = re.compile(r"\x1b(\[[0-9;]*|O)?.?", re.DOTALL)  # An arrow key ends in a letter.


@contextlib.contextmanager
def keyboard() -> Iterator[ReadKeys | None]:
    """None unless standard input is a terminal that this process may read. Restores the terminal."""
    if sys.stdin is None or not sys.stdin.isatty():
        yield None
    elif sys.platform == "win32":
        import msvcrt

        def read_console(timeout_s: float) -> str:
            time.sleep(timeout_s)
            typed = ""
            while msvcrt.kbhit():
                typed += msvcrt.getwch()
            return re.sub("[\x00\xe0].?", "", typed)  # A special key comes as two characters.

        yield read_console
    elif not _in_foreground():
        yield None
    else:
        import termios

        # Lists of the input, output, control and local flags, two speeds, and the special characters.
        before, raw = termios.tcgetattr(0), termios.tcgetattr(0)
        raw[0] &= ~termios.IXON  # Ctrl-S would freeze the screen.
        raw[3] &= ~(termios.ICANON | termios.ECHO)
        raw[6][termios.VMIN], raw[6][termios.VTIME] = 1, 0
        raw[6][termios.VSUSP] = os.fpathconf(0, "PC_VDISABLE")  # Ctrl-Z would freeze the call.
        termios.tcsetattr(0, termios.TCSANOW, raw)
        try:
            yield _read_terminal
        finally:
            with contextlib.suppress(termios.error):  # The window may have been closed.
                termios.tcsetattr(0, termios.TCSAFLUSH, before)


def _in_foreground() -> bool:
    """A background job that touches its terminal is stopped."""
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return True  # Not the controlling terminal, so job control does not apply.


def _read_terminal(timeout_s: float) -> str:
    if not select.select([0], [], [], timeout_s)[0]:
        return ""
    typed = b""
    with contextlib.suppress(OSError):
        typed = os.read(0, 64)
    if not typed:
        time.sleep(timeout_s)  # A terminal that has gone is always ready.
    return _ESCAPE_SEQUENCE.sub("", typed.decode(errors="ignore"))
