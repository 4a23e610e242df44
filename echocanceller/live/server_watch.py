"""Follows a sound server: its devices, its defaults, and where it or the user has moved a stream."""

import os
import select
import subprocess
from collections.abc import Mapping

from echocanceller.audio.device import Device, Role
from echocanceller.audio.pulse import pactl, programs, virtual
from echocanceller.audio.pulse.listing import SERVER_KINDS
from echocanceller.audio.pulse.snapshot import TAG_PROPERTY, Snapshot, take_snapshot
from echocanceller.audio.routing.following import RouteFollower
from echocanceller.audio.routing.listing import list_devices
from echocanceller.audio.routing.route import final_outputs
from echocanceller.audio.stream import Stream

# PipeWire drops about one in twenty of `pactl`'s moves, so a move or a change of default is tried at each
# check, for about 3 s. After that it is tried only at the server's next event.
_MOST_TRIES = 30


class ServerWatch:
    """Listens to the server's events, so that it queries the server only after a change."""

    def __init__(self, follower: RouteFollower, own_devices: virtual.VirtualDevices | None) -> None:
        self.is_listened_to = own_devices is None
        """Whether the voice is wanted. With virtual devices, that is while a program records from them."""
        self.was_chosen = False
        """Whether any program has yet played on our virtual devices or recorded from them."""
        self.direct_playback: str | None = None
        """Says which programs play on the real speakers and not on the virtual one, if any do."""
        self.cautions: list[str] = []
        """What else the user would not notice, with the real devices hidden behind ours."""
        self._follower, self._own_devices = follower, own_devices
        self._keepers = [programs.StreamKeeper(kind) for kind in virtual.DEVICE_NAMES]
        self._tries = 0
        self._listener: subprocess.Popen[bytes] | None = None

    def check(self, streams: Mapping[Role, Stream], must_look: bool) -> set[Role]:
        """Bring the follower up to date. Returns the roles whose streams are no longer on their device."""
        if not self._listener or self._listener.poll() is not None:
            self._subscribe()
        elif not (self._has_news() or must_look or self._has_work):
            return set()
        server = take_snapshot()
        if self._own_devices and not virtual.are_all_there(server):
            self._own_devices.create()
            server = take_snapshot()
        devices = list_devices(server)
        displaced = {
            role for role, stream in streams.items() if self._has_moved(role, stream, server, devices)
        }
        self._follower.update(devices)
        self.cautions = [
            f"{device} is not used: it would send the sound round in a loop."
            for device in self._follower.refused.values()
        ]
        if self._own_devices:
            self._attend_to_programs(self._own_devices, server, devices)
        return displaced

    def await_news(self, timeout_s: float) -> None:
        """Returns at once if there is no server, or if `check` has something to try again."""
        if self._listener and self._listener.stdout and not self._has_work:
            select.select([self._listener.stdout], [], [], timeout_s)

    @property
    def _has_work(self) -> bool:
        return 0 < self._tries <= _MOST_TRIES or self._follower.is_update_due

    def close(self) -> None:
        if self._listener:
            self._listener.kill()
            self._listener.communicate()

    def _subscribe(self) -> None:
        self._listener = subprocess.Popen(
            ["pactl", "subscribe"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=pactl.english_environment(),
            start_new_session=True,
        )
        assert self._listener.stdout
        os.set_blocking(self._listener.stdout.fileno(), False)

    def _has_news(self) -> bool:
        assert self._listener and self._listener.stdout
        events = (self._listener.stdout.read() or b"").splitlines()
        return any(b" on client " not in event for event in events)  # Our own `pactl` calls are clients.

    def _has_moved(self, role: Role, stream: Stream, server: Snapshot, devices: list[Device]) -> bool:
        opened_on, kind = stream.device, SERVER_KINDS[stream.device.direction]
        entry = next((e for e in server.streams[kind] if e.get(TAG_PROPERTY) == stream.tag), {})
        by_name = {
            device.server_name: device for device in devices if device.direction == opened_on.direction
        }
        now_on = by_name.get(name) if (name := server.device_of(kind, entry)) else None
        if not now_on or now_on.server_index == opened_on.server_index:
            return False
        # The server moves a stream off a device that has gone. Off one that is still there, the user has.
        left = by_name.get(opened_on.server_name)
        if left and left.available and left.server_index == opened_on.server_index:
            self._follower.note_move(role, now_on)
        return True

    def _attend_to_programs(
        self, own_devices: virtual.VirtualDevices, server: Snapshot, devices: list[Device]
    ) -> None:
        retaken = [own_devices.stay_default(kind, name) for kind, name in server.defaults.items()]
        moved = [keeper.update(server) for keeper in self._keepers]
        self._tries = self._tries + 1 if any(retaken + moved) else 0
        is_listened_to = programs.is_listened_to(server)
        self.was_chosen |= is_listened_to or bool(programs.playing_on(server, [virtual.SPEAKER]))
        if 0 < self._tries <= _MOST_TRIES:
            # A call's streams may be on the real devices for this moment, so the microphone is not closed.
            self.is_listened_to |= is_listened_to
            return
        if any(retaken):
            self.cautions.append(
                'The server does not keep "Echo Canceller" as its default. Choose it in each program.'
            )
        self.is_listened_to = is_listened_to
        speaker = self._follower.route.speaker
        if speaker and speaker.muted and "speaker" not in self._follower.missing:
            self.cautions.append(f"{speaker} is muted. Turn it up in the sound settings.")
        self.direct_playback = (
            _direct_playback(speaker, server, devices) if speaker and not speaker.headphones else None
        )


def _direct_playback(speaker: Device, server: Snapshot, devices: list[Device]) -> str | None:
    # Filters may stand in front of the speakers, and the device that we play on may itself be one.
    ours = set(final_outputs(speaker, devices))
    sinks = [device.server_name for device in devices if ours.intersection(final_outputs(device, devices))]
    names = [f'"{name}"' for name in programs.playing_on(server, sinks)]
    if not names:
        return None
    plays, its = ("plays", "its") if len(names) == 1 else ("play", "their")
    return (
        f"{' and '.join(names)} {plays} straight to {speaker}, so {its} echo stays. "
        f'Choose "Echo Canceller" as {its} speaker.'
    )
