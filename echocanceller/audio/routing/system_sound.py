"""`--reference-device system`: an input that carries what the computer plays on an output."""

import sys
from dataclasses import replace

from echocanceller.audio.device import Device
from echocanceller.audio.portaudio.windows import WASAPI
from echocanceller.audio.routing.listing import NO_SERVER_ADVICE
from echocanceller.errors import InputError

SYSTEM = "system"


def loopbacks(devices: list[Device]) -> list[Device]:
    """WASAPI can record any output, but sounddevice's PortAudio lists no such input."""
    return [
        replace(d, name=f"{d.name} [Loopback]", direction="input", is_default=False, loopback_of=d)
        for d in devices
        if d.api == WASAPI and d.direction == "output"
    ]


def system_reference(speaker: Device, devices: list[Device]) -> Device:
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
