"""The machine's audio devices, and finding one by what the user typed."""

import contextlib
import re
import sys
from dataclasses import replace

from echocanceller.audio.device import Device, Direction, lasting_key
from echocanceller.audio.portaudio import windows
from echocanceller.audio.portaudio.library import sounddevice
from echocanceller.audio.pulse.listing import SERVER_API, SERVER_KINDS, server_devices
from echocanceller.audio.pulse.snapshot import Snapshot, take_snapshot
from echocanceller.errors import InputError, RunError

NO_DEVICE_ADVICE = "Plug one in, or start the sound server. `echocanceller demo` needs no sound card."
NO_SERVER_ADVICE = (
    "It takes `pactl` and ALSA's plugin for the server: pulseaudio-utils and libasound2-plugins on Debian or "
    "Ubuntu, pulseaudio-utils and alsa-plugins-pulseaudio on Fedora."
)
_SERVER_GATEWAY = "pulse"  # The ALSA device through which PortAudio reaches the sound server.
_SERVER_ALIASES = ("default", "pulse", "pipewire", "default sink", "default source")


def list_devices(server: Snapshot | None = None) -> list[Device]:
    """PortAudio's devices under its own numbers, then the sound server's, which PortAudio sees as one."""
    library = sounddevice()
    apis, known = library.query_hostapis(), library.query_devices()
    gateway = next((index for index, info in enumerate(known) if info["name"] == _SERVER_GATEWAY), None)
    on_server = []
    if gateway is not None and sys.platform == "linux":
        with contextlib.suppress(RunError):
            on_server = server_devices(server or take_snapshot(), gateway, len(known))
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
    if any(device.api == windows.WASAPI for device in direct):
        api_defaults = {api[f"default_{direction}_device"] for api in apis for direction in SERVER_KINDS}
        return windows.link_aliases(direct, api_defaults)
    # A newer PortAudio lists the server's devices itself. Its streams carry no tag, so one that the server
    # moved into a loop could not be found and put back.
    return [_with_its_sinks(device, on_server) for device in direct if device.api != SERVER_API] + on_server


def _with_its_sinks(device: Device, on_server: list[Device]) -> Device:
    """An ALSA device such as "hw:0,0" is the hardware behind some of the server's sinks or sources."""
    address = re.search(r"\((hw:\d+,\d+)\)$", device.name)
    alike = (other for other in on_server if other.direction == device.direction)
    return replace(device, stands_for=tuple(d for d in alike if address and d.alsa_address == address[1]))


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
        raise InputError(f"Name the {direction} device to use:\n{_listing(distinct(usable))}")
    matches = [d for d in usable if text in (str(d.number), d.name.casefold(), d.server_name.casefold())]
    matches = matches or [d for d in usable if d.is_bluetooth and d.key == lasting_key(str(wanted).strip())]
    if default and not matches and text in _SERVER_ALIASES:
        return default
    if not matches and not text.isdecimal():
        matches = [d for d in usable if text in d.name.casefold()] or [
            d for d in usable if all(word in f"{d.name} {d.api}".casefold() for word in text.split())
        ]
    if not matches:
        raise InputError(
            f"No {direction} device matches {wanted!r}. Choose one of:\n{_listing(distinct(usable))}"
        )
    # The same hardware is listed once for each API that reaches it.
    matches = [device for device in matches if not device.stands_for] or matches
    matches = [device for device in matches if default and device.api == default.api] or matches
    if not monitors_too:
        # A USB headset's microphone and the monitor of its output share their name.
        matches = [device for device in matches if not device.is_monitor] or matches
    if len(matches) > 1:
        raise InputError(
            f"Several {direction} devices match {wanted!r}. Give more of the name, or the number:\n"
            + _listing(matches)
        )
    return matches[0]


def loopbacks(devices: list[Device]) -> list[Device]:
    """WASAPI can record any output, but sounddevice's PortAudio lists no such input."""
    return [
        replace(d, name=f"{d.name} [Loopback]", direction="input", is_default=False, loopback_of=d)
        for d in devices
        if d.api == windows.WASAPI and d.direction == "output"
    ]


def system_reference(speaker: Device, devices: list[Device]) -> Device:
    """`--reference-device system`: the input that carries what the computer plays on an output."""
    meant = speaker.stands_for or (speaker,)
    if len(meant) > 1:
        raise InputError(f"{speaker} may be any of {', '.join(map(str, meant))}. Name one of those.")
    for device in (*devices, *loopbacks(devices)):
        if device.loopback_of == meant[0] or device.server_name == f"{meant[0].server_name}.monitor":
            return device
    if sys.platform == "darwin":
        advice = (
            "On macOS install BlackHole (`brew install blackhole-2ch`), make it the system's output, and "
            'give --reference-device "blackhole 2ch" with --output-device for the speakers.'
        )
    elif sys.platform == "win32":
        advice = "Name one of WASAPI's outputs with --output-device."
    else:
        advice = f"That needs PulseAudio or PipeWire. {NO_SERVER_ADVICE}"
    raise InputError(f"What plays on {speaker} cannot be recorded. {advice}")


def distinct(devices: list[Device]) -> list[Device]:
    """Without the entries that are another way to reach one of the rest."""
    return [device for device in devices if not device.stands_for]


def _listing(devices: list[Device]) -> str:
    return "\n".join(f"{device.number:4}  {device.name} ({device.api})" for device in devices)
