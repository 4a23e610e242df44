"""Talks to PulseAudio, or to PipeWire's stand-in for it, through `pactl` and PipeWire's own tools."""

import os
import re
import subprocess
from typing import Literal, NamedTuple

from echocanceller.errors import RunError

Kind = Literal["sink", "source"]
Entry = dict[str, str]
"""One object's fields and properties, with its number under "index" and each port under "port NAME"."""

STREAM_KINDS: dict[Kind, str] = {"sink": "sink-input", "source": "source-output"}
_TIMEOUT_S = 3  # A server that is well answers within milliseconds.


class ServerInfo(NamedTuple):
    defaults: dict[Kind, str]
    is_pipewire: bool
    """True only if it runs on this machine, where PipeWire's own tools reach it too."""


def english_environment() -> dict[str, str]:
    """An environment in which `pactl` speaks English."""
    return os.environ | {"LC_ALL": "C.UTF-8", "LANGUAGE": "C"}


def run_tool(*command: str) -> str:
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_TIMEOUT_S,
            env=english_environment(),
            start_new_session=True,  # Ctrl-C must not cut short the removal of a device.
        )
    except FileNotFoundError as error:
        package = "pulseaudio-utils" if command[0] == "pactl" else "pipewire-bin"
        raise RunError(
            f"`{command[0]}` is not installed (on Debian or Ubuntu it is in {package})."
        ) from error
    except subprocess.TimeoutExpired as error:
        raise RunError("The sound server does not answer.") from error
    if result.returncode:
        reason = (result.stderr.strip().splitlines() or ["no reason given"])[0]
        if reason.startswith("Connection failure"):
            raise RunError("The sound server is not running.")
        raise RunError(f"`{' '.join(command[:3])}` failed: {reason}.")
    return result.stdout


def pactl(*arguments: str) -> str:
    return run_tool("pactl", *arguments)


def entries(what: str) -> list[Entry]:
    """The server's sinks, sources, sink-inputs, source-outputs or modules."""
    found: list[Entry] = []
    for line in pactl("list", what).splitlines():
        if heading := re.fullmatch(r"\S.* #(\d+)", line):
            found.append({"index": heading[1]})
        elif found and (field := re.fullmatch(r'\t([^\t:]+): (.*)|\t\t(\S+) = "(.*)"', line)):
            found[-1].setdefault(field[1] or field[3], field[2] or field[4] or "")
        elif found and (port := re.fullmatch(r"\t\t(\S.*?): (.*\(.*priority: .*\))", line)):
            found[-1][f"port {port[1]}"] = port[2]
    return found


def info() -> ServerInfo:
    fields = dict(line.partition(": ")[::2] for line in pactl("info").splitlines())
    return ServerInfo(
        {"sink": fields.get("Default Sink", ""), "source": fields.get("Default Source", "")},
        "PipeWire" in fields.get("Server Name", "") and fields.get("Is Local") == "yes",
    )
