"""Keeps a route up to date while devices come and go."""

import contextlib
import time
from dataclasses import replace

from echocanceller.audio.device import Device
from echocanceller.audio.pulse.virtual import VirtualDevices
from echocanceller.audio.routing.preference import Preference
from echocanceller.audio.routing.route import Role, Route
from echocanceller.audio.routing.system_sound import loopbacks, system_reference
from echocanceller.errors import InputError

# A Bluetooth headset goes for a moment as it changes profile. Meanwhile a call should not be played aloud.
_PROFILE_CHANGE_S = 1.0
_NONE_AT_ALL = {"mic": "There is no microphone.", "speaker": "There are no speakers."}


class Follower:
    """A role that was given no device takes the best one present. A named device is waited for."""

    def __init__(self, route: Route, own_devices: VirtualDevices | None = None) -> None:
        self.route = route
        """A role that is `missing` keeps its last device."""
        self.missing: dict[Role, str] = {}
        """For each role that has no device now, why not."""
        self.refused: dict[Role, Device] = {}
        """For a role whose best device would howl, that device."""
        # With no microphone, the default input is the default speakers' monitor. A call must not get that.
        self._stand_ins: dict[Role, str] = {}
        if own_devices and route.speaker:
            if route.mic.server_name == f"{route.speaker.server_name}.monitor" and "mic" in route.followed:
                self._stand_ins["mic"] = route.mic.key
            if route.speaker.is_dummy:
                self._stand_ins["speaker"] = route.speaker.key
        self._preferences = {
            role: Preference(
                _played_on(device) if role == "reference" else device, own_devices, role in self._stand_ins
            )
            for role, device in route.devices.items()
            if role in route.followed
        }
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
                _NONE_AT_ALL[role] if self._stand_ins.get(role) == last.key else f"{last} is unplugged."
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
            with contextlib.suppress(
                InputError
            ):  # It was unplugged between the listings of outputs and inputs.
                recordings.append(system_reference(output, devices))
        return recordings


def _played_on(reference: Device) -> Device:
    """The output that a monitor or a loopback records."""
    name = reference.server_name.removesuffix(".monitor")
    return reference.loopback_of or replace(reference, direction="output", server_name=name)
