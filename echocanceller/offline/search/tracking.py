"""Follows the echo's lag through a recording, window by window, and searches again wherever it is lost."""

from bisect import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from echocanceller.offline.search.correlation import is_sustained, peak_position, scores
from echocanceller.offline.search.whitening import RATE, Signal

WINDOW = 8192
STEP = WINDOW // 2
REACH = 33 * RATE
"""Either way: 30 s between the recorders, and the echo's own delay."""
_FAR_REACH = 600 * RATE
_NEAR_REACH = 3 * RATE // 2
_LAGS_AT_ONCE = 2**19 - 2 * WINDOW

# Scores, in standard deviations. Among a million lags chance seldom passes 6; a real echo has 6 to 35.
CLEAR_SCORE = 12.0
FOUND_SCORE = 6.5
_FOLLOWED_SCORE = 4.5
CHANCE_SCORE = 4.0
_TRUSTED_SUPPORT = 8.0

SAME_LAG = 0.0015 * RATE
_WORST_DRIFT = 300e-6
_RIVAL_REACH = RATE // 20
_LOOK_AHEAD_WINDOWS = 40
_RECENT_WINDOWS, _RECENT_RUNS = 10, 3
_LOOK_BACK_WINDOWS = 12
_COMPLETED_RUNS = 6

LagRange = tuple[int, int]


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


def track(mic: Signal, reference: Signal, excluded: Sequence[LagRange] = ()) -> list[Run]:
    """Every run that was seen, true or not. `chaining` chooses among them."""
    tracker = _Tracker(mic, reference, excluded)
    for start in range(0, max(len(mic) - STEP, 1), STEP):
        tracker.visit(start)
    strongest = sorted(tracker.runs, key=lambda run: -run.support)[:_COMPLETED_RUNS]
    completed = {run: _completed(run, strongest, mic, reference) for run in strongest}
    return [completed.get(run, run) for run in tracker.runs]


def _completed(run: Run, others: list[Run], mic: Signal, reference: Signal) -> Run:
    """Adds the windows that another run took first. A passage that is played twice matches at both lags."""
    anchors = {anchor.start: anchor for anchor in run.anchors}
    for other in others:
        if abs(other.lag - run.lag) > _NEAR_REACH and share_heard_during(run, other, mic, reference) > 0.25:
            for start in {anchor.start for anchor in other.anchors} - anchors.keys():
                if found := follow(run.nearest(start), mic.read(start, WINDOW), start, reference):
                    anchors[start] = found
    return Run(sorted(anchors.values()))


def follow(known: Anchor, heard: np.ndarray, start: int, reference: Signal) -> Anchor | None:
    """The echo in the window `heard`, if it is at the lag that is known from another window."""
    reach = round(SAME_LAG + min(_WORST_DRIFT * abs(start - known.start), _RIVAL_REACH)) + _RIVAL_REACH
    lowest = round(known.lag) - reach
    score = scores(heard, start, reference, lowest, lowest + 2 * reach)
    peak = _RIVAL_REACH + int(score[_RIVAL_REACH:-_RIVAL_REACH].argmax())
    # After a short skip the old lag lies in the reverberation of the new one, and still scores.
    if score[peak] < max(_FOLLOWED_SCORE, 0.6 * score.max()):
        return None
    return Anchor(start, lowest + peak_position(score, peak), float(score[peak]))


def share_heard_during(run: Run, other: Run, mic: Signal, reference: Signal) -> float:
    """In how much of another run the echo at this run's lag goes on. After a skip it would have stopped."""
    # The first and the last window may reach across a skip.
    inner = other.anchors[1:-1]
    seen = []
    for anchor in inner[:: len(inner) // 12 + 1]:
        found = follow(run.nearest(anchor.start), mic.read(anchor.start, WINDOW), anchor.start, reference)
        seen.append(found is not None and abs(found.lag - anchor.lag) > SAME_LAG)
    return sum(seen) / len(seen) if len(seen) > 2 else 0.0


class _Tracker:
    def __init__(self, mic: Signal, reference: Signal, excluded: Sequence[LagRange]) -> None:
        self.runs: list[Run] = []
        self._mic, self._reference, self._excluded = mic, reference, excluded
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
        if self._holds(seen):
            self._lost_windows = 0
        elif anchor := self._search(heard, start, max((run.last.score for run in seen), default=0)):
            self.runs.append(run := Run([*self._before(anchor), anchor]))
            seen.append(run)
            self._recent.append(run)
        trusted = [run for run in seen if run.support >= _TRUSTED_SUPPORT]
        best = max(trusted, key=lambda run: run.last.score, default=None)
        if best and best is not self._current and best.last.score >= FOUND_SCORE:
            if self._current:
                self._recent.append(self._current)
            self._current, self._looked_ahead_to, self._returns_at = best, start, -1

    def _before(self, found: Anchor) -> list[Anchor]:
        """The windows just before, where the same echo was too faint to find but can be followed."""
        anchors = [found]
        for start in range(found.start - STEP, -1, -STEP)[:_LOOK_BACK_WINDOWS]:
            if anchor := follow(anchors[0], self._mic.read(start, WINDOW), start, self._reference):
                anchors.insert(0, anchor)
        return anchors[:-1]

    def _holds(self, seen: list[Run]) -> bool:
        """A score far below a run's usual one may be a bar of music that only resembles the right one."""
        usual = self._current and np.median([anchor.score for anchor in self._current.anchors[-8:]])
        return any(run.last.score >= max(FOUND_SCORE, 0.6 * (usual or 0)) for run in seen)

    def _search(self, heard: np.ndarray, start: int, score_to_beat: float) -> Anchor | None:
        # Until an echo is found, the likeliest case is that the recorders started together.
        last = self._current.last if self._current else Anchor(0, 0, 0)
        lag = round(last.lag)
        # At this lag the reference goes on where it left off, as it does if its recorder skips silences.
        resumed = lag + start - last.start
        ranges = [(lag - _NEAR_REACH, lag + _NEAR_REACH), (resumed - 2 * _NEAR_REACH, resumed + WINDOW)]
        least = max(FOUND_SCORE, score_to_beat / 0.75)
        peaks = list(self._peaks(heard, start, ranges, least))
        if reach := REACH if peaks else self._reach_due(start):
            ranges += [(lag - reach, lag + REACH), (resumed - REACH, resumed)]
            peaks = list(self._peaks(heard, start, ranges, least))
        if not peaks:
            return None
        likeliest = resumed if self._current else RATE

        def implausibility(peak: Anchor) -> tuple[float, float]:
            return max(lag - peak.lag, 2 * (peak.lag - likeliest - WINDOW), 0), -peak.lag

        # Looped sound matches at every repeat, so take the one that needs the least explaining.
        strongest = max(peak.score for peak in peaks)
        return min((peak for peak in peaks if peak.score >= 0.8 * strongest), key=implausibility)

    def _reach_due(self, start: int) -> int:
        """How far to search in this window, if at all. Wide searches grow rarer while they find nothing."""
        if self._lag_returns(start):
            return 0
        self._lost_windows = lost = self._lost_windows + 1
        if lost % (2 if lost <= 24 else 8 if lost <= 240 else 32):
            return 0
        return _FAR_REACH if self._current and lost in (4, 8, 16, 32, 64, 128, 256) else REACH

    def _lag_returns(self, start: int) -> bool:
        """Whether the same lag is seen again soon. Then this is a pause in the echo, and no skip."""
        if self._current is None:
            return False
        ahead = max(self._looked_ahead_to, start)
        while self._returns_at <= start and ahead < min(start + _LOOK_AHEAD_WINDOWS * STEP, len(self._mic)):
            self._looked_ahead_to = ahead = ahead + STEP
            anchor = follow(self._current.last, self._mic.read(ahead, WINDOW), ahead, self._reference)
            if anchor and self._holds([Run([anchor])]):
                self._returns_at = ahead
        return self._returns_at > start

    def _peaks(self, heard: np.ndarray, start: int, ranges: list[LagRange], least: float) -> Iterator[Anchor]:
        overlapping = start - len(self._reference), start + WINDOW
        for lowest, highest in _joined(ranges, within=overlapping):
            score = scores(heard, start, self._reference, lowest, highest)
            for low, high in self._excluded:
                score[max(low - lowest, 0) : max(high - lowest, 0)] = 0
            least = max(least, 0.8 * score.max())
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
