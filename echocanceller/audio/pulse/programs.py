"""What other programs do with the virtual devices, and with the real speakers behind them."""

import contextlib
import time
from collections.abc import Collection

from echocanceller.audio.pulse import pactl
from echocanceller.audio.pulse.snapshot import Snapshot, filter_of, is_own
from echocanceller.audio.pulse.virtual import DEVICE_NAMES, FEED, MICROPHONE
from echocanceller.errors import RunError

# PipeWire moves a default's streams a moment after it has announced the new default.
_MOVING_S = 1.0


def _running(server: Snapshot, kind: pactl.Kind, devices: Collection[str]) -> list[pactl.Entry]:
    return [
        stream
        for stream in server.streams[kind]
        if server.device_of(kind, stream) in devices and stream.get("Corked") != "yes" and not is_own(stream)
    ]


def is_listened_to(server: Snapshot) -> bool:
    """Whether a program records the cleaned voice."""
    # Our own remap always records the feed, and does not count.
    on_feed = _running(server, "source", [f"{FEED}.monitor"])
    return bool(_running(server, "source", [MICROPHONE])) or not all(map(filter_of, on_feed))


def playing_on(server: Snapshot, sinks: Collection[str]) -> list[str]:
    """The names of the programs that play on these, apart from the desktop's short event sounds."""
    return sorted(
        {
            stream.get("application.name") or stream.get("media.name") or "A program"
            for stream in _running(server, "sink", sinks)
            if not filter_of(stream) and stream.get("Mute") != "yes" and stream.get("media.role") != "event"
        }
    )


class StreamKeeper:
    """Keeps programs on one of our devices when it stops being the default.

    The server takes a default's streams along to the next default, where a call would have its echo back.
    A stream that leaves at any other time was moved by the user, and is left alone.
    """

    def __init__(self, kind: pactl.Kind) -> None:
        self._kind, self._ours = kind, DEVICE_NAMES[kind]
        self._streams: set[tuple[str, str | None]] = set()
        self._was_default, self._until_s = False, 0.0

    def update(self, server: Snapshot) -> bool:
        """True if it has moved a stream back, so that the snapshot is out of date."""
        kind, is_default = self._kind, server.defaults[self._kind] == self._ours
        if self._was_default and not is_default:
            self._until_s = time.monotonic() + _MOVING_S
        kept, self._streams, self._was_default, has_moved = self._streams, set(), is_default, False
        for stream in server.streams[kind]:
            # A restarted server gives the same numbers to other streams.
            key = stream["index"], stream.get("application.process.id")
            if is_own(stream):
                continue
            if server.device_of(kind, stream) == self._ours:
                self._streams.add(key)
            elif key in kept and time.monotonic() < self._until_s:
                with contextlib.suppress(RunError):  # It may just have ended.
                    pactl.pactl(f"move-{pactl.STREAM_KINDS[kind]}", stream["index"], self._ours)
                    self._streams.add(key)
                    has_moved = True
        return has_moved
