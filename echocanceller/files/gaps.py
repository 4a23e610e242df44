"""Tells from a track's timestamps where sound is missing, however short, without taking jitter for it."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from statistics import median
from typing import Generic, NamedTuple, TypeVar

Sound = TypeVar("Sound")

_WINDOW_FRAMES = 24  # A step in the timestamps is judged by this many frames before it, and as many after.
_SHORTEST_GAP_S = 0.002  # Matroska rounds timestamps to 1 ms.
_LARGEST_JITTER_S = 0.1  # A larger step is a gap, however much the timestamps jitter.
_LONGEST_UNCONFIRMED_S = 60  # A larger step in the last few frames is taken for a damaged timestamp.


class Span(NamedTuple, Generic[Sound]):
    """A decoded frame or a lost stretch, with its timestamp if it has one."""

    sound: Sound | None
    """None where it is lost."""
    duration_s: float
    time_s: float | None = None


def with_gaps(spans: Iterable[Span[Sound]], start_s: float, tick_s: float) -> Iterator[Span[Sound]]:
    """The same spans, and a lost one for each gap. The timestamps begin at `start_s`, in ticks of `tick_s`.

    A span's lateness is its timestamp less the length of all before it. Jitter moves that both ways, and a
    drifting clock moves it slowly. Only a gap makes it step up and stay there.
    """
    precision_s = max(1.5 * tick_s, _SHORTEST_GAP_S)
    before: deque[float] = deque([start_s], maxlen=_WINDOW_FRAMES)
    filled_s = 0.0
    for ahead in _windows(_with_lateness(spans)):
        span, lateness_s = ahead[0]
        if lateness_s is not None:
            if lateness_s - filled_s - min(before) > precision_s:
                after = [late_s - filled_s for _, late_s in ahead if late_s is not None]
                if gap_s := _step_s(before, after, precision_s):
                    # Whole frames are the usual loss, and their length is known better than the timestamps.
                    whole_s = round(gap_s / span.duration_s) * span.duration_s if span.duration_s else 0
                    gap_s = whole_s if abs(whole_s - gap_s) <= tick_s else gap_s
                    filled_s += gap_s
                    yield Span(None, gap_s)
            before.append(lateness_s - filled_s)
        yield span


def _step_s(before: deque[float], after: list[float], precision_s: float) -> float:
    """How far the lateness has risen for good. 0 if jitter could explain it."""
    jitter_s = max(earlier - later for earlier, later in pairwise(chain(before, after)))
    tolerance_s = max(precision_s, min(1.5 * jitter_s, _LARGEST_JITTER_S))
    usual_s, least_s = median(before), min(after)
    # At a track's end, too few frames follow to show that a leap is more than a damaged timestamp.
    is_doubtful = len(after) < _WINDOW_FRAMES // 2 and least_s - usual_s > _LONGEST_UNCONFIRMED_S
    if least_s - usual_s <= tolerance_s or is_doubtful:
        return 0.0
    # Those that are later still lie beyond a further gap.
    return median(late_s for late_s in after if late_s <= least_s + tolerance_s) - usual_s


def _with_lateness(spans: Iterable[Span[Sound]]) -> Iterator[tuple[Span[Sound], float | None]]:
    elapsed_s = 0.0
    for span in spans:
        yield span, None if span.time_s is None else span.time_s - elapsed_s
        elapsed_s += span.duration_s


def _windows(items: Iterable[Sound]) -> Iterator[deque[Sound]]:
    """Each item, with those that follow it."""
    window: deque[Sound] = deque()
    for item in items:
        window.append(item)
        if len(window) == _WINDOW_FRAMES:
            yield window
            window.popleft()
    while window:
        yield window
        window.popleft()
