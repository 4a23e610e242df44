"""The machine's audio devices, and finding one by what the user typed."""

import os
import re
import sys
from dataclasses import dataclass
from typing import Literal

from echocanceller.devices.portaudio import sounddevice
from echocanceller.devices.pulse import pactl
from echocanceller.errors import InputError, RunError

Direction = Literal["input", "output"]

NO_DEVICE_ADVICE = "Plug one in, or start the sound server. `echocanceller demo` needs no sound card."
SERVER_API = "PulseAudio"
SERVER_KINDS: dict[Direction, pactl.Kind] = {"input": "source", "output": "sink"}
_SERVER_GATEWAY = "pulse"  # The ALSA device through which PortAudio reaches the sound server.
_SERVER_ALIASES = ("default", "pulse", "pipewire")


@dataclass(frozen=True)
class Device:
    """One direction of a device: a sound card that records and plays is two of these."""

    number: int
    name: str
    direction: Direction
    api: str
    channels: int
    sample_rate: int
    is_default: bool
    portaudio_index: int
    server_name: str = ""
    """The sound server's own name for it, if it is reached through one."""
    carries: str = ""
    """The server's name for this one's master: the sink of a monitor, or the source that is remapped."""
    muted: bool = False
    port: str = ""
    """The active port and the form factor, as the server reports them."""

    @property
    def headphones(self) -> bool:
        return bool(
            re.search("head(phone|set)|airpods|ear(bud|phone)", f"{self.name} {self.port}".casefold())
        )

    @property
    def identity(self) -> tuple[str, str, str]:
        """What stays the same when it is unplugged and plugged in again."""
        return self.direction, self.api, self.server_name or self.name

    def __str__(self) -> str:
        return f'"{self.name}"'


def list_devices() -> list[Device]:
    """PortAudio's devices under its own numbers, then the sound server's, which PortAudio sees as one."""
    library = sounddevice()
    apis, known = library.query_hostapis(), library.query_devices()
    gateway = next((index for index, info in enumerate(known) if info["name"] == _SERVER_GATEWAY), None)
    on_server = [] if gateway is None or sys.platform != "linux" else _server_devices(gateway, len(known))
    direct = [
        Device(
            number=index,
            name=info["name"],
            direction=direction,
            api=apis[info["hostapi"]]["name"],
            channels=info[f"max_{direction}_channels"],
            sample_rate=round(info["default_samplerate"]),
            is_default=not on_server and index == library.default.device[direction],
            portaudio_index=index,
        )
        for index, info in enumerate(known)
        for direction in SERVER_KINDS
        if info[f"max_{direction}_channels"] and not (on_server and info["name"] in _SERVER_ALIASES)
    ]
    return direct + on_server


def _server_devices(gateway: int, first_number: int) -> list[Device]:
    try:
        defaults = pactl.defaults()
        listed = [(way, entry) for way, kind in SERVER_KINDS.items() for entry in pactl.entries(f"{kind}s")]
    except RunError:
        return []
    devices: list[Device] = []
    for direction, entry in listed:
        kind = SERVER_KINDS[direction]
        sample_spec = re.search(r"(\d+)ch (\d+)Hz", entry.get("Sample Specification", ""))
        monitored = entry.get("Monitor of Sink", "n/a")
        devices.append(
            Device(
                number=first_number + len(devices),
                name=entry.get("Description") or entry["Name"],
                direction=direction,
                api=SERVER_API,
                channels=int(sample_spec[1]) if sample_spec else 2,
                sample_rate=int(sample_spec[2]) if sample_spec else 48000,
                is_default=entry["Name"] == (os.environ.get(f"PULSE_{kind.upper()}") or defaults[kind]),
                portaudio_index=gateway,
                server_name=entry["Name"],
                carries=entry.get("device.master_device", "") if monitored == "n/a" else monitored,
                muted=entry.get("Mute") == "yes"
                or set(re.findall(r"(\d+)%", entry.get("Volume", ""))) == {"0"},
                port=f"{entry.get('Active Port', '')} {entry.get('device.form_factor', '')}",
            )
        )
    return devices


def find_device(
    devices: list[Device], direction: Direction, wanted: str | int | None, monitors_too: bool = False
) -> Device:
    """By number, by name, or by words from its name and API. None is the default device.

    Unless `monitors_too`, a monitor is a match only where nothing else is.
    """
    usable = [device for device in devices if device.direction == direction]
    if not usable:
        raise RunError(f"There is no audio {direction} device. {NO_DEVICE_ADVICE}")
    default = next((device for device in usable if device.is_default), None)
    text = str("" if wanted is None else wanted).strip().casefold()
    if default and wanted is None:
        return default
    if not text:
        raise InputError(f"Name the {direction} device to use:\n{_listing(usable)}")
    matches = [d for d in usable if text in (str(d.number), d.name.casefold(), d.server_name.casefold())]
    if default and not matches and text in _SERVER_ALIASES:
        return default
    if not matches and not text.isdecimal():
        matches = [d for d in usable if text in d.name.casefold()] or [
            d for d in usable if all(word in f"{d.name} {d.api}".casefold() for word in text.split())
        ]
    if not matches:
        raise InputError(f"No {direction} device matches {wanted!r}. Choose one of:\n{_listing(usable)}")
    # The same hardware is listed once for each API that reaches it.
    matches = [device for device in matches if default and device.api == default.api] or matches
    if not monitors_too:
        # A USB headset's microphone and the monitor of its output share their name.
        matches = [device for device in matches if not device.server_name.endswith(".monitor")] or matches
    if len(matches) > 1:
        raise InputError(
            f"Several {direction} devices match {wanted!r}. Give more of the name, or the number:\n"
            + _listing(matches)
        )
    return matches[0]


def _listing(devices: list[Device]) -> str:
    return "\n".join(f"{device.number:4}  {device.name} ({device.api})" for device in devices)
