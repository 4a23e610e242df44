"""What only PipeWire's own tools tell, where it stands in for PulseAudio."""

import contextlib
import re
import subprocess

from echocanceller.audio.pulse import pactl
from echocanceller.errors import RunError


def is_the_server() -> bool:
    """Whether its tools and `pactl` reach the same server."""
    info = pactl.pactl("info")
    return "PipeWire" in info and "Is Local: yes" in info


def run_tool(*command: str) -> str:
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
            encoding="utf-8",
            errors="replace",
            timeout=pactl.TIMEOUT_S,
            start_new_session=True,  # Ctrl-C must not cut the restoring of a default short.
        ).stdout
    except (OSError, subprocess.SubprocessError) as error:
        raise RunError(f"`{command[0]}` failed: {error}") from error


def links() -> frozenset[tuple[str, str]]:
    """Pairs of nodes, by number, of which the first feeds the second. Effects programs wire up their own."""
    listed = []
    with contextlib.suppress(RunError):
        listed = run_tool("pw-cli", "ls", "Link").split("\tid ")[1:] if is_the_server() else []
    ends = (dict(re.findall(r'link\.(output|input)\.node = "(\d+)"', link)) for link in listed)
    return frozenset((end["output"], end["input"]) for end in ends if len(end) == 2)
