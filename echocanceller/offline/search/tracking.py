"""Follows the echo's lag through a recording, window by window, and searches again wherever it is lost."""

from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.correlation import peak_position
from echocanceller.offline.search.lags import REACH, LagRange, is_sustained, scores
from echocanceller.offline.search.recording import RATE, Signal

# About a second.
WINDOW = 8192
STEP = WINDOW // 2
# A lost echo is looked for this near to its last lag in every window: 1.5 s.
_NEAR_REACH = 3 * RATE // 2
# In a few windows it is looked for this far, in case the microphone's recorder paused.
_WIDEST_REACH = 600 * RATE
# This keeps the FFT, and so the memory, at one size.
_LAGS_AT_ONCE = 2**19 - 2 * WINDOW

# Scores are in standard deviations, and a real echo has 6 to 35. This one needs no matched filter.
CLEAR_SCORE = 12.0
# Among a million lags, chance seldom passes 6.
FOUND_SCORE = 6.5
# Less is enough at a lag that is already known.
_FOLLOWED_SCORE = 4.5
# Only what exceeds this counts towards a run's support.
CHANCE_SCORE = 4.0
# A run becomes the one to follow at this support: one clear window, or a few faint ones.
_TRUSTED_SUPPORT = 8.0
# The repeats of a loop score within this ratio of each other.
_EQUAL_SCORE_RATIO = 0.8

# A talker or a laptop that moves a little changes the lag by less.
SAME_LAG = 0.0015 * RATE
# A lag is followed through this much clock drift: 300 ppm.
_WORST_DRIFT = 300e-6
# After a short skip the old lag lies in the reverberation of the new one, and still scores. So a lag is given
# up if its score is under this ratio of a rival's.
_RIVAL_SCORE_RATIO = 0.6
# Rivals are looked for within 50 ms.
_RIVAL_REACH = RATE // 20
# 20 s, which is longer than most turns in a conversation.
_LOOK_AHEAD_WINDOWS = 40
# Beside the current run, this many others are followed.
_RECENT_RUNS = 3
# They are dropped once they have been missing for 5 s.
_RECENT_WINDOWS = 10


class Anchor(NamedTuple):
    """A window of the microphone in which the echo was seen."""

    start: int
    lag: float
    score: float


@dataclass(eq=False)
class Run:
    """Anchors at one lag, apart from drift."""

    anchors: list[Anchor]
    support: float = field(init=False)
    """The anchors' scores above chance, summed."""

    def __post_init__(self) -> None:
        self.support = sum(anchor.score - CHANCE_SCORE for anchor in self.anchors)

    @classmethod
    def joined(cls, runs: "Iterable[Run]") -> "Run":
        return cls(sorted(anchor for run in runs for anchor in run.anchors))

    def add(self, anchor: Anchor) -> None:
        self.anchors.append(anchor)
        self.support += anchor.score - CHANCE_SCORE

    def nearest(self, start: int) -> Anchor:
        index = bisect(self.anchors, start, key=lambda anchor: anchor.start)
        return min(self.anchors[max(index - 1, 0) : index + 1], key=lambda anchor: abs(anchor.start - start))

    @property
    def last(self) -> Anchor:
        return self.anchors[-1]

    @property
    def usual_score(self) -> float:
        return float(np.median([anchor.score for anchor in self.anchors]))

    @property
    def lag(self) -> float:
        return float(np.median([anchor.lag for anchor in self.anchors]))


def track(mic: Signal, reference: Signal, excluded: Sequence[LagRange], within: LagRange) -> list[Run]:
    """Every run that was seen, true or not. `chaining` chooses among them."""
    tracker = _LagTracker(mic, reference, excluded, within)
    for start in range(0, max(len(mic) - STEP, 1), STEP):
        tracker.visit(start)
    return tracker.runs


def follow(known: Anchor, heard: np.ndarray, start: int, reference: Signal) -> Anchor | None:
    """The echo in the window `heard`, if it is at the lag that is known from another window."""
    reach = round(SAME_LAG + min(_WORST_DRIFT * abs(start - known.start), _RIVAL_REACH)) + _RIVAL_REACH
    lowest = round(known.lag) - reach
    score = scores(heard, start, reference, lowest, lowest + 2 * reach)
    peak = _RIVAL_REACH + int(score[_RIVAL_REACH:-_RIVAL_REACH].argmax())
    if score[peak] < max(_FOLLOWED_SCORE, _RIVAL_SCORE_RATIO * score.max()):
        return None
    return Anchor(start, lowest + peak_position(score, peak), float(score[peak]))


class _LagTracker:
    def __init__(
        self, mic: Signal, reference: Signal, excluded: Sequence[LagRange], within: LagRange
    ) -> None:
        self.runs: list[Run] = []
        self._mic, self._reference, self._excluded, self._within = mic, reference, excluded, within
        self._current: Run | None = None
        self._recent: list[Run] = []
        self._lost_windows = 0
        self._looked_ahead_to, self._returns_at = 0, -1

    def visit(self, start: int) -> None:
        heard = self._mic.read(start, WINDOW)
        if not heard.any():
            return
        recent = {run: None for run in self._recent if start - run.last.start <= _RECENT_WINDOWS * STEP}
        self._recent = sorted(recent, key=lambda run: run.last.start)[-_RECENT_RUNS:]
        followed = dict.fromkeys(self._recent + ([self._current] if self._current else []))
        seen: list[Run] = []
        for run in followed:
            anchor = follow(run.last, heard, start, self._reference)
            if anchor and not any(abs(anchor.lag - other.last.lag) < SAME_LAG for other in seen):
                run.add(anchor)
                seen.append(run)
        if any(run.last.score >= FOUND_SCORE for run in seen):
            self._lost_windows = 0
        elif anchor := self._search(heard, start):
            self.runs.append(run := Run([anchor]))
            seen.append(run)
            self._recent.append(run)
        trusted = [run for run in seen if run.support >= _TRUSTED_SUPPORT]
        best = max(trusted, key=lambda run: run.last.score, default=None)
        if best and best is not self._current and best.last.score >= FOUND_SCORE:
            if self._current:
                self._recent.append(self._current)
            self._current, self._looked_ahead_to, self._returns_at = best, start, -1

    def _search(self, heard: np.ndarray, start: int) -> Anchor | None:
        # Until an echo is found, the likeliest case is that the recorders started together.
        last = self._current.last if self._current else Anchor(0, 0, 0)
        lag = round(last.lag)
        # At this lag the reference goes on where it left off, as it does if its recorder skips silences.
        resumed = lag + start - last.start
        ranges = [(lag - _NEAR_REACH, lag + _NEAR_REACH), (resumed - 2 * _NEAR_REACH, resumed + WINDOW)]
        peaks = list(self._peaks(heard, start, ranges))
        if reach := REACH if peaks else self._reach_due(start):
            ranges += [(lag - reach, lag + REACH), (resumed - REACH, resumed)]
            peaks = list(self._peaks(heard, start, ranges))
        if not peaks:
            return None
        likeliest = resumed if self._current else RATE

        def implausibility(peak: Anchor) -> tuple[float, float]:
            return max(lag - peak.lag, 2 * (peak.lag - likeliest - WINDOW), 0), -peak.lag

        # Looped sound matches at every repeat, so take the one that implies the shortest skip.
        strongest = max(peak.score for peak in peaks)
        return min(
            (peak for peak in peaks if peak.score >= _EQUAL_SCORE_RATIO * strongest), key=implausibility
        )

    def _reach_due(self, start: int) -> int:
        """How far to search in this window, if at all. Wide searches grow rarer while they find nothing."""
        if self._lag_returns(start):
            return 0
        self._lost_windows = lost = self._lost_windows + 1
        if lost % (2 if lost <= 24 else 8 if lost <= 240 else 32):
            return 0
        return _WIDEST_REACH if self._current and lost in (4, 8, 16, 32, 64, 128, 256) else REACH

    def _lag_returns(self, start: int) -> bool:
        """Whether the same lag is seen again soon. Then this is a pause in the echo, and no skip."""
        if self._current is None:
            return False
        ahead = max(self._looked_ahead_to, start)
        while self._returns_at <= start and ahead < min(start + _LOOK_AHEAD_WINDOWS * STEP, len(self._mic)):
            self._looked_ahead_to = ahead = ahead + STEP
            anchor = follow(self._current.last, self._mic.read(ahead, WINDOW), ahead, self._reference)
            if anchor and anchor.score >= FOUND_SCORE:
                self._returns_at = ahead
        return self._returns_at > start

    def _peaks(self, heard: np.ndarray, start: int, ranges: list[LagRange]) -> Iterator[Anchor]:
        possible = max(start - len(self._reference), self._within[0]), min(start + WINDOW, self._within[1])
        least = FOUND_SCORE
        for lowest, highest in _joined(ranges, within=possible):
            score = scores(heard, start, self._reference, lowest, highest)
            for low, high in self._excluded:
                score[max(low - lowest, 0) : max(high - lowest, 0)] = 0
            least = max(least, _EQUAL_SCORE_RATIO * score.max())
            while score[peak := int(score.argmax())] >= least:
                if is_sustained(heard, start, self._reference, lowest + peak):
                    yield Anchor(start, lowest + peak_position(score, peak), float(score[peak]))
                score[max(peak - 2 * _RIVAL_REACH, 0) : peak + 2 * _RIVAL_REACH] = 0


def _joined(ranges: list[LagRange], within: LagRange) -> Iterator[LagRange]:
    """The same lags, each once, in ranges of a bounded size."""
    joined: list[list[int]] = []
    for lowest, highest in sorted(ranges):
        if joined and lowest <= joined[-1][1]:
            joined[-1][1] = max(joined[-1][1], highest)
        else:
            joined.append([lowest, highest])
    for lowest, highest in joined:
        highest = min(highest, within[1])
        for first in range(max(lowest, within[0]), highest, _LAGS_AT_ONCE):
            yield first, min(first + _LAGS_AT_ONCE, highest)
