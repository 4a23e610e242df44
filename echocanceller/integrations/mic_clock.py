"""Tells which moment of the microphone's stream is now, from when its blocks arrive.

Blocks come late by a varying time, so the stream's clock is that of the most punctual recent one. After a gap
there are two cases. Audio that was only held up follows in a burst, and the clock stands. Audio that was lost
never comes, and the stream's position must skip it.

A block's "start" is when the stream would have started, had that block taken no time to arrive.
"""

import math
from collections import deque
from dataclasses import dataclass

_RECENT_S = 2.0
_GAP_S, _USUAL_JITTER_S = 0.1, 0.01
# Audio was lost once the blocks that follow the gap come evenly, and make up no time.
_STEADY_WITHIN_S, _STEADY_FOR_S, _LONGEST_WAIT_S = 0.04, 0.15, 1.0
# Lateness that was made up lately, up to this much, is the network's jitter and no gap.
_MOST_JITTER_S, _JITTER_MEMORY_S = 0.5, 20.0
_REVOCABLE_FOR_S = 5.0


@dataclass
class _Gap:
    ended_s: float
    steady_since_s: float
    least_lateness_s: float


class MicClock:
    def __init__(self, now_s: float) -> None:
        self.position_s = 0.0
        """The end of the newest block, in the stream's own time."""
        self.revocable_s = 0.0
        """The last skip, while it may yet turn out that its audio was only slow."""
        self._skipped_at_s = self._start_at_skip_s = self._last_arrival_s = now_s
        self._recent = deque([(now_s, now_s)])  # Arrivals and starts. The first has the earliest start.
        self._gap: _Gap | None = None
        self._jitter_s = self._peak_lateness_s = 0.0

    @property
    def in_step(self) -> bool:
        """False after a gap, until it is known whether audio was lost."""
        return self._gap is None

    def position_at(self, now_s: float) -> float:
        return max(now_s - self._recent[0][1], self.position_s)

    def arrive(self, now_s: float, duration_s: float, *, can_wait: bool) -> float:
        """Count a block. Returns the seconds to skip before those that wait, or less than 0 to go back."""
        is_first = self.position_s == 0
        self.position_s += duration_s
        skip_s = self._revoke_skip(now_s)
        lateness_s = now_s - self.position_s - self._recent[0][1]
        self._follow_jitter(now_s, lateness_s)
        if lateness_s > _GAP_S + self._jitter_s and not skip_s:
            gap = self._gap = self._gap or _Gap(now_s, now_s, lateness_s)
            if not -duration_s / 2 < lateness_s - gap.least_lateness_s < _STEADY_WITHIN_S:
                gap.steady_since_s = now_s
            gap.least_lateness_s = min(gap.least_lateness_s, lateness_s)
            if (
                can_wait
                and now_s - gap.steady_since_s < _STEADY_FOR_S
                and now_s - gap.ended_s < _LONGEST_WAIT_S
            ):
                return 0.0
            skip_s = self.revocable_s = gap.least_lateness_s
            self.position_s += skip_s
            self._skipped_at_s, self._start_at_skip_s, self._peak_lateness_s = now_s, self._recent[0][1], 0.0
        elif is_first and lateness_s > _USUAL_JITTER_S:
            # A greeting has started the clock. Were it reset, later answers would have another delay.
            skip_s = lateness_s
            self.position_s += skip_s
        self._gap = None
        self._note_start(now_s, now_s - self.position_s)
        return skip_s

    def _revoke_skip(self, now_s: float) -> float:
        """Go back if the stream has since made up most of what seemed lost."""
        skipped_s = self.revocable_s
        if now_s - self._skipped_at_s > _REVOCABLE_FOR_S:
            self.revocable_s = 0.0
        elif skipped_s and now_s - self.position_s < self._start_at_skip_s - skipped_s / 2:
            self.position_s -= skipped_s
            self._recent = deque([(now_s, self._start_at_skip_s)])
            self._jitter_s, self.revocable_s = min(skipped_s, _MOST_JITTER_S), 0.0
            return -skipped_s
        return 0.0

    def _follow_jitter(self, now_s: float, lateness_s: float) -> None:
        fading = math.exp((self._last_arrival_s - now_s) / _JITTER_MEMORY_S)
        self._last_arrival_s = now_s
        self._peak_lateness_s = max(fading * self._peak_lateness_s, lateness_s)
        made_up_s = self._peak_lateness_s - lateness_s
        self._jitter_s = min(max(fading * self._jitter_s, made_up_s), _MOST_JITTER_S)

    def _note_start(self, now_s: float, start_s: float) -> None:
        while self._recent and self._recent[-1][1] >= start_s:
            self._recent.pop()
        self._recent.append((now_s, start_s))
        while self._recent[0][0] < now_s - _RECENT_S:
            self._recent.popleft()
