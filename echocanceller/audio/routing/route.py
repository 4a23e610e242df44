"""The role of each device, and the checks against routes that would cause feedback."""

import re
from dataclasses import dataclass, replace
from itertools import product

from echocanceller.audio.device import Device, Role
from echocanceller.audio.portaudio import windows
from echocanceller.engine.array.state import MOST_MIC_CHANNELS
from echocanceller.errors import InputError

# Virtual cables. Their two ends have the same name, apart from the words "input" and "output".
_CABLES = re.compile(r"blackhole|soundflower|loopback|\bcable\b", re.IGNORECASE)
_CABLE_END = re.compile(r"\b(in|out)(put)?\b|\(.*", re.IGNORECASE)
# Each VB-Audio cable is a device of its own, whatever its ends are called.
_VB_CABLE = re.compile(r"\(VB-Audio[^)]*Cable[^)]*\)", re.IGNORECASE)
# A sound card's input that records what the card plays.
_CARD_MIX = re.compile(r"stereo ?mix|what u hear|wave out mix", re.IGNORECASE)

DEFAULT_BUFFER_MS = 15.0


@dataclass(frozen=True)
class Route:
    """With `reference` and `speaker` both, the one is played on the other, unless it `records_speaker`."""

    mic: Device
    speaker: Device | None = None
    reference: Device | None = None
    send: Device | None = None
    """Where the cleaned voice is played."""
    mic_channels: tuple[int, ...] = ()
    """Those to use, counted from 1. Empty takes all, or the first two of more than eight."""
    buffer_ms: float = DEFAULT_BUFFER_MS
    followed: tuple[Role, ...] = ()
    """The roles for which no device was named. A followed reference is what the default speakers play."""
    records_speaker: bool = False
    """Whether the reference already holds what we play on the speaker, as its monitor does."""

    @property
    def plays_reference(self) -> bool:
        return bool(self.speaker and self.reference and not self.records_speaker)

    def mic_columns(self, open_channels: int) -> list[int]:
        """Counted from 0. A microphone that has taken another's place may lack those that were named."""
        named = [channel - 1 for channel in self.mic_channels if channel <= open_channels]
        return named or list(range(open_channels if open_channels <= MOST_MIC_CHANNELS else 2))

    @property
    def devices(self) -> dict[Role, Device]:
        """Inputs first."""
        roles: dict[Role, Device | None] = {
            "mic": self.mic,
            "reference": self.reference,
            "speaker": self.speaker,
            "send": self.send,
        }
        return {role: device for role, device in roles.items() if device}

    def check(self, devices: list[Device]) -> None:
        """Raise InputError if this route cannot work, or would howl."""
        if not 5 <= self.buffer_ms <= 500:
            raise InputError(f"The buffer must be from 5 to 500 ms, not {self.buffer_ms:g}.")
        if len(self.mic_channels) > MOST_MIC_CHANNELS:
            raise InputError(
                f"{len(self.mic_channels)} channels are named, but the limit is {MOST_MIC_CHANNELS}."
            )
        for channel in self.mic_channels:
            if not 1 <= channel <= self.mic.channels:
                raise InputError(
                    f"{self.mic} has no channel {channel}: it has {self.mic.channels}, counted from 1."
                )
        self.check_loops(devices)

    def check_loops(self, devices: list[Device]) -> None:
        # An alias is checked as each device that it may stand for.
        roles = self.devices
        for meant in product(*(device.stands_for or (device,) for device in roles.values())):
            replace(self, **dict(zip(roles, meant, strict=True)))._check_loops(devices)  # type: ignore[arg-type]

    def _check_loops(self, devices: list[Device]) -> None:
        if self.reference and self.reference.identity == self.mic.identity:
            raise InputError(
                f"{self.mic} cannot be both microphone and reference: the voice would be cancelled too. The "
                "reference is an input that carries what the speakers play, such as their monitor."
            )
        played_on = self.speaker if self.plays_reference else None
        if played_on and self.reference and feeds(played_on, self.reference, devices):
            raise InputError(
                f"That would howl: what is played on {self.speaker} comes back on {self.reference}, and "
                "would be played again. Name other speakers, or none: the far end already reaches these."
            )
        if self.send:
            self._check_send(self.send, devices)

    def _check_send(self, send: Device, devices: list[Device]) -> None:
        advice = "Send the voice to a virtual cable of its own, or to headphones."
        for source in (self.mic, self.reference):
            if source and feeds(send, source, devices):
                raise InputError(
                    f"That would howl: the voice sent to {send} comes back on {source}. {advice}"
                )
        # When another program plays the far end, the speakers are most likely the default output.
        in_use = [self.speaker] if self.speaker else [device for device in devices if device.is_default]
        speakers = {output.identity for device in in_use for output in final_outputs(device, devices)}
        for output in final_outputs(send, devices):
            named_speaker = "speaker" in f"{output.name} {output.port} {output.form_factor}".casefold()
            is_speaker = output.identity in speakers or (named_speaker and not _CABLES.search(output.name))
            if is_speaker and not output.headphones:
                subject = f"{send} is" if output == send else f"{send} plays on {output},"
                raise InputError(
                    f"That would howl: {subject} a speaker, which the microphone hears. {advice}"
                )


def downstream(device: Device, devices: list[Device]) -> list[Device]:
    """A device, and all that the sound server passes its sound on to."""
    reached = [device]
    for each in reached:
        reached += [d for d in devices if d.server_name in each.flows_into and d not in reached]
    return reached


def final_outputs(device: Device, devices: list[Device]) -> list[Device]:
    """Where what is played on an output comes out: on itself, unless it is a filter in front of others."""
    outputs = [d for d in downstream(device, devices) if d.direction == device.direction == "output"]
    return [d for d in outputs if not any(other.server_name in d.flows_into for other in outputs)]


def feeds(output: Device, source: Device, devices: list[Device]) -> bool:
    """Whether what is played on `output` loops back digitally to `source`, as far as names can tell."""
    if source.loopback_of:
        return source.loopback_of.identity == output.identity
    if output.server_name or source.server_name:
        return source.identity in (device.identity for device in downstream(output, devices))
    if _CARD_MIX.search(source.name):
        return windows.maker(source) == windows.maker(output)
    if (cable := _VB_CABLE.search(output.name)) and cable[0] in source.name:
        return True
    ends = [_CABLE_END.sub("", device.name).casefold().split() for device in (output, source)]
    return bool(_CABLES.search(output.name)) and ends[0] == ends[1]
