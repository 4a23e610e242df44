"""Keeps a route connected: notices a device that has gone or stalled, and opens it again when it is back."""

import threading
import time
from collections.abc import Callable
from typing import Self

from echocanceller.devices import portaudio
from echocanceller.devices.listing import list_devices
from echocanceller.devices.routing import Route
from echocanceller.errors import RunError
from echocanceller.streams.connection import Connection
from echocanceller.streams.server_watch import ClientStreams, ServerWatch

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
        self, route: Route, connect: Callable[[Route], Connection], prepare: Callable[[], None] | None = None
    ) -> None:
        """`prepare` runs before each attempt to reconnect."""
        self.connection: Connection | None = None
        """None while `problem` says why not."""
        self.problem: str | None = None
        self.reconnections = 0
        self.error: Exception | None = None
        """The exception that ended the link's thread."""
        self._route, self._connect, self._prepare = route, connect, prepare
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
                    self._run_connection(self._connect(self._find_route()))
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
        streams = connection.streams
        moved, idle_checks = [0] * len(streams), [0] * len(streams)
        while not self._closing.wait(_CHECK_INTERVAL_S):
            for index, stream in enumerate(streams):
                if stream.error:
                    raise stream.error
                written = stream.buffer.ring.written
                idle_checks[index] = idle_checks[index] + 1 if written == moved[index] else 0
                moved[index] = written
                if idle_checks[index] >= (_STALL_CHECKS if self.connection else _START_CHECKS):
                    raise RunError(f"{stream.device} is not responding.")
            now_s = time.perf_counter()
            if not self.connection and all(s.buffer.clock.offset_s(now_s) is not None for s in streams):
                self.reconnections += self._first_attempt_done.is_set()
                self.connection, self.problem = connection, None
                self._first_attempt_done.set()
            watch.check()
