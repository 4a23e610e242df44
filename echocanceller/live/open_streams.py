"""The streams that are open on one driver, by role, and whether each still moves audio."""

from collections.abc import Collection, Mapping

from echocanceller.audio.device import Device
from echocanceller.audio.graph.graph import FAR, MIC, SENT, SPEAKER
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.priority import raise_priority
from echocanceller.audio.pulse.driver import PulseDriver
from echocanceller.audio.routing.route import Role, Route
from echocanceller.audio.stream import Driver, Stream

PORTS: dict[Role, int] = {"mic": MIC, "reference": FAR, "speaker": SPEAKER, "send": SENT}
_NAMES: dict[Role, str] = {
    "mic": "microphone",
    "reference": "reference",
    "speaker": "speaker",
    "send": "voice",
}
# Waits are counted in checks, not seconds, so that suspending the process does not look like a stall.
_STALL_CHECKS = 10
_START_CHECKS = 40  # An idle sound server or a Bluetooth headset can take seconds to start.


class OpenStreams:
    """One thread uses it. Only on a sound server can one stream be replaced while the others run."""

    def __init__(self, route: Route, on_server: bool, device_buffer_s: float) -> None:
        self._server = PulseDriver() if on_server else None
        # The far end and the voice must never be moved: on a real device either would howl.
        self._movable = {role for role in route.followed if role in ("mic", "speaker")}
        self.driver: Driver = self._server or PortAudioDriver(device_buffer_s)
        self.by_role: dict[Role, Stream] = {}
        self.speaker_has_stalled = False
        """Such a speaker stays open if there is a far input, which lets the voice go on without it."""
        self._calls: dict[Role, int] = {}
        self._idle_checks: dict[Role, int] = {}
        self._raised: set[int] = set()

    @property
    def are_replaceable(self) -> bool:
        return self._server is not None

    @property
    def interrupted(self) -> set[Role]:
        """Those that the sound server has moved or ended."""
        return {role for role in self.by_role if self._server and self._server.is_interrupted(PORTS[role])}

    def differences(self, wanted: Mapping[Role, Device]) -> set[Role]:
        """The roles in which another device is wanted than is open."""
        have = {role: stream.device for role, stream in self.by_role.items()}
        pairs = ((role, have.get(role), wanted.get(role)) for role in {*have, *wanted})
        return {role for role, old, new in pairs if not (old and new and _is_same(old, new))}

    def open(self, role: Role, device: Device, mic_channels: tuple[int, ...], is_pinned: bool) -> None:
        """A mixer cannot move a stream that `is_pinned`."""
        channels = min(device.channels, 2)
        if role == "mic":
            # Asked for fewer than it has, a server would downmix them all.
            channels = (
                device.channels if device.server_name else min(max((2, *mic_channels)), device.channels)
            )
        if self._server and role in self._movable and not is_pinned:
            self.by_role[role] = self._server.open(
                device, PORTS[role], _NAMES[role], channels, is_movable=True
            )
        else:
            self.by_role[role] = self.driver.open(device, PORTS[role], _NAMES[role], channels)
        self._calls[role], self._idle_checks[role] = 0, _STALL_CHECKS - _START_CHECKS

    def close_roles(self, roles: Collection[Role]) -> None:
        for role in set(roles) & set(self.by_role):
            assert self._server
            self._server.close_stream(PORTS[role])
            del self.by_role[role]
            self.speaker_has_stalled &= role != "speaker"

    def close(self) -> None:
        self.driver.close()

    def check(self, is_paired: bool) -> Role | None:
        """Call it ten times a second. Returns a role whose device has stalled, and should be opened anew.

        An output stalls when its input does, so inputs are looked at first.
        """
        if self.driver.error:
            raise self.driver.error
        for thread in set(self.driver.threads) - self._raised:
            raise_priority(thread)
            self._raised.add(thread)
        for role in (role for role in PORTS if role in self.by_role):
            before, self._calls[role] = self._calls[role], self.by_role[role].buffer.clock.calls
            # The voice's output has nothing to play until the microphone has been paired.
            if (role == "speaker" and self.driver.resting) or (role == "send" and not is_paired):
                self._idle_checks[role] = _STALL_CHECKS - _START_CHECKS
            elif self._calls[role] == before:
                self._idle_checks[role] += 1
            else:
                self._idle_checks[role] = 0 if is_paired else _STALL_CHECKS - _START_CHECKS
            has_stalled = self._idle_checks[role] >= _STALL_CHECKS
            if role == "speaker" and self._server and "reference" in self.by_role:
                self.speaker_has_stalled = has_stalled
            elif has_stalled:
                return role
        return None


def _is_same(opened: Device, wanted: Device) -> bool:
    return (opened.identity, opened.server_index) == (wanted.identity, wanted.server_index)
