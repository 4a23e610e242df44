"""Keeps the streams open that a route calls for, while devices come and go."""

import sys
import threading
from collections.abc import Callable, Hashable
from typing import Self

from echocanceller.audio.buffers.level_control import DeviceBuffer
from echocanceller.audio.buffers.mixer import Mixer
from echocanceller.audio.device import Device, Role
from echocanceller.audio.graph.processor import VoiceProcessor
from echocanceller.audio.portaudio.library import permission_advice, prepare_thread, rescan
from echocanceller.audio.pulse.virtual import VirtualDevices
from echocanceller.audio.routing.following import RouteFollower
from echocanceller.audio.routing.listing import list_devices
from echocanceller.audio.routing.route import Route
from echocanceller.errors import RunError
from echocanceller.jit.calls import read_system_time_s
from echocanceller.live.graph_controller import GraphController
from echocanceller.live.open_streams import OpenStreams
from echocanceller.live.server_watch import ServerWatch

_CHECK_INTERVAL_S = 0.1  # Between two looks at the streams.
_CALM_WAIT_S = 0.25  # While all is well, the next look waits this much longer, or until the server has news.
_RETRY_INTERVAL_S = 0.5  # A device that has failed is left alone for this long.
_OPEN_TIMEOUT_S = 15.0  # A driver that takes longer to open is stuck.
_CLOSE_TIMEOUT_S = 3.0  # And so is one that takes longer to close.


class DeviceManager:
    """Opens, watches and closes devices on a thread of its own, since any of that can block.

    On a sound server the roles that still have a device run on without the others. PortAudio sees a new
    device only once all its streams are closed, so there a route is open whole or not at all.
    """

    def __init__(
        self,
        route: Route,
        processor: VoiceProcessor,
        mixer: Mixer,
        own_devices: VirtualDevices | None = None,
        needs_mic: Callable[[], bool] = lambda: False,
        on_pairing: Callable[[Hashable, int], None] = lambda *_: None,
    ) -> None:
        """With `own_devices`, the microphone is open only while a program listens or `needs_mic`.

        `on_pairing` gets a key for a microphone and speakers, and how many of the microphone's channels are
        used, before any sound from the two is passed on.
        """
        self.graph: GraphController | None = None
        """The running graph, once its streams are steady enough to be steered."""
        self.problem: str | None = None
        """Which device is gone or stalled. Without a microphone there may still be a `graph`."""
        self.advice = ""
        """What the user should change in the system's settings for the microphone, if anything."""
        self.reconnections = 0
        """How often a device has come back, or another has taken its place."""
        self.error: Exception | None = None
        """The exception that ended its thread."""
        self._processor, self._mixer = processor, mixer
        self._needs_mic, self._on_pairing = needs_mic, on_pairing
        self._follower, self._has_own_devices = RouteFollower(route, own_devices), own_devices is not None
        self.server = ServerWatch(self._follower, own_devices)
        self._connected = _identities(route)
        self._device_buffer = DeviceBuffer(route.buffer_ms / 1000)
        self._failures: dict[Role, tuple[str, float]] = {}
        """Why a role's device would not open or has stalled, and when to try it again."""
        self._time_s = 0.0
        """Of the present step."""
        self._newest: GraphController | None = None
        """It becomes `graph` once it is steady."""
        self._last_demands: object = None
        """All that decides which streams are wanted, as it was when they were last worked out."""
        self._pair_key: Hashable = None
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
            prepare_thread()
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
            rescan()
            self._follower.update(list_devices())
        self._failures.clear()
        streams = OpenStreams(self.route, self._device_buffer.size_s)
        try:
            while self.step(streams, read_system_time_s()) and not self._closing.wait(_CHECK_INTERVAL_S):
                if self.graph is self._newest and streams.are_all_moving and not self.problem:
                    self.server.await_news(_CALM_WAIT_S)
        except RunError as trouble:
            self.problem = str(trouble)  # Set first: closing a stalled stream is slow.
            raise
        finally:
            self.graph = self._newest = None
            streams.driver.close()

    def step(self, streams: OpenStreams, time_s: float) -> bool:
        """One turn of its thread, at this system time. False if PortAudio's streams must all be reopened."""
        self._time_s, newest = time_s, self._newest
        if newest and not streams.server and self._device_buffer.grow_if_needed(time_s, newest.glitches):
            self.problem = "A device keeps losing sound, and is being reopened with a larger buffer."
            return False
        stale = self._find_stale(streams)
        needs_mic = self.server.is_listened_to or self._needs_mic() or not streams.server
        demands = self.route, self._follower.missing, needs_mic, set(self._failures)
        if not newest or stale or self._failures or demands != self._last_demands:
            self._last_demands = demands
            stale |= streams.differences(self._wanted(streams, needs_mic))
            if newest and not streams.server and (stale or self._pair_key != _pair_key(self.route, streams)):
                return False
            streams.close_roles(stale)
            self._open_wanted(streams, needs_mic)
            newest = self._graph_for(streams, needs_mic)
        if streams.server:
            streams.server.rest(allowed=self._has_own_devices and not newest.has_mic)
        self.advice = streams.driver.advice
        self._publish(streams, newest)
        return True

    def _find_stale(self, streams: OpenStreams) -> set[Role]:
        """The streams that have been moved or ended. One that has stalled is noted as a failure."""
        stale = streams.interrupted
        if any(device.server_name for device in self.route.devices.values()):
            stale |= self.server.check(streams.by_role, must_look=bool(stale) or not self._newest)
        streams.check(is_paired=self._newest is self.graph)
        for role in streams.stalled:
            self._fail(role, f"{streams.by_role[role].device} is not responding.", streams)
        return stale

    @property
    def _paired_role(self) -> Role:
        """The engine's reference is what the speaker has played, unless the reference input serves better."""
        route = self.route
        has_no_speaker = (
            not route.speaker or "speaker" in self._failures or "speaker" in self._follower.missing
        )
        return "reference" if route.reference and (has_no_speaker or route.records_speaker) else "speaker"

    def _wanted(self, streams: OpenStreams, needs_mic: bool) -> dict[Role, Device]:
        """The streams that should be open now."""
        wanted = self.route.devices
        for role, reason in self._follower.missing.items():
            # At login there may be no microphone or no speakers yet, and the virtual devices wait for them.
            if not (self._has_own_devices and role in self.route.followed and streams.server):
                self._raise_unless_others_run_on(reason, streams)
            del wanted[role]
        for role, (_, retry_s) in self._failures.items():
            # The voice goes on without such a speaker, and each reopening would interrupt it.
            stays_open = role == "speaker" and role in streams.by_role and self.route.plays_reference
            if self._time_s < retry_s and not stays_open:
                wanted.pop(role, None)
        # Without the signal that the speakers play, the microphone would go out with its echo.
        if ("reference" if self.route.reference else "speaker") not in wanted:
            return {}
        if not needs_mic:
            self._failures = {role: failure for role, failure in self._failures.items() if role == "speaker"}
        if not (needs_mic and "mic" in wanted):
            wanted.pop("mic", None)
            wanted.pop("send", None)
        return wanted

    def _open_wanted(self, streams: OpenStreams, needs_mic: bool) -> None:
        for role, device in self._wanted(streams, needs_mic).items():
            # The reference and the voice would howl on a real device. And an effects program that has pulled
            # a stream into a loop would do so again and again.
            is_movable = (
                role in ("mic", "speaker")
                and role in self.route.followed
                and role not in self._follower.refused
            )
            try:
                if role not in streams.by_role:
                    streams.open(role, device, self.route.mic_channels, is_movable)
            except RunError as trouble:
                self._fail(role, str(trouble), streams)
                streams.close_roles(streams.by_role.keys() - self._wanted(streams, needs_mic).keys())
                break

    def _graph_for(self, streams: OpenStreams, needs_mic: bool) -> GraphController:
        """A new graph interrupts the voice, so the last one goes on if it still fits."""
        last, pair_key = self._newest, _pair_key(self.route, streams)
        has_same_streams = last and last.streams == streams.by_role
        if last and has_same_streams and (last.paired_role, self._pair_key) == (self._paired_role, pair_key):
            return last
        if last and "send" in last.streams and last.streams["send"] is streams.by_role.get("send"):
            # The voice's old stream would count that interruption as a dropout.
            streams.close_roles({"send"})
            self._open_wanted(streams, needs_mic)
        graph = GraphController(self.route, streams, self._paired_role, self._processor, self._mixer, last)
        self._newest, self._pair_key = graph, pair_key
        if not graph.keeps_speaker:
            self.graph = None
        if graph.has_mic:
            self._on_pairing(pair_key, len(graph.mic_columns))
        return graph

    def _fail(self, role: Role, reason: str, streams: OpenStreams) -> None:
        self._raise_unless_others_run_on(reason, streams)
        self._failures[role] = reason, self._time_s + _RETRY_INTERVAL_S

    def _raise_unless_others_run_on(self, reason: str, streams: OpenStreams) -> None:
        """They cannot under PortAudio; and at the start, a failure is for the caller to see."""
        if not (streams.server and self._first_attempt_done.is_set()):
            raise RunError(reason)

    def _publish(self, streams: OpenStreams, newest: GraphController) -> None:
        """Hand a graph to the thread that steers it, once it can be paired, and say what is wrong."""
        is_ready = newest is self.graph or newest.is_steady(self._time_s)
        for role, stream in newest.streams.items():
            if is_ready and role not in streams.stalled and (role == "send" or stream.buffer.clock.calls):
                self._failures.pop(role, None)
        reasons = [*self._follower.missing.values(), *(reason for reason, _ in self._failures.values())]
        if reasons:
            self.problem = reasons[0]
        elif is_ready:
            self.reconnections += self.problem is not None or self._connected != _identities(self.route)
            self.problem, self._connected = None, _identities(self.route)
        if is_ready:
            self.graph = newest
            self._first_attempt_done.set()


def _identities(route: Route) -> list[Hashable]:
    return [device.identity for device in route.devices.values()]


def _pair_key(route: Route, streams: OpenStreams) -> Hashable:
    """What an echo path depends on. Headphones in a jack, or a headset's call profile, make another one."""
    if "mic" not in streams.by_role:
        return None
    pair = [device for role, device in route.devices.items() if role in streams.by_role and role != "send"]
    return tuple((device.identity, device.port, device.channels) for device in pair)
