"""Which microphone, or which speakers, to use when none was named."""

from echocanceller.audio.device import Device, lasting_key
from echocanceller.audio.pulse import virtual
from echocanceller.audio.routing.route import downstream


class Preference:
    """The system's default; and while that is our own device, the one that the system would otherwise choose.

    A sound server takes the available device that the user chose, or else the one of highest priority.
    """

    def __init__(self, first: Device, own_devices: virtual.VirtualDevices | None, is_stand_in: bool) -> None:
        """`first` is the default from before `own_devices` were made. It may stand in for a missing one."""
        self._first, self._own_devices, self._is_stand_in = first, own_devices, is_stand_in
        self._default: str | None = None
        self._moved_to: str | None = None
        chosen = own_devices and own_devices.choices.get("source" if first.direction == "input" else "sink")
        self._choices = [lasting_key(chosen)] if chosen else []
        """Keys, oldest first."""

    def note_move(self, device: Device) -> None:
        """The user has moved our stream there. That holds until the default changes."""
        if not self._is_own(device):
            self._moved_to = None if device.is_default else device.key
            self._choose(device)

    def ranked(self, devices: list[Device]) -> list[Device]:
        """The devices that may be used, best first. Call it after every change, to see each new default."""
        usable = [device for device in devices if self._may_use(device)]
        default = next((device for device in usable if device.is_default), None)
        if default and default.key != self._default:
            self._moved_to = None
            self._choose(default)
        self._default = default.key if default else None

        def rank(device: Device) -> tuple[int, ...]:
            return (
                device.available,
                device.key == self._moved_to,
                device.is_default,
                self._choices.index(device.key) if device.key in self._choices else -1,
                device.priority,
                device.key == self._first.key,
                not _is_virtual_cable(device, devices),
            )

        return sorted(usable, key=rank, reverse=True)

    def _choose(self, device: Device) -> None:
        self._choices = [*(key for key in self._choices if key != device.key), device.key]

    def _is_own(self, device: Device) -> bool:
        return bool(self._own_devices) and device.server_name.startswith(virtual.PREFIX)

    def _may_use(self, device: Device) -> bool:
        first = self._first
        if (device.direction, device.api) != (first.direction, first.api) or self._is_own(device):
            return False
        # With no microphone left, a server falls back on a monitor. A call would then hear the speakers.
        if device.is_monitor:
            return device.key == self._moved_to or (device.key == first.key and not self._is_stand_in)
        # PortAudio does not tell which device would come next.
        return bool(device.server_name) or device.is_default


def _is_virtual_cable(device: Device, devices: list[Device]) -> bool:
    """Whether it is an output that leads to an input, besides its monitor."""
    inputs = [other for other in downstream(device, devices) if other.direction == "input"]
    return device.direction == "output" and not all(other.is_monitor for other in inputs)
