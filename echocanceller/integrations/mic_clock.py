"""Estimates the microphone's clock from the times at which its blocks arrive.

The network delays each block by a varying time. A block's *offset* is its arrival time less its position in
the stream. The smallest recent offset belongs to the block that was delayed least, and maps the event loop's
time to the stream's. A block's *lateness* is by how much its offset exceeds that.

Very late blocks have two explanations. Audio that was only held up follows in a burst, and the
lateness falls again. Audio that was lost never comes: the lateness stays, and the position must skip it.
A network that stays slow for a while looks like a loss, so a skip is undone if the stream later catches up.
Where packets have timestamps, they say what was lost, and none of that has to be guessed.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

# Long enough to hold a punctual block, and short enough to follow clock drift and single lost packets.
_OFFSET_WINDOW_S = 2.0
# With timestamps no loss goes unseen, so the window need only follow the drift.
_STAMPED_OFFSET_WINDOW_S = 20.0
# A timestamp that makes a block this early is ignored: the sender's clock may have jumped.
_EARLIEST_STAMPED_S = -0.5
# So is one that makes a block this late: the sender's clock may have stopped.
_LATEST_STAMPED_S = 1.0
# Lateness beyond the jitter that counts as a gap. The canceller's own delay search covers shorter losses.
_GAP_S = 0.1
# After a gap, the lateness counts as steady while it neither falls nor rises by more than this.
_STEADY_RANGE_S = 0.04
# Blocks whose lateness is steady for this long are not catching up, so audio was lost.
_STEADY_FOR_S = 0.15
# The caller's voice waits for that decision, so it is forced after this long.
_DECIDE_WITHIN_S = 1.0
# Allowing for more jitter than this would hide real losses.
_MAX_JITTER_S = 0.5
# Congestion comes in spells, so the jitter estimate outlasts the calm between them.
_JITTER_TIME_CONSTANT_S = 20.0
# How long a skip can be undone. A network that is slow for longer has simply changed its delay.
_UNDO_WITHIN_S = 5.0
# A first block that is later than this means that playback began before the microphone did.
_FIRST_BLOCK_TOLERANCE_S = 0.01


class _Arrival(NamedTuple):
    time_s: float
    offset_s: float


class _Skip(NamedTuple):
    """A gap that was taken for a loss."""

    time_s: float
    duration_s: float
    offset_before_s: float


@dataclass
class _Gap:
    """A run of late blocks that may follow a loss."""

    first_arrival_s: float
    steady_since_s: float
    """Since when the blocks' lateness has neither fallen nor risen much."""
    min_lateness_s: float


class MicClock:
    """Position 0 is the loop's time `now_s`, whether the microphone or playback starts then."""

    def __init__(self, now_s: float) -> None:
        self.position_s = 0.0
        """The end of the newest block, counting audio that was lost."""
        self._arrivals = deque([_Arrival(now_s, now_s)])  # A sliding minimum: offsets rise from the first.
        self._gap: _Gap | None = None
        self._last_skip: _Skip | None = None
        self._last_arrival_s = now_s
        self._jitter_s = self._peak_lateness_s = 0.0

    @property
    def gap_is_undecided(self) -> bool:
        """Whether the newest blocks are late, and it is too soon to tell a loss from a delay."""
        return self._gap is not None

    @property
    def max_rewind_s(self) -> float:
        """How far the position may yet move back."""
        return self._last_skip.duration_s if self._last_skip else 0.0

    def position_at(self, now_s: float) -> float:
        return now_s - self._arrivals[0].offset_s

    def arrive(self, now_s: float, duration_s: float, stamped_loss_s: float | None = None) -> float:
        """Count a block. Returns the seconds that were lost before it and any blocks of an undecided gap.

        The result is negative when a skip is undone.
        """
        is_first = self.position_s == 0
        self.position_s += duration_s
        if stamped_loss_s is not None and not is_first and not self._gap:
            stamped_lateness_s = self.position_at(now_s) - self.position_s - stamped_loss_s
            if _EARLIEST_STAMPED_S < stamped_lateness_s < _LATEST_STAMPED_S:
                return self._advance(now_s, stamped_loss_s, _STAMPED_OFFSET_WINDOW_S)
        if undone_s := self._undo_skip_if_caught_up(now_s):
            return self._advance(now_s, -undone_s)
        lateness_s = self.position_at(now_s) - self.position_s
        self._track_jitter(now_s, lateness_s)
        if lateness_s > _GAP_S + self._jitter_s:
            gap = self._track_gap(now_s, duration_s, lateness_s)
            is_steady = now_s - gap.steady_since_s >= _STEADY_FOR_S
            return self.skip_gap(now_s) if is_steady or now_s - gap.first_arrival_s >= _DECIDE_WITHIN_S else 0
        # If playback started the clock, the time until the microphone opened counts as lost. Otherwise the
        # echo of that first sound would have another delay than the echo of all that follows.
        return self._advance(now_s, lateness_s if is_first and lateness_s > _FIRST_BLOCK_TOLERANCE_S else 0)

    def skip_gap(self, now_s: float) -> float:
        """Take the undecided gap for a loss. Returns its length in seconds."""
        assert self._gap
        lost_s, self._peak_lateness_s = self._gap.min_lateness_s, 0.0
        self._last_skip = _Skip(now_s, lost_s, self._arrivals[0].offset_s)
        return self._advance(now_s, lost_s)

    def _advance(self, now_s: float, lost_s: float, window_s: float = _OFFSET_WINDOW_S) -> float:
        self.position_s += lost_s
        self._gap, offset_s = None, now_s - self.position_s
        while self._arrivals and self._arrivals[-1].offset_s >= offset_s:
            self._arrivals.pop()
        self._arrivals.append(_Arrival(now_s, offset_s))
        while self._arrivals[0].time_s < now_s - window_s:
            self._arrivals.popleft()
        return lost_s

    def _undo_skip_if_caught_up(self, now_s: float) -> float:
        """The seconds to move back, once blocks come early by over half of what was skipped."""
        if (skip := self._last_skip) is None or now_s - skip.time_s > _UNDO_WITHIN_S:
            self._last_skip = None
            return 0.0
        if now_s - self.position_s >= skip.offset_before_s - skip.duration_s / 2:
            return 0.0
        self._arrivals = deque([_Arrival(now_s, skip.offset_before_s)])
        self._jitter_s, self._last_skip = min(skip.duration_s, _MAX_JITTER_S), None
        return skip.duration_s

    def _track_gap(self, now_s: float, duration_s: float, lateness_s: float) -> _Gap:
        gap = self._gap = self._gap or _Gap(now_s, now_s, lateness_s)
        # In a burst each block is less late than the last, by nearly its own duration.
        if not -duration_s / 2 < lateness_s - gap.min_lateness_s < _STEADY_RANGE_S:
            gap.steady_since_s = now_s
        gap.min_lateness_s = min(gap.min_lateness_s, lateness_s)
        return gap

    def _track_jitter(self, now_s: float, lateness_s: float) -> None:
        """Jitter is how far the lateness has fallen from its recent peak. That of a loss never falls."""
        decay = math.exp((self._last_arrival_s - now_s) / _JITTER_TIME_CONSTANT_S)
        self._last_arrival_s = now_s
        self._peak_lateness_s = max(decay * self._peak_lateness_s, lateness_s)
        made_up_s = self._peak_lateness_s - lateness_s
        self._jitter_s = min(max(decay * self._jitter_s, made_up_s), _MAX_JITTER_S)
