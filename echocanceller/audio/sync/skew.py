"""Estimates the clock skew between two devices."""

import math
from collections import deque
from statistics import median

# A sound server's period beats against our callback's, which makes an offset wander by up to one period even
# with no skew. So only a larger change is evidence, and the skew is estimated from minutes of history.
WANDER_S = 0.025
_WINDOW_S = 10.0
_HISTORY_WINDOWS = 60


class SkewEstimator:
    def __init__(self) -> None:
        self.rate: float | None = None
        """Seconds per second. None until the clocks have drifted apart by more than wander can explain."""
        self._points: deque[tuple[float, float]] = deque(maxlen=_HISTORY_WINDOWS)
        self._window_start_s: float | None = None
        self._min_offsets_s = (math.inf, math.inf)
        self._first_gap_s: float | None = None

    def add(self, now_s: float, first_offset_s: float, second_offset_s: float) -> None:
        """Offsets as `DeviceClock` gives them. The rate is that of the first less the second."""
        if self._window_start_s is None:
            self._window_start_s = now_s
        self._min_offsets_s = (
            min(self._min_offsets_s[0], first_offset_s),
            min(self._min_offsets_s[1], second_offset_s),
        )
        if now_s - self._window_start_s >= _WINDOW_S:
            self._estimate(now_s, self._min_offsets_s[0] - self._min_offsets_s[1])
            self.restart_window()

    def restart_window(self) -> None:
        self._window_start_s, self._min_offsets_s = None, (math.inf, math.inf)

    def _estimate(self, now_s: float, gap_s: float) -> None:
        self._points.append((now_s, gap_s))
        if self._first_gap_s is None:
            self._first_gap_s = gap_s
        points = list(self._points)
        if len(points) >= 4 and (self.rate is not None or abs(gap_s - self._first_gap_s) > WANDER_S):
            # Each slope spans a quarter of the history. A step affects under half, so the median ignores it.
            later = points[len(points) // 4 :]
            self.rate = median((b[1] - a[1]) / (b[0] - a[0]) for a, b in zip(points, later, strict=False))
