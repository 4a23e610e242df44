"""A sound server's devices, streams and defaults, at about one moment."""

from typing import NamedTuple

from echocanceller.audio.pulse import pactl, pipewire

Entries = dict[pactl.Kind, list[pactl.Entry]]


class Snapshot(NamedTuple):
    streams: Entries
    defaults: dict[pactl.Kind, str]
    devices: Entries
    links: frozenset[tuple[str, str]] = frozenset()
    """PipeWire's, between the nodes that devices name as their "object.id"."""

    def device_of(self, kind: pactl.Kind, stream: pactl.Entry) -> str | None:
        """The name of the device that a stream plays on or records."""
        index = stream.get(kind.capitalize())
        return next((device["Name"] for device in self.devices[kind] if device["index"] == index), None)


def take_snapshot() -> Snapshot:
    """Effects are read before their causes: if a stream has moved, a lost device or new default shows why."""
    streams = {kind: pactl.entries(f"{name}s") for kind, name in pactl.STREAM_KINDS.items()}
    defaults = pactl.defaults()
    devices = {kind: pactl.entries(f"{kind}s") for kind in defaults}
    has_nodes = any("object.id" in sink for sink in devices["sink"])
    return Snapshot(streams, defaults, devices, pipewire.links() if has_nodes else frozenset())
