"""Keeps a route connected: notices a device that has gone or stalled, and opens it again when it is back."""

import threading
from collections.abc import Callable
from typing import Self

from echocanceller.devices import portaudio
from echocanceller.devices.listing import list_devices
from echocanceller.devices.routing import Route
from echocanceller.errors import RunError
from echocanceller.streams.connection import Connection
from echocanceller.streams.native.priority import raise_priority
from echocanceller.streams.pump.pump import Pump
from echocanceller.streams.server_watch import ClientStreams, ServerWatch
from echocanceller.streams.stream import Stream
from echocanceller.streams.sync.sizing import DeviceBuffer

# Waits are counted in checks, not seconds, so that suspending the process does not look like a stall.
_CHECK_INTERVAL_S = 0.1
_STALL_CHECKS = 10
_START_CHECKS = 40  # An idle sound server or a Bluetooth headset can take seconds to start.
_RETRY_INTERVAL_S = 0.5
_OPEN_TIMEOUT_S = 15.0
_CLOSE_TIMEOUT_S = 3.0


class Link:
    """Opens, watches and closes devices on a thread of its own, since any of that can block."""

    def __init__(
        self,
        route: Route,
        pump: Pump,
        prepare: Callable[[], None] | None = None,
        may_rest: Callable[[], bool] = lambda: False,
    ) -> None:
        """`prepare` runs before each attempt to reconnect. While `may_rest`, unused virtual devices rest."""
        self.connection: Connection | None = None
        """None while `problem` says why not."""
        self.problem: str | None = None
        self.reconnections = 0
        self.is_listened_to = True
        """Whether another program records from the virtual microphone."""
        self.error: Exception | None = None
        """The exception that ended the link's thread."""
        self._route, self._pump, self._prepare, self._may_rest = route, pump, prepare, may_rest
        self._device_buffer = DeviceBuffer(route.buffer_ms / 1000)
        self._client_streams: ClientStreams = {}
        self._first_attempt_done = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="echocanceller-devices", daemon=True)

    def __enter__(self) -> Self:
        """Returns once audio flows. A failure of this first attempt is raised, not retried."""
        self._thread.start()
        try:
            if not self._first_attempt_done.wait(_OPEN_TIMEOUT_S):
                raise RunError("The audio devices do not open: their driver or the sound server is stuck.")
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
    def stuck(self) -> bool:
        """Whether a driver is holding up the closing of its stream."""
        return self._closing.is_set() and self._thread.is_alive()

    def _run(self) -> None:
        try:
            portaudio.prepare_thread()
            while not self._closing.is_set():
                try:
                    self._run_connection(Connection(self._find_route(), self._pump, self._device_buffer))
                except RunError as trouble:
                    if not self._first_attempt_done.is_set():
                        raise
                    self.problem = self.problem or str(trouble)
                    self._closing.wait(_RETRY_INTERVAL_S)
        except Exception as error:
            self.error = error
        finally:
            self._first_attempt_done.set()

    def _find_route(self) -> Route:
        if not self._first_attempt_done.is_set():
            return self._route
        if self._prepare:
            self._prepare()
        if not all(device.server_name for device in self._route.devices.values()):
            portaudio.rescan()
        return self._route.found_again(list_devices())

    def _run_connection(self, connection: Connection) -> None:
        watch = None
        try:
            watch = ServerWatch(connection.streams, self._client_streams)
            self._watch(connection, watch)
        except RunError as trouble:
            self.problem = self.problem or str(trouble)  # Set first: closing a stalled stream is slow.
            raise
        finally:
            self.connection = None
            if watch:
                watch.close()
            connection.close()

    def _watch(self, connection: Connection, watch: ServerWatch) -> None:
        """Returns when it is time to close, or to open the same devices again with larger buffers."""
        calls, idle_checks = dict.fromkeys(connection.streams, 0), dict.fromkeys(connection.streams, 0)
        started: set[Stream] = set()
        raised: set[int] = set()
        while not self._closing.wait(_CHECK_INTERVAL_S) and not connection.grow_device_buffers():
            if connection.driver.error:
                raise connection.driver.error
            for thread in set(connection.driver.threads) - raised:
                raise_priority(thread)
                raised.add(thread)
            running = connection.running_streams
            started.intersection_update(running)
            for stream in connection.streams:
                before, calls[stream] = calls[stream], stream.buffer.clock.calls
                if calls[stream] != before and self.connection:
                    started.add(stream)
                is_idle = calls[stream] == before and stream in running
                idle_checks[stream] = idle_checks[stream] + 1 if is_idle else 0
                # The voice's output has nothing to play until the microphone has been paired.
                may_wait = stream.device is connection.route.send and not self.connection
                if idle_checks[stream] >= (
                    _STALL_CHECKS if stream in started else _START_CHECKS * (1 + may_wait)
                ):
                    raise RunError(f"{stream.device} is not responding.")
            if not self.connection and connection.is_steady:
                self.reconnections += self.problem is not None
                self.connection, self.problem = connection, None
                idle_checks = dict.fromkeys(connection.streams, 0)
                self._first_attempt_done.set()
            watch.check()
            self.is_listened_to = watch.is_listened_to
            connection.rest(self._may_rest() and bool(self.connection) and not self.is_listened_to)
