"""A sound server's devices, streams and defaults, at about one moment."""

import contextlib
import itertools
import re
import secrets
from typing import NamedTuple

from echocanceller.audio.pulse import pactl
from echocanceller.errors import RunError

Entries = dict[pactl.Kind, list[pactl.Entry]]

TAG_PROPERTY = "echocanceller.stream"
"""Tells each of our streams from all others on the server."""
LINK_GROUP = "node.link-group"
"""PipeWire gives the same value to all the devices and streams that make up one filter."""
# Every tag of this process starts with it. A process id would not do, since containers repeat them.
_OWN_TAGS = f"{secrets.token_hex(6)}-"
_tag_numbers = itertools.count()


class Snapshot(NamedTuple):
    streams: Entries
    defaults: dict[pactl.Kind, str]
    devices: Entries
    is_pipewire: bool = False
    links: frozenset[tuple[str, str]] = frozenset()
    """PipeWire's: pairs of nodes, by "object.id", of which the first feeds the second."""

    def device_of(self, kind: pactl.Kind, stream: pactl.Entry) -> str | None:
        """The name of the device that a stream plays on or records."""
        index = stream.get(kind.capitalize())
        return next((device["Name"] for device in self.devices[kind] if device["index"] == index), None)


def take_snapshot() -> Snapshot:
    """Effects are read before their causes: if a stream has moved, a lost device or new default shows why."""
    streams = {kind: pactl.entries(f"{name}s") for kind, name in pactl.STREAM_KINDS.items()}
    defaults, is_pipewire = pactl.info()
    devices = {kind: pactl.entries(f"{kind}s") for kind in defaults}
    return Snapshot(streams, defaults, devices, is_pipewire, _links() if is_pipewire else frozenset())


def _links() -> frozenset[tuple[str, str]]:
    """Effects programs wire up their own nodes, which `pactl` does not show."""
    listed = []
    with contextlib.suppress(RunError):
        listed = pactl.run_tool("pw-cli", "ls", "Link").split("\tid ")[1:]
    ends = (dict(re.findall(r'link\.(output|input)\.node = "(\d+)"', link)) for link in listed)
    return frozenset((end["output"], end["input"]) for end in ends if len(end) == 2)


def new_tag() -> str:
    return f"{_OWN_TAGS}{next(_tag_numbers)}"


def is_own(stream: pactl.Entry) -> bool:
    """False for the stream of another canceller, which is a program like any other."""
    return stream.get(TAG_PROPERTY, "").startswith(_OWN_TAGS)


def filter_of(stream: pactl.Entry) -> str | None:
    """Names the remap, filter or loopback that a stream is part of. None for a program's stream."""
    # A program's streams have an owner too: the module that it connected through.
    return stream.get(LINK_GROUP) or (stream.get("Owner Module") if stream.get("Client") == "n/a" else None)
