"""Tells which moment of the microphone's stream is now, from when its blocks arrive.

Blocks come late by a varying time, so the stream's clock is that of the most punctual recent one. After a gap
there are two cases. Audio that was only held up follows in a burst, and the clock stands. Audio that was lost
never comes, and the stream's position must skip it.
"""

import math
from collections import deque

_RECENT_S = 1.0
_GAP_S = 0.1
# A burst is over once this long has passed with no block more punctual than those before it.
_BURST_OVER_S = 0.1


class MicClock:
    def __init__(self, now_s: float) -> None:
        self.position_s = 0.0
        """The end of the newest block, in the stream's own time."""
        # (arrival, start): the time at which the stream would have started, were this block punctual.
        self._recent = deque([(now_s, now_s)])
        self._after_gap: tuple[float, float] | None = None

    @property
    def in_step(self) -> bool:
        """False after a gap, until it is known whether audio was lost."""
        return self._after_gap is None

    def position_at(self, now_s: float) -> float:
        return max(now_s - self._recent[0][1], self.position_s)

    def arrive(self, now_s: float, duration_s: float, *, can_wait: bool) -> float:
        """Count a block. Returns how many seconds turn out to have been lost in the last gap."""
        self.position_s += duration_s
        start_s, lost_s = now_s - self.position_s, 0.0
        if start_s - self._recent[0][1] > _GAP_S:
            improved_s, best_start_s = self._after_gap or (now_s, math.inf)
            if start_s < best_start_s - duration_s / 2:
                improved_s = now_s
            self._after_gap = improved_s, min(start_s, best_start_s)
            if can_wait and now_s - improved_s < _BURST_OVER_S:
                return 0.0
            lost_s = self._after_gap[1] - self._recent[0][1]
            self.position_s += lost_s
            start_s -= lost_s
        self._after_gap = None
        # A sliding minimum: starts rise from the oldest entry to the newest.
        while self._recent and self._recent[-1][1] >= start_s:
            self._recent.pop()
        self._recent.append((now_s, start_s))
        while self._recent[0][0] < now_s - _RECENT_S:
            self._recent.popleft()
        return lost_s
