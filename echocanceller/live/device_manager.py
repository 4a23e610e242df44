"""Keeps the streams open that a route calls for, while devices come and go."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Hashable
from typing import Self

from echocanceller.audio.device import Device
from echocanceller.audio.graph.processor import Pump
from echocanceller.audio.portaudio import library
from echocanceller.audio.portaudio.permission import permission_advice
from echocanceller.audio.pulse.virtual import VirtualDevices
from echocanceller.audio.routing.following import Follower
from echocanceller.audio.routing.listing import list_devices
from echocanceller.audio.routing.route import Role, Route
from echocanceller.audio.sync.sizing import DeviceBuffer
from echocanceller.errors import RunError
from echocanceller.live.graph_controller import Connection, is_on_server
from echocanceller.live.open_streams import OpenStreams
from echocanceller.live.server_watch import ServerWatch

_CHECK_INTERVAL_S = 0.1
_RETRY_INTERVAL_S = 0.5
_OPEN_TIMEOUT_S = 15.0
_CLOSE_TIMEOUT_S = 3.0


class Link:
    """Opens, watches and closes devices on a thread of its own, since any of that can block.

    On a sound server the roles that still have a device run on without the others. PortAudio sees a new
    device only once all its streams are closed, so there a route is open whole or not at all.
    """

    def __init__(
        self,
        route: Route,
        pump: Pump,
        own_devices: VirtualDevices | None = None,
        needs_mic: Callable[[], bool] = lambda: False,
        on_pairing: Callable[[Hashable], None] = lambda _: None,
    ) -> None:
        """With `own_devices`, the microphone is open only while a program listens or `needs_mic`.

        `on_pairing` gets a key for a microphone and speakers, before any sound from the two is passed on.
        """
        self.connection: Connection | None = None
        self.problem: str | None = None
        """Which device is gone or stalled. Without a microphone there may still be a `connection`."""
        self.advice = ""
        """What the user should change in the system's settings for the microphone, if anything."""
        self.reconnections = 0
        """How often a device has come back, or another has taken its place."""
        self.error: Exception | None = None
        """The exception that ended the link's thread."""
        self._pump, self._needs_mic, self._on_pairing = pump, needs_mic, on_pairing
        self._follower, self._has_own_devices = Follower(route, own_devices), own_devices is not None
        self.server = ServerWatch(self._follower, own_devices)
        self._connected = _identities(route)
        self._device_buffer = DeviceBuffer(route.buffer_ms / 1000)
        self._failures: dict[Role, tuple[str, float]] = {}
        """Why a role's device would not open or has stalled, and when to try it again."""
        self._first_attempt_done = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echocanceller-devices", daemon=True)

    def __enter__(self) -> Self:
        """Returns once audio flows. A failure of this first attempt is raised, not retried."""
        self._thread.start()
        try:
            if not self._first_attempt_done.wait(_OPEN_TIMEOUT_S):
                cause = "The audio devices do not open: their driver or the sound server is stuck."
                allow = permission_advice(sys.platform)
                raise RunError(f"{cause} Or the permission to record is missing. {allow}" if allow else cause)
            if self.error:
                raise self.error
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_TIMEOUT_S)

    @property
    def route(self) -> Route:
        """The devices in use, or last used."""
        return self._follower.route

    @property
    def stuck(self) -> bool:
        """Whether a driver is holding up the closing of its stream."""
        return self._closing.is_set() and self._thread.is_alive()

    def _run(self) -> None:
        try:
            library.prepare_thread()
            while not self._closing.is_set():
                try:
                    self._run_driver()
                except RunError as trouble:
                    if not self._first_attempt_done.is_set():
                        raise
                    self.problem = str(trouble)
                    self._closing.wait(_RETRY_INTERVAL_S)
        except Exception as error:
            self.error = error
        finally:
            self._first_attempt_done.set()
            self.server.close()

    def _run_driver(self) -> None:
        if self._first_attempt_done.is_set() and not all(d.server_name for d in self.route.devices.values()):
            library.rescan()
            self._follower.update(list_devices())
        self._failures.clear()
        streams = OpenStreams(self.route, is_on_server(self.route), self._device_buffer.size_s)
        with contextlib.closing(streams):
            try:
                self._attend(streams)
            except RunError as trouble:
                self.problem = str(trouble)  # Set first: closing a stalled stream is slow.
                raise
            finally:
                self.connection = None

    def _attend(self, streams: OpenStreams) -> None:
        """Returns when it is time to close, or when PortAudio's streams must all be opened anew."""
        newest: Connection | None = None
        pair: Hashable = None
        while True:
            stale = streams.interrupted
            if any(device.server_name for device in self.route.devices.values()):
                must_look = bool(stale) or not newest
                stale |= self.server.check(streams.by_role, must_look)
            if stalled := streams.check(is_paired=newest is self.connection):
                self._fail(stalled, f"{streams.by_role[stalled].device} is not responding.", streams)
            wanted = self._wanted(streams)
            stale |= streams.differences(wanted)
            has_changed = newest and newest.speaker_has_stalled != streams.speaker_has_stalled
            if not newest or has_changed or stale or pair != _pair_key(wanted):
                if newest and not streams.are_replaceable:
                    return
                newest, pair = self._connect(streams, wanted, stale, newest), _pair_key(wanted)
            newest.rest_if_unused()
            self.advice = streams.driver.advice
            self._publish(newest)
            if self._closing.wait(_CHECK_INTERVAL_S):
                return
            if not streams.are_replaceable and self._device_buffer.grow_if_needed(
                time.monotonic(), newest.glitches
            ):
                self.problem = "A device keeps losing sound, and is being reopened with a larger buffer."
                return

    def _wanted(self, streams: OpenStreams) -> dict[Role, Device]:
        """The streams that should be open now."""
        wanted, now_s = self.route.devices, time.monotonic()
        for role, reason in self._follower.missing.items():
            # At login there may be no microphone or no speakers yet, and the virtual devices wait for them.
            if not (self._has_own_devices and role in self.route.followed and streams.are_replaceable):
                self._raise_unless_others_run_on(reason, streams)
            del wanted[role]
        for role, (_, retry_s) in self._failures.items():
            if now_s < retry_s:
                wanted.pop(role, None)
        # Without the signal that the speakers play, the microphone would go out with its echo.
        if ("reference" if self.route.reference else "speaker") not in wanted:
            return {}
        is_needed = self.server.is_listened_to or self._needs_mic() or not streams.are_replaceable
        if not is_needed:
            self._failures = {role: failure for role, failure in self._failures.items() if role == "speaker"}
        if not (is_needed and "mic" in wanted):
            wanted.pop("mic", None)
            wanted.pop("send", None)
        return wanted

    def _connect(
        self, streams: OpenStreams, wanted: dict[Role, Device], stale: set[Role], previous: Connection | None
    ) -> Connection:
        # The voice pauses while the streams are paired anew, which its old stream would count as a dropout.
        streams.close_roles({*stale, "send"})
        for role, device in wanted.items():
            try:
                if role not in streams.by_role:
                    # An effects program that has pulled the stream into a loop would do so again and again.
                    streams.open(
                        role, device, self.route.mic_channels, is_pinned=role in self._follower.refused
                    )
            except RunError as trouble:
                self._fail(role, str(trouble), streams)
                streams.close_roles(streams.by_role.keys() - self._wanted(streams).keys())
                break
        connection = Connection(self.route, streams, self._pump, previous)
        if not connection.keeps_speaker:
            self.connection = None
        if connection.has_mic:
            self._on_pairing(_pair_key(wanted))
        return connection

    def _fail(self, role: Role, reason: str, streams: OpenStreams) -> None:
        self._raise_unless_others_run_on(reason, streams)
        self._failures[role] = reason, time.monotonic() + _RETRY_INTERVAL_S

    def _raise_unless_others_run_on(self, reason: str, streams: OpenStreams) -> None:
        """They cannot under PortAudio; and at the start, a failure is for the caller to see."""
        if not (streams.are_replaceable and self._first_attempt_done.is_set()):
            raise RunError(reason)

    def _publish(self, newest: Connection) -> None:
        """Hand a connection to the thread that steers it, once it can be paired."""
        is_ready = newest is self.connection or newest.is_steady
        if is_ready:
            moving = {
                role for role, stream in newest.streams.items() if role == "send" or stream.buffer.clock.calls
            }
            self._failures = {role: failure for role, failure in self._failures.items() if role not in moving}
        reasons = [*self._follower.missing.values(), *(reason for reason, _ in self._failures.values())]
        if newest.speaker_has_stalled:
            reasons.append(f"{newest.streams['speaker'].device} is not responding.")
        if reasons:
            self.problem = reasons[0]
        elif is_ready:
            self.reconnections += self.problem is not None or self._connected != _identities(self.route)
            self.problem, self._connected = None, _identities(self.route)
        if is_ready:
            self.connection = newest
            self._first_attempt_done.set()


def _identities(route: Route) -> list[Hashable]:
    return [device.identity for device in route.devices.values()]


def _pair_key(devices: dict[Role, Device]) -> Hashable:
    """What an echo path depends on. Headphones in a jack, or a headset's call profile, make another one."""
    if "mic" not in devices:
        return None
    pair = [devices[role] for role in ("mic", "speaker", "reference") if role in devices]
    return tuple((device.identity, device.port, device.channels) for device in pair)
