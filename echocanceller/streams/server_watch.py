"""Notices a sound server moving a stream, as it does unasked when a device goes or the default changes."""

import contextlib
import subprocess
import threading
from collections.abc import Sequence

from echocanceller.devices.pulse import pactl, virtual
from echocanceller.devices.pulse.listing import SERVER_KINDS
from echocanceller.errors import RunError
from echocanceller.streams.stream import TAG_PROPERTY, Stream

_STREAM_KINDS = {"sink": "sink-input", "source": "source-output"}

ClientStreams = dict[pactl.Kind, set[tuple[str, str | None]]]
"""Other programs' streams on our virtual devices, each by its number and its process."""


class ServerWatch:
    """Listens to the server's events, so that it queries the server only after a change."""

    def __init__(self, streams: Sequence[Stream], client_streams: ClientStreams) -> None:
        """It keeps `client_streams` up to date, for the watch that follows a reconnection."""
        self._client_streams, self._first_check = client_streams, True
        self._streams = [stream for stream in streams if stream.device.server_name]
        self.is_listened_to = True
        """Whether another program records the cleaned voice from our virtual devices."""
        self._changed = threading.Event()
        self._listener: subprocess.Popen[bytes] | None = None
        if self._streams:
            self._changed.set()
            self._listener = subprocess.Popen(
                ["pactl", "subscribe"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=pactl.english_environment(),
                start_new_session=True,
            )
            threading.Thread(target=self._listen, name="echocanceller-events", daemon=True).start()

    def _listen(self) -> None:
        assert self._listener and self._listener.stdout
        with self._listener.stdout as events:
            for event in events:
                if b" on client " not in event:  # Our own `pactl` calls cause client events.
                    self._changed.set()
        self._changed.set()

    def check(self) -> None:
        """Put back a stream that was moved, since it might cause feedback. RunError if a device is gone."""
        if not self._changed.is_set():
            return
        self._changed.clear()
        client_streams: ClientStreams = {}
        for direction, kind in SERVER_KINDS.items():
            ours = [stream for stream in self._streams if stream.device.direction == direction]
            entries = pactl.entries(f"{_STREAM_KINDS[kind]}s")
            placed = {entry.get(TAG_PROPERTY): entry for entry in entries}
            numbers = {entry["Name"]: entry["index"] for entry in pactl.entries(f"{kind}s")}
            for stream in ours:
                name, entry = stream.device.server_name, placed.get(stream.tag)
                if name not in numbers:
                    raise RunError(f"{stream.device} is unplugged.")
                if entry and entry.get(kind.capitalize()) != numbers[name]:
                    pactl.pactl(f"move-{_STREAM_KINDS[kind]}", entry["index"], name)
            client_streams[kind] = self._reclaim_client_streams(
                kind, entries, numbers.get(virtual.DEVICE_NAMES[kind])
            )
            if kind == "source":
                # The virtual microphone is itself one listener of the feed.
                feed = numbers.get(f"{virtual.FEED}.monitor")
                feed_listeners = sum(entry.get("Source") == feed for entry in entries)
                self.is_listened_to = bool(client_streams[kind]) or feed_listeners > 1
        self._client_streams.update(client_streams)
        self._first_check = False

    def _reclaim_client_streams(
        self, kind: pactl.Kind, entries: list[pactl.Entry], our_number: str | None
    ) -> set[tuple[str, str | None]]:
        """List the other programs' streams on our device. After a reconnection, move back those that left.

        While the real device is unplugged, ours may become the default. When it returns, the server moves the
        default's streams to it, and a call would carry on without echo cancellation.
        """
        client_streams = set()
        for entry in entries if our_number else ():
            client_stream = entry["index"], entry.get("application.process.id")
            if entry.get(kind.capitalize()) == our_number:
                client_streams.add(client_stream)
            elif self._first_check and client_stream in self._client_streams.get(kind, ()):
                with contextlib.suppress(RunError):  # It may just have ended.
                    pactl.pactl(f"move-{_STREAM_KINDS[kind]}", entry["index"], virtual.DEVICE_NAMES[kind])
                    client_streams.add(client_stream)
        return client_streams

    def close(self) -> None:
        if self._listener:
            self._listener.kill()
            self._listener.wait()
