"""Changes the server's default devices so that the change can be undone.

PipeWire tells the default in use from the one that the user chose, which may be none, or unplugged. `pactl`
reads the first and writes the second, so writing back what it read would pin a choice that was never made.
"""

import contextlib
import json
import re

from echocanceller.audio.pulse import pactl
from echocanceller.errors import RunError

NO_CHOICE = "@NONE@"
"""Also what `pactl` takes, from PipeWire 1.6 on, to forget a choice."""


def choices() -> dict[pactl.Kind, str]:
    """The devices that the user chose. Where the server does not tell, the defaults in use."""
    in_use, is_pipewire = pactl.info()
    stored = _metadata(is_pipewire)
    if stored is None:
        return in_use
    return {kind: stored.get(_choice_key(kind), NO_CHOICE) for kind in in_use}


def choose(kind: pactl.Kind, name: str) -> None:
    if _metadata(pactl.info().is_pipewire) is None:
        pactl.pactl(f"set-default-{kind}", name)
    elif name == NO_CHOICE:
        _pw_metadata("--delete", "0", _choice_key(kind))
    else:
        _pw_metadata("0", _choice_key(kind), json.dumps({"name": name}), "Spa:String:JSON")


def _choice_key(kind: pactl.Kind) -> str:
    return f"default.configured.audio.{kind}"


def _metadata(is_pipewire: bool) -> dict[str, str] | None:
    """The device that each key names. None unless the server is PipeWire."""
    if is_pipewire:
        with contextlib.suppress(RunError):
            return dict(re.findall(r"""key:'(\S+)' value:'\{\s*"name":\s*"([^"]+)\"""", _pw_metadata()))
    return None


def _pw_metadata(*arguments: str) -> str:
    return pactl.run_tool("pw-metadata", "--name", "default", *arguments)
