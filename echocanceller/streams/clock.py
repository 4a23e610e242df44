"""Estimates the offset between a device's sample clock and the system clock."""

from collections import deque

_WINDOW_S = 0.4
_SHORTEST_WINDOW_S = 0.15


class DeviceClock:
    """The audio callback calls `tick`; another thread reads the offset.

    A callback can come late but never early. So the minimum of (time of call − audio moved so far) over a
    short window is free of scheduling jitter: it ramps with the device's drift, and steps when the device
    loses samples. PortAudio's own timestamps are zero or estimated on several host APIs.
    """

    def __init__(self) -> None:
        self.glitches = 0
        """Overruns and underruns that the device has reported."""
        self._ticks: deque[tuple[float, float]] = deque(maxlen=48)

    def tick(self, now_s: float, moved_s: float, glitch: bool) -> None:
        if glitch:
            self._ticks.clear()
            self.glitches += 1
        self._ticks.append((now_s, now_s - moved_s))

    def offset_s(self, now_s: float) -> float | None:
        """The system time of frame 0, or None unless the device has been running steadily."""
        recent = [tick for tick in self._ticks.copy() if tick[0] > now_s - _WINDOW_S]
        if not recent or recent[-1][0] - recent[0][0] < _SHORTEST_WINDOW_S:
            return None
        return min(offset_s for _, offset_s in recent)
