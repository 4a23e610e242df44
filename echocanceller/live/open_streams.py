"""The streams that are open on one driver, by role, and whether each still moves audio."""

from collections.abc import Collection, Mapping

from echocanceller.audio.device import Device, Role
from echocanceller.audio.portaudio.driver import PortAudioDriver
from echocanceller.audio.priority import raise_priority
from echocanceller.audio.pulse import virtual
from echocanceller.audio.pulse.driver import PulseDriver
from echocanceller.audio.pulse.library import libpulse
from echocanceller.audio.routing.route import Route
from echocanceller.audio.stream import PORTS, Stream
from echocanceller.engine.array.state import MOST_MIC_CHANNELS

# Waits are counted in checks, not seconds, so that suspending the process does not look like a stall.
_STALL_CHECKS = 10
_START_CHECKS = 40  # An idle sound server or a Bluetooth headset can take seconds to start.


def driver_for(route: Route | None) -> type[PulseDriver] | type[PortAudioDriver]:
    """With no route, the driver that this machine likely needs."""
    is_on_server = not route or all(device.server_name for device in route.devices.values())
    return PulseDriver if is_on_server and libpulse() else PortAudioDriver


class OpenStreams:
    """One thread uses it. Only on a sound server can one stream be replaced while the others run."""

    def __init__(self, route: Route, device_buffer_s: float) -> None:
        self.server = PulseDriver() if driver_for(route) is PulseDriver else None
        self.driver: PulseDriver | PortAudioDriver = self.server or PortAudioDriver(device_buffer_s)
        self.by_role: dict[Role, Stream] = {}
        self._calls: dict[Role, int] = {}
        self._checks_left: dict[Role, int] = {}
        """Until a stream that moves no audio counts as stalled."""
        self._raised_threads: set[int] = set()

    @property
    def is_resting(self) -> bool:
        return bool(self.server and self.server.resting)

    @property
    def interrupted(self) -> set[Role]:
        """Those that the sound server has moved or ended."""
        return {role for role in self.by_role if self.server and self.server.is_interrupted(role)}

    @property
    def stalled(self) -> list[Role]:
        """Inputs come first, since an output stalls when its input does."""
        return [role for role in PORTS if role in self.by_role and self._checks_left[role] <= 0]

    @property
    def are_all_moving(self) -> bool:
        """As of the last check."""
        return all(self._checks_left[role] in (_STALL_CHECKS, _START_CHECKS) for role in self.by_role)

    def differences(self, wanted: Mapping[Role, Device]) -> set[Role]:
        """The roles in which another device is wanted than is open. A replugged one is another."""
        have = {
            (role, stream.device.identity, stream.device.server_index)
            for role, stream in self.by_role.items()
        }
        want = {(role, device.identity, device.server_index) for role, device in wanted.items()}
        return {role for role, *_ in have ^ want}

    def open(self, role: Role, device: Device, mic_channels: tuple[int, ...], is_movable: bool) -> None:
        channels = min(device.channels, 2)
        if role == "mic":
            # ALSA's plugins offer 32 or more channels, whatever is behind them.
            most = device.channels if device.channels <= MOST_MIC_CHANNELS else 2
            channels = min(device.channels, max((2, *mic_channels)) if mic_channels else most)
        if role == "mic" and device.server_name:
            channels = device.channels  # Asked for fewer than it has, a server would downmix them all.
        self.by_role[role] = self.driver.open(device, role, channels, is_movable)
        self._calls[role], self._checks_left[role] = 0, _START_CHECKS

    def close_roles(self, roles: Collection[Role]) -> None:
        for role in set(roles) & set(self.by_role):
            assert self.server
            self.server.close_stream(role)
            del self.by_role[role]

    def check(self, is_paired: bool) -> None:
        """Call it ten times a second, or less if `are_all_moving`. Until paired, they are still starting."""
        if self.driver.error:
            raise self.driver.error
        for thread in set(self.driver.threads) - self._raised_threads:
            raise_priority(thread)
            self._raised_threads.add(thread)
        if self.server and (speaker := self.by_role.get("speaker")):
            behind_s = virtual.SPEAKER_LATENCY_S if speaker.device.server_name == virtual.SPEAKER else 0
            speaker.latency_s = self.server.output_latency_s("speaker") + behind_s
        for role, stream in self.by_role.items():
            before, self._calls[role] = self._calls[role], stream.buffer.clock.calls
            # The voice's output has nothing to play until the microphone has been paired.
            if (role == "speaker" and self.is_resting) or (role == "send" and not is_paired):
                self._checks_left[role] = _START_CHECKS
            elif self._calls[role] == before:
                self._checks_left[role] -= 1
            else:
                self._checks_left[role] = _STALL_CHECKS if is_paired else _START_CHECKS
