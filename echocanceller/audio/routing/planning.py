"""From the devices that the user named to a checked route."""

from dataclasses import dataclass, replace

from echocanceller.audio.device import Device, Direction, Role
from echocanceller.audio.pulse import virtual
from echocanceller.audio.routing.listing import NO_SERVER_ADVICE, find_device, list_devices, system_reference
from echocanceller.audio.routing.route import DEFAULT_BUFFER_MS, Route, feeds
from echocanceller.errors import InputError, RunError
from echocanceller.rates import ENGINE_RATES

Name = str | int | None


@dataclass(frozen=True)
class DeviceRequest:
    """None is the default for `mic`, and for `speaker` unless there is a `reference`."""

    mic: Name
    speaker: Name
    mic_channels: tuple[int, ...]
    buffer_ms: float | None
    reference: Name = None
    send: Name = None
    has_own_sound: bool = False
    """Whether we have sound of our own to play, even with a `reference`."""


def plan_route(request: DeviceRequest) -> Route:
    devices = list_devices()

    def named(direction: Direction, name: Name) -> Device | None:
        return None if name is None else find_device(devices, direction, name, monitors_too=True)

    mic = find_device(devices, "input", request.mic)
    followed: list[Role] = ["mic"] if request.mic is None else []
    is_system = str(request.reference).strip().casefold() == "system"
    speaker: Device | None
    if is_system or request.reference is None:
        speaker = find_device(devices, "output", request.speaker)
        reference = system_reference(speaker, devices) if is_system else None
        if is_system and not request.has_own_sound:
            speaker = None
        if request.speaker is None:
            followed += ["speaker"] if speaker else []
            followed += ["reference"] if reference else []
    else:
        speaker, reference = named("output", request.speaker), named("input", request.reference)
    records_speaker = False
    if request.has_own_sound and reference:
        speaker = speaker or _recorded_output(reference, devices)
        records_speaker = is_system or bool(speaker and feeds(speaker, reference, devices))
    buffer_ms = DEFAULT_BUFFER_MS if request.buffer_ms is None else request.buffer_ms
    send = named("output", request.send)
    route = Route(
        mic, speaker, reference, send, request.mic_channels, buffer_ms, tuple(followed), records_speaker
    )
    route.check(devices)
    return route


def _recorded_output(reference: Device, devices: list[Device]) -> Device | None:
    """Where our own sound can go so that it is in the reference: the default output, or the monitored one."""
    outputs = [device for device in devices if device.direction == "output"]
    default = [device for device in outputs if device.is_default and feeds(device, reference, devices)]
    monitored = [device for device in outputs if f"{device.server_name}.monitor" == reference.server_name]
    return next(iter(default + monitored), None)


def add_virtual_devices(real: Route, virtual_devices: virtual.VirtualDevices) -> Route:
    """Plan `real` first: creating the virtual devices can change the server's default devices."""
    if not any(device.server_name for device in list_devices()):
        raise RunError(f"PortAudio cannot reach the sound server. {NO_SERVER_ADVICE}")
    virtual_devices.create()
    devices = list_devices()
    reference = find_device(devices, "input", f"{virtual.SPEAKER}.monitor")
    send = find_device(devices, "output", virtual.FEED)
    route = replace(real, reference=reference, send=send)
    route.check(devices)
    return route


def lasting_name(direction: Direction, name: str) -> str:
    """A name that means the same device after a restart, as its number may not."""
    device = find_device(list_devices(), direction, name)
    if device.server_name.startswith(virtual.PREFIX):
        raise InputError(f"{device} is the canceller's own. Name a real device.")
    return device.server_name or device.name


def session_rate(mic: Device) -> int:
    """The microphone's own rate, which needs no conversion, if the canceller can run at it."""
    return mic.sample_rate if ENGINE_RATES.allow(mic.sample_rate) else 48000
