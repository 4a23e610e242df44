"""The sound server's devices, and how it has wired them to each other."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator

from echocanceller.audio.device import Device, Direction
from echocanceller.audio.pulse import pactl
from echocanceller.audio.pulse.snapshot import LINK_GROUP, Snapshot, filter_of

SERVER_API = "PulseAudio"
SERVER_KINDS: dict[Direction, pactl.Kind] = {"input": "source", "output": "sink"}
# PulseAudio does not tell a device's priority. It adds one up from these properties, by these amounts.
_PULSEAUDIO_PRIORITIES = {
    "device.api": {"jack": 10000},
    "device.class": {"sound": 9000, "abstract": 1000, "filter": 1000},
    "device.form_factor": {"headphone": 900, "hifi": 600, "speaker": 500, "portable": 450},
    "device.bus": {"bluetooth": 50, "usb": 40, "pci": 30},
    "device.profile.name": {"analog": 9, "iec958": 7},
}


def server_devices(server: Snapshot, gateway: int, first_number: int) -> list[Device]:
    """PortAudio reaches them all through its device number `gateway`."""
    flows = _flows(server)
    for origin, target in _linked_devices(server):
        flows[origin].add(target)
    devices: list[Device] = []
    for direction, kind in SERVER_KINDS.items():
        for entry in server.devices[kind]:
            sample_spec = re.search(r"(\d+)ch (\d+)Hz", entry.get("Sample Specification", ""))
            volumes = set(re.findall(r"(\d+)%", entry.get("Volume", "")))
            on_card = entry.keys() >= {"alsa.card", "alsa.device"} and not entry["Name"].endswith(".monitor")
            devices.append(
                Device(
                    number=first_number + len(devices),
                    name=entry.get("Description") or entry["Name"],
                    direction=direction,
                    api=SERVER_API,
                    channels=int(sample_spec[1]) if sample_spec else 2,
                    sample_rate=int(sample_spec[2]) if sample_spec else 48000,
                    is_default=entry["Name"]
                    == (os.environ.get(f"PULSE_{kind.upper()}") or server.defaults[kind]),
                    portaudio_index=gateway,
                    server_name=entry["Name"],
                    server_index=entry["index"],
                    priority=_priority(entry, server.is_pipewire),
                    available="not available" not in entry.get(f"port {entry.get('Active Port')}", ""),
                    flows_into=tuple(sorted(flows[entry["Name"]])),
                    muted=entry.get("Mute") == "yes" or volumes == {"0"},
                    port=entry.get("Active Port", ""),
                    form_factor=entry.get("device.form_factor", ""),
                    alsa_address=f"hw:{entry['alsa.card']},{entry['alsa.device']}" if on_card else "",
                )
            )
    return devices


def _priority(entry: pactl.Entry, is_pipewire: bool) -> int:
    if is_pipewire:
        stated = entry.get("priority.session", "")
        return int(stated) if stated.isdecimal() else 0
    return sum(
        amounts.get(entry.get(name, "").partition("-")[0], 0)
        for name, amounts in _PULSEAUDIO_PRIORITIES.items()
    )


def _linked_devices(server: Snapshot) -> Iterator[tuple[str, str]]:
    """Pairs of devices of which PipeWire's links lead from the first to the second, through any effects."""
    # A sink and its monitor are one node: sound leaves it by the monitor, and enters it by the sink.
    origins = {entry.get("object.id"): entry["Name"] for entry in server.devices["source"]}
    targets = origins | {entry.get("object.id"): entry["Name"] for entry in server.devices["sink"]}
    for node, origin in origins.items():
        passed = [node]
        for each in passed:
            for following in (end for start, end in server.links if start == each and end not in passed):
                if following in targets:
                    yield origin, targets[following]
                else:
                    passed.append(following)


def _flows(server: Snapshot) -> dict[str, set[str]]:
    """For each device's name, the devices that get its sound next.

    A remap, a filter, a combined sink or a loopback is a group of virtual devices and of the streams that
    join them to other devices. PipeWire has no other record of a device's master.
    """
    flows: dict[str, set[str]] = defaultdict(set)
    members: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for kind, entries in server.devices.items():
        for entry in entries:
            if (sink := entry.get("Monitor of Sink", "n/a")) != "n/a":
                flows[sink].add(entry["Name"])
            elif group := entry.get(LINK_GROUP) or entry.get("Owner Module"):
                members[group][kind].add(entry["Name"])
        for stream in server.streams[kind]:
            if (group := filter_of(stream)) and (target := server.device_of(kind, stream)):
                members[group]["plays on" if kind == "sink" else "records"].add(target)
    members.pop("n/a", None)
    for group, its in members.items():
        links = [(its["sink"], its["plays on"]), (its["records"], its["source"])]
        if not its["sink"] and not its["source"]:
            links.append((its["records"], its["plays on"]))
        # A virtual cable. A module's number is no such sign: a sound card has a sink and a source too.
        if not its["records"] and not its["plays on"] and not group.isdecimal():
            links.append((its["sink"], its["source"]))
        for origins, targets in links:
            for origin in origins:
                flows[origin] |= targets
    return flows
