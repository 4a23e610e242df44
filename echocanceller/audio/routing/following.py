"""Keeps a route up to date while devices come and go."""

import contextlib
import time
from dataclasses import replace

from echocanceller.audio.device import Device, Role, lasting_key
from echocanceller.audio.pulse.listing import SERVER_KINDS
from echocanceller.audio.pulse.virtual import PREFIX, VirtualDevices
from echocanceller.audio.routing.listing import loopbacks, system_reference
from echocanceller.audio.routing.route import Route, downstream
from echocanceller.errors import InputError

# A Bluetooth headset goes for a moment as it changes profile. Meanwhile a call should not be played aloud.
_PROFILE_CHANGE_S = 1.0
_NONE_AT_ALL = {"mic": "There is no microphone.", "speaker": "There are no speakers."}


class RouteFollower:
    """A role that was given no device takes the best one present. A named device is waited for."""

    def __init__(self, route: Route, own_devices: VirtualDevices | None = None) -> None:
        self.route = route
        """A role that is `missing` keeps its last device."""
        self.missing: dict[Role, str] = {}
        """For each role that has no device now, why not."""
        self.refused: dict[Role, Device] = {}
        """For a role whose best device would howl, that device."""
        # With no microphone, the default input is the default speakers' monitor. A call must not get that.
        self._placeholders: dict[Role, str] = {}
        if own_devices and route.speaker:
            if route.mic.server_name == f"{route.speaker.server_name}.monitor" and "mic" in route.followed:
                self._placeholders["mic"] = route.mic.key
            if route.speaker.is_dummy:
                self._placeholders["speaker"] = route.speaker.key
        self._preferences = {
            role: _Preference(
                _played_on(device) if role == "reference" else device, own_devices, role in self._placeholders
            )
            for role, device in route.devices.items()
            if role in route.followed
        }
        if route.records_speaker and "speaker" in self._preferences:
            # Wherever the speaker goes, also by a move in a mixer, its monitor must follow.
            self._preferences["reference"] = self._preferences["speaker"]
        self._awaited_until_s: dict[Role, float] = {}

    @property
    def is_update_due(self) -> bool:
        """True once a headset has had its time to return, although nothing else has changed."""
        return any(time.monotonic() >= until_s for until_s in self._awaited_until_s.values())

    def note_move(self, role: Role, device: Device) -> None:
        if role in self._preferences:
            self._preferences[role].note_move(device)

    def update(self, devices: list[Device]) -> None:
        present = {device.identity: device for device in (*devices, *loopbacks(devices))}
        was_missing, missing, route = self.missing, {}, self.route
        refused: dict[Role, Device] = {}
        # The named devices come first, since the others must not form a loop with them.
        for role, last in sorted(route.devices.items(), key=lambda item: item[0] in self._preferences):
            candidates = [present[last.identity]] if last.identity in present else []
            if role in self._preferences:
                if not candidates and last.is_bluetooth and role not in was_missing:
                    self._awaited_until_s[role] = time.monotonic() + _PROFILE_CHANGE_S
                ranked = self._ranked(role, devices)
                if candidates or time.monotonic() >= self._awaited_until_s.get(role, 0):
                    self._awaited_until_s.pop(role, None)
                    candidates = ranked
            missing[role] = (
                _NONE_AT_ALL[role] if self._placeholders.get(role) == last.key else f"{last} is unplugged."
            )
            for device in candidates:
                changed = replace(route, **{role: device})  # type: ignore[arg-type]
                try:
                    if role in self._preferences:
                        changed.check_loops(devices)
                except InputError as refusal:
                    missing[role] = str(refusal)
                    refused.setdefault(role, device)
                else:
                    route = changed
                    del missing[role]
                    break
        self.route, self.missing, self.refused = route, missing, refused

    def _ranked(self, role: Role, devices: list[Device]) -> list[Device]:
        ranked = self._preferences[role].ranked(devices)
        if role != "reference":
            return ranked
        recordings = []
        for output in ranked:
            # It may have been unplugged between the listings of outputs and inputs.
            with contextlib.suppress(InputError):
                recordings.append(system_reference(output, devices))
        return recordings


def _played_on(reference: Device) -> Device:
    """The output that a monitor or a loopback records."""
    name = reference.server_name.removesuffix(".monitor")
    return reference.loopback_of or replace(reference, direction="output", server_name=name)


class _Preference:
    """Ranks the devices for a role that was given none. The system's default comes first.

    While that is our own device, it chooses as a sound server would: the user's latest pick that is plugged
    in, or else the device of highest priority.
    """

    def __init__(self, first: Device, own_devices: VirtualDevices | None, is_placeholder: bool) -> None:
        """`first` is the default from before `own_devices` were made. It may be a mere placeholder."""
        self._first, self._own_devices, self._is_placeholder = first, own_devices, is_placeholder
        self._default: str | None = None
        self._moved_to: str | None = None

    def note_move(self, device: Device) -> None:
        """The user has moved our stream there. That holds until the default changes."""
        if not self._is_own(device):
            self._moved_to = None if device.is_default else device.key

    def ranked(self, devices: list[Device]) -> list[Device]:
        """The devices that may be used, best first. Call it after every change, to see each new default."""
        usable = [device for device in devices if self._may_use(device)]
        default = next((device for device in usable if device.is_default), None)
        if default and default.key != self._default:
            self._moved_to = None
        self._default = default.key if default else None
        picks = self._own_devices.picks[SERVER_KINDS[self._first.direction]] if self._own_devices else []
        recency = {lasting_key(name): number for number, name in enumerate(picks)}

        def rank(device: Device) -> tuple[int, ...]:
            return (
                device.available,
                device.key == self._moved_to,
                device.is_default,
                recency.get(device.key, -1),
                device.priority,
                device.key == self._first.key,
                not _is_virtual_cable(device, devices),
            )

        return sorted(usable, key=rank, reverse=True)

    def _is_own(self, device: Device) -> bool:
        return bool(self._own_devices) and device.server_name.startswith(PREFIX)

    def _may_use(self, device: Device) -> bool:
        first = self._first
        if (device.direction, device.api) != (first.direction, first.api) or self._is_own(device):
            return False
        # With no microphone left, a server falls back on a monitor. A call would then hear the speakers.
        if device.is_monitor:
            return device.key == self._moved_to or (device.key == first.key and not self._is_placeholder)
        # PortAudio does not tell which device would come next.
        return bool(device.server_name) or device.is_default


def _is_virtual_cable(device: Device, devices: list[Device]) -> bool:
    """Whether it is an output that leads to an input, besides its monitor."""
    inputs = [other for other in downstream(device, devices) if other.direction == "input"]
    return device.direction == "output" and not all(other.is_monitor for other in inputs)
