"""Measures how fast two devices' clocks part."""

import math
from collections import deque
from statistics import median

# Where a sound server's period beats against ours, an offset rises and falls by up to a period, at any pace,
# with no drift behind it. So only a larger change is evidence, and rates come from minutes of history.
WANDER_S = 0.025
_WINDOW_S = 10.0
_HISTORY_WINDOWS = 60


class Skew:
    def __init__(self) -> None:
        self.rate: float | None = None
        """Seconds per second. None until the clocks have parted by more than wander can explain."""
        self._points: deque[tuple[float, float]] = deque(maxlen=_HISTORY_WINDOWS)
        self._window_start_s: float | None = None
        self._least_s = (math.inf, math.inf)
        self._first_gap_s: float | None = None

    def add(self, now_s: float, first_offset_s: float, second_offset_s: float) -> None:
        """Offsets as `DeviceClock` gives them. The rate is that of the first less the second."""
        if self._window_start_s is None:
            self._window_start_s = now_s
        self._least_s = min(self._least_s[0], first_offset_s), min(self._least_s[1], second_offset_s)
        if now_s - self._window_start_s >= _WINDOW_S:
            self._estimate(now_s, self._least_s[0] - self._least_s[1])
            self.restart_window()

    def restart_window(self) -> None:
        self._window_start_s, self._least_s = None, (math.inf, math.inf)

    def _estimate(self, now_s: float, gap_s: float) -> None:
        self._points.append((now_s, gap_s))
        if self._first_gap_s is None:
            self._first_gap_s = gap_s
        points = list(self._points)
        if len(points) >= 4 and (self.rate is not None or abs(gap_s - self._first_gap_s) > WANDER_S):
            # Slopes over a quarter of the history: a step spoils under half, so the median ignores it.
            later = points[len(points) // 4 :]
            self.rate = median((b[1] - a[1]) / (b[0] - a[0]) for a, b in zip(points, later, strict=False))
