"""The role of each device, and the checks against routes that would cause feedback."""

import re
from dataclasses import dataclass, replace
from typing import Self

from echocanceller.devices.listing import Device
from echocanceller.errors import InputError, RunError

# Virtual cables. Their two ends have the same name, apart from the words "input" and "output".
_CABLES = re.compile(r"blackhole|soundflower|loopback|\bcable\b", re.IGNORECASE)
_CABLE_END = re.compile(r"\b(in|out)(put)?\b|\(.*", re.IGNORECASE)

DEFAULT_BUFFER_MS = 40.0


@dataclass(frozen=True)
class Route:
    """With `speaker` and `reference` both, the far end is taken from the one and played on the other."""

    mic: Device
    speaker: Device | None = None
    reference: Device | None = None
    send: Device | None = None
    """Where the cleaned voice is played."""
    mic_channels: tuple[int, ...] = ()
    """Those to mix, counted from 1. Empty mixes the first two."""
    buffer_ms: float = DEFAULT_BUFFER_MS

    @property
    def devices(self) -> dict[str, Device]:
        roles = {"mic": self.mic, "speaker": self.speaker, "reference": self.reference, "send": self.send}
        return {role: device for role, device in roles.items() if device}

    def found_again(self, devices: list[Device]) -> Self:
        """The same route in a new list of devices, where their numbers may have changed."""
        present = {device.identity: device for device in devices}
        for device in self.devices.values():
            if device.identity not in present:
                raise RunError(f"{device} is unplugged.")
        return replace(self, **{role: present[old.identity] for role, old in self.devices.items()})  # type: ignore[arg-type]

    def check(self, devices: list[Device]) -> None:
        """Raise InputError if this route cannot work, or would howl."""
        if not 5 <= self.buffer_ms <= 500:
            raise InputError(f"The buffer must be from 5 to 500 ms, not {self.buffer_ms:g}.")
        for channel in self.mic_channels:
            if not 1 <= channel <= self.mic.channels:
                raise InputError(
                    f"{self.mic} has no channel {channel}: it has {self.mic.channels}, counted from 1."
                )
        if self.reference and self.reference.identity == self.mic.identity:
            raise InputError(
                f"{self.mic} cannot be both microphone and reference: the voice would be cancelled too. The "
                "reference is an input that carries what the speakers play, such as their monitor."
            )
        if self.speaker and self.reference and _feeds(self.speaker, self.reference, devices):
            raise InputError(
                f"That would howl: what is played on {self.speaker} comes back on {self.reference}, and "
                "would be played again. Name other speakers, or none: the far end already reaches these."
            )
        if self.send:
            self._check_send(self.send, devices)

    def _check_send(self, send: Device, devices: list[Device]) -> None:
        advice = "Send the voice to a virtual cable of its own, or to headphones."
        for source in (self.mic, self.reference):
            if source and _feeds(send, source, devices):
                raise InputError(
                    f"That would howl: the voice sent to {send} comes back on {source}. {advice}"
                )
        # When another program plays the far end, the speakers are most likely the default output.
        is_speaker = _same_output(send, self.speaker, devices) if self.speaker else send.is_default
        named_speaker = "speaker" in f"{send.name} {send.port}".casefold() and not _CABLES.search(send.name)
        if (is_speaker or named_speaker) and not send.headphones:
            raise InputError(f"That would howl: {send} is a speaker, which the microphone hears. {advice}")


def _origins(device: Device, devices: list[Device]) -> set[str]:
    """The server's names for a device, its master, that one's master and so on."""
    behind = {other.server_name: other.carries for other in devices}
    names: set[str] = set()
    name = device.server_name
    while name and name not in names:
        names.add(name)
        name = behind.get(name, "")
    return names


def _same_output(one: Device, other: Device, devices: list[Device]) -> bool:
    if one.server_name and other.server_name:
        return bool(_origins(one, devices) & _origins(other, devices))
    # Windows lists a device under several APIs, one of which cuts names to 31 characters.
    return one.name[:31] == other.name[:31]


def _feeds(output: Device, source: Device, devices: list[Device]) -> bool:
    """Whether what is played on `output` loops back digitally to `source`, as far as names can tell."""
    if output.server_name or source.server_name:
        return bool(_origins(output, devices) & _origins(source, devices))
    ends = [_CABLE_END.sub("", device.name).casefold().split() for device in (output, source)]
    return bool(_CABLES.search(output.name)) and ends[0] == ends[1]
