"""Estimates the offset between a device's sample clock and the system clock."""

import math
from typing import NamedTuple

import numpy as np

from echocanceller.jit.calls import fence
from echocanceller.jit.kernel import Doubles, Scalars, entry_point, kernel, scalars

_WINDOW_S = 0.4  # The offset is the minimum over this much time.
_SHORTEST_WINDOW_S = 0.15  # Over less, the minimum would still hold jitter.
_TICKS = 128  # How many calls are remembered.
# A call this much later than any recent one is a stall, in which a server may drop samples unreported.
_STALL_S = 0.04
# After a call so late that the device's buffer may have run out, the stream has this long to catch up.
_CATCH_UP_S = 0.1
_LEAST_LOSS_S = 0.005  # A stream that is then less behind than this has lost nothing.


class DeviceClock(NamedTuple):
    """The audio thread calls `tick`; any thread reads the offset.

    A callback can come late but never early. So the minimum of (time of call − audio moved so far) over a
    short window is free of scheduling jitter: it ramps with the device's drift, and steps when the device
    loses samples. PortAudio's own timestamps are zero or estimated on several host APIs.
    """

    ticks: Doubles
    """A ring of rows: the time of a call, and the offset that it gave."""
    now: Scalars
    """`first` is the first tick since the last break. While a late stream is catching up, `late_at_s` is the
    time of the late call, and `due_offset_s` the offset before it."""

    @property
    def breaks(self) -> int:
        """How often the stream has lost its place in time: at each glitch or stall, and at each rest."""
        return int(self.now["breaks"][0])

    @property
    def glitches(self) -> int:
        """Overruns and underruns that the device has reported, or that were inferred."""
        return int(self.now["glitches"][0])

    @property
    def calls(self) -> int:
        return int(self.now["count"][0])

    def infer_glitches(self, headroom_s: float) -> None:
        """For a device that reports none. Its buffer lasts through a call that is `headroom_s` late."""
        self.now["headroom_s"] = headroom_s

    def offset_s(self, time_s: float) -> float | None:
        """The system time of frame 0, or None unless the device has been running steadily."""
        offset_s = _steady_offset_s(self.ticks, self.now, time_s)
        return offset_s if offset_s < math.inf else None


def create_clock() -> DeviceClock:
    lateness = {"headroom_s": math.inf, "late_at_s": math.inf, "due_offset_s": 0.0}
    return DeviceClock(np.zeros((_TICKS, 2)), scalars(count=0, first=0, breaks=0, glitches=0, **lateness))


@kernel
def tick(clock: DeviceClock, time_s: float, moved_s: float) -> None:
    """Note a call of the device, which has recorded or played `moved_s` in all."""
    now, offset_s = clock.now[0], time_s - moved_s
    # The first calls are left out, since an output's come early, to fill its buffer.
    if now.headroom_s < math.inf and now.count >= _TICKS:
        _infer_glitch(clock, time_s, offset_s)
    count, first = now.count, now.first
    if count - first >= _TICKS // 4 and offset_s > clock.ticks[(count - 1) % _TICKS, 1] + _STALL_S:
        latest_s = -math.inf
        for number in range(max(first, count - _TICKS), count):
            latest_s = max(latest_s, clock.ticks[number % _TICKS, 1])
        if offset_s > latest_s + _STALL_S:
            note_break(clock, False)
    clock.ticks[count % _TICKS, 0], clock.ticks[count % _TICKS, 1] = time_s, offset_s
    fence()
    now.count = count + 1


@kernel
def _infer_glitch(clock: DeviceClock, time_s: float, offset_s: float) -> None:
    """Sound was lost if a call was later than the buffer allows, and the stream then stays behind."""
    now = clock.now[0]
    if now.late_at_s == math.inf:
        last_call_s = clock.ticks[(now.count - 1) % _TICKS, 0]
        now.due_offset_s = least_offset_s(clock.ticks, clock.now, last_call_s - _WINDOW_S, _SHORTEST_WINDOW_S)
        if offset_s > now.due_offset_s + now.headroom_s:
            now.late_at_s = time_s
    elif offset_s < now.due_offset_s + _LEAST_LOSS_S:
        now.late_at_s = math.inf
    elif time_s > now.late_at_s + _CATCH_UP_S:
        now.late_at_s = math.inf
        note_break(clock, True)


@kernel
def note_break(clock: DeviceClock, is_glitch: bool) -> None:
    """The stream has lost its place in time, so the ticks so far no longer count."""
    now = clock.now[0]
    now.first = now.count
    fence()
    now.breaks += 1
    now.glitches += is_glitch


@kernel
def least_offset_s(ticks: Doubles, now: Scalars, since_s: float, shortest_window_s: float) -> float:
    """Infinity if the ticks since then, and since the last break, span too short a time."""
    count, least_s, span_s = now[0].count, math.inf, 0.0
    fence()
    for number in range(max(now[0].first, count - _TICKS + 2), count):
        if ticks[number % _TICKS, 0] > since_s:
            least_s = min(least_s, ticks[number % _TICKS, 1])
            span_s = max(span_s, ticks[(count - 1) % _TICKS, 0] - ticks[number % _TICKS, 0])
    return least_s if span_s >= shortest_window_s else math.inf


@entry_point
def _steady_offset_s(ticks: Doubles, now: Scalars, time_s: float) -> float:
    return least_offset_s(ticks, now, time_s - _WINDOW_S, _SHORTEST_WINDOW_S)
