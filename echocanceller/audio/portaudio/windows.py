"""Windows lists each device once for each of its audio APIs. This tells which entries are the same device.

WASAPI's entry is the one to use. MME reports 44.1 kHz for every device and needs about 90 ms, DirectSound is
emulated on top of WASAPI, and WDM-KS takes the device away from other programs.
"""

import re
from dataclasses import replace

from echocanceller.audio.device import Device

WASAPI = "Windows WASAPI"
ENHANCEMENTS_ADVICE = 'If echo remains, switch off its "Audio enhancements" under Settings > System > Sound.'
_MME, _DIRECTSOUND = "MME", "Windows DirectSound"
_MME_NAME_LENGTH = 31  # MME cuts names to this length.


def link_aliases(devices: list[Device], api_defaults: set[int]) -> list[Device]:
    """Make WASAPI's devices the defaults, and have the other entries stand for them.

    `api_defaults` holds the numbers of each API's own default devices.
    """
    endpoints = [replace(d, is_default=d.number in api_defaults) for d in devices if d.api == WASAPI]
    linked = []
    for device in devices:
        alike = [endpoint for endpoint in endpoints if endpoint.direction == device.direction]
        if device.api != WASAPI and alike:
            meant = _meant(device, alike, device.number in api_defaults)
            linked.append(replace(device, is_default=False, stands_for=tuple(meant)))
        else:
            linked.append(next((endpoint for endpoint in alike if endpoint.number == device.number), device))
    return linked


def _meant(device: Device, endpoints: list[Device], is_api_default: bool) -> list[Device]:
    # "Microsoft Sound Mapper" and "Primary Sound Driver" are translated, so neither is known by its name.
    # PortAudio adds a suffix to the one, and makes the other DirectSound's default.
    if (device.api == _MME and device.name.endswith((" - Input", " - Output"))) or (
        device.api == _DIRECTSOUND and is_api_default
    ):
        return [endpoint for endpoint in endpoints if endpoint.is_default]
    if device.api == _MME:
        return [e for e in endpoints if e.name[:_MME_NAME_LENGTH].strip() == device.name.strip()]
    if same_name := [endpoint for endpoint in endpoints if endpoint.name == device.name]:
        return same_name
    # WDM-KS has the driver's own names, as in "Speakers 1 (Realtek HD Audio output with SST)".
    return [endpoint for endpoint in endpoints if _role_and_maker(endpoint) == _role_and_maker(device)]


def maker(device: Device) -> str:
    """The first word in a name's brackets: "realtek" for "Speakers (2- Realtek(R) Audio)"."""
    found = re.search(r"\((?:\d+- )?([\w-]+)", device.name)
    return found[1].casefold() if found else ""


def _role_and_maker(device: Device) -> tuple[str, str]:
    return re.split(r"\s*[(/\d]", device.name)[0].casefold(), maker(device)
