"""Messages on standard error. Names of files and devices pass through here, so nothing is markup."""

import os
import sys
from typing import Literal

_ANSI_COLOURS = {"error": "1;31", "warning": "1;33", "note": "36"}  # Bold red, bold yellow and cyan.


def plain(text: object) -> str:
    """Text that is safe to show: control characters and undecodable bytes appear as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def say(message: str, kind: Literal["error", "warning", "note"] | None = None) -> None:
    label = f"{kind}: " if kind else ""
    if kind and sys.stderr.isatty() and os.name == "posix" and not os.environ.get("NO_COLOR"):
        label = f"\x1b[{_ANSI_COLOURS[kind]}m{kind}:\x1b[0m "
    print(label + plain(message), file=sys.stderr, flush=True)
