"""The search as a whole: how the reference must be moved, cut and stretched to line up with its echo."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest

import numpy as np

from echocanceller.offline.search.chaining import LEAST_SUPPORT, best_chain
from echocanceller.offline.search.direction import SentBack, find_sent_back, looks_swapped
from echocanceller.offline.search.lags import LagRange
from echocanceller.offline.search.matched_filter import MatchedMicrophone
from echocanceller.offline.search.overall import overall_peak
from echocanceller.offline.search.recording import RATE, Signal, Whitened
from echocanceller.offline.search.skips import measure_skip
from echocanceller.offline.search.tracking import (
    CLEAR_SCORE,
    SAME_LAG,
    STEP,
    Anchor,
    Run,
    share_heard_during,
    track,
)
from echocanceller.offline.search.wrong_rate import likely_speeds

# An overall peak is worth trying a matched filter on from this strength, though it may be chance.
_DIFFUSE_STRENGTH = 0.6
_SENT_BACK_PASSES = 3
# The canceller follows a smaller change by itself, and it may be the microphone that moved.
_SHORTEST_SKIP = 0.004 * RATE
# Up to this size a jump may also be the echo's peak passing to another loudspeaker or reflection.
_ROOM_SIZE = 0.03 * RATE
# An echo that is heard in this share of another run has not stopped, so that run is no skip.
_NEARLY_ALL = 0.8
# Less drift than this cannot be told from the scatter of the lags.
_LEAST_DRIFT = 5e-6
# The canceller follows less drift than this by itself.
_LARGEST_DRIFT, _LARGEST_DRIFT_S = 400e-6, 0.3


@dataclass(frozen=True)
class Edit:
    """A change to the reference, timed at its corrected speed."""

    at_s: float
    length_s: float
    """Of the silence to put in, or if negative of the sound to leave out."""


@dataclass(frozen=True)
class Echo:
    """How much later the echo comes in the microphone than its source in the edited reference."""

    lag_s: float
    """At the start."""
    shortest_s: float
    longest_s: float
    drift: float | None = None
    """Seconds of lag gained in a second. None if the echo is too faint to tell."""


@dataclass(frozen=True)
class Timing:
    echo: Echo | None = None
    edits: list[Edit] = field(default_factory=list)
    speed: float = 1.0
    """The reference's true sample rate over its stated one, by the microphone's clock."""
    sent_back_s: float | None = None
    """A lag at which the reference holds the microphone's own sound."""
    may_be_swapped: bool = False
    support: float = 0.0


def find_timing(mic: Whitened, reference_at: Callable[[float], Whitened]) -> Timing:
    """`reference_at` reads the reference at a speed."""
    if mic.is_silent:
        return Timing()
    with reference_at(1.0) as reference:
        if reference.is_silent:
            return Timing()
        timing = _at_one_speed(mic, reference)
        # At a wrong speed a held note or a drum may still match now and then.
        is_clear = timing.sent_back_s is not None or timing.support > min(len(mic) / STEP, 120)
        speeds = [] if is_clear else likely_speeds(mic, reference)
    # Another speed must explain clearly more of the recording.
    for speed in speeds:
        with reference_at(speed) as reference:
            if (other := _at_one_speed(mic, reference)).support > 2 * timing.support + 2 * LEAST_SUPPORT:
                timing = replace(other, speed=speed)
                break
    # A large drift blurs the peak that it is measured by, so a second round refines it.
    for _ in range(2):
        drift = (timing.echo and timing.echo.drift) or 0.0
        if abs(drift) > min(_LARGEST_DRIFT, _LARGEST_DRIFT_S * RATE / len(mic)):
            speed = timing.speed * (1 - drift)
            with reference_at(speed) as reference:
                if (other := _at_one_speed(mic, reference)).support >= 0.9 * timing.support:
                    timing = replace(other, speed=speed)
    return timing


def _at_one_speed(mic: Whitened, reference: Whitened) -> Timing:
    sent_back: list[SentBack] = []
    timing = Timing()
    # The voice that is sent back can hide a true echo, so search again without it.
    for _ in range(_SENT_BACK_PASSES):
        excluded = [(round(each.lag) - RATE // 4, round(each.lag) + RATE // 25) for each in sent_back]
        chain, tracked, support = _best_chain(mic, reference, excluded)
        if found := find_sent_back(mic, reference, chain, sent_back):
            sent_back += found
            continue
        if chain:
            timing = _timing_of(mic, tracked, reference, chain)
            timing = replace(timing, support=support, may_be_swapped=looks_swapped(mic, reference, chain))
        break
    if sent_back:
        swapped = sent_back[0].may_be_swapped and timing.echo is None
        timing = replace(timing, sent_back_s=sent_back[0].lag / RATE, may_be_swapped=swapped)
    return timing


def _best_chain(
    mic: Whitened, reference: Whitened, excluded: list[LagRange]
) -> tuple[list[Run], Signal, float]:
    """The chain, the form of the microphone that it was tracked in, and its support."""
    chain = best_chain(track(mic, reference, excluded))
    whole = Run([anchor for run in chain for anchor in run.anchors])
    if chain and whole.usual_score >= CLEAR_SCORE:
        return chain, mic, whole.support
    peak = overall_peak(mic, reference, excluded)
    if peak.strength >= _DIFFUSE_STRENGTH:
        matched = MatchedMicrophone(mic, reference, peak.lag)
        sharpened = best_chain(track(matched, reference, excluded))
        if (support := matched.independent_support(sharpened)) > 1.5 * whole.support + 2 * LEAST_SUPPORT:
            return sharpened, matched, support
    return chain, mic, whole.support


def _timing_of(mic: Signal, tracked: Signal, reference: Signal, chain: list[Run]) -> Timing:
    """Finds the edits that take the jumps out of the chain."""
    chain = _without_side_paths(tracked, reference, chain)
    drift = _drift(chain)
    edits: list[Edit] = []
    anchors, removed, free_from = list(chain[0].anchors), 0.0, 0.0
    for before, after in pairwise(chain):
        position, jump = measure_skip(mic, reference, before, after, drift or 0.0)
        if abs(jump) >= _SHORTEST_SKIP:
            at = max(position, free_from)
            edits.append(Edit(at / RATE, jump / RATE))
            removed, free_from = removed + jump, at - min(jump, 0)
        anchors += [Anchor(start, lag - removed, score) for start, lag, score in after.anchors]
    starts, lags, _ = np.array(anchors).T
    first = float(np.median(lags - (drift or 0) * starts))
    extremes = [first, first + (drift or 0) * len(mic), *np.quantile(lags, [0.05, 0.95], method="nearest")]
    return Timing(Echo(first / RATE, float(min(extremes)) / RATE, float(max(extremes)) / RATE, drift), edits)


def _without_side_paths(mic: Signal, reference: Signal, chain: list[Run]) -> list[Run]:
    """Drops the runs that are no skip: a second loudspeaker, a reflection, another repeat of a loop."""
    kept = [chain[0]]
    side_lags: list[float] = []
    for run, following in zip_longest(chain[1:], chain[2:]):
        last_lag, lag = kept[-1].last.lag, run.anchors[0].lag
        returns = following is not None and abs(following.anchors[0].lag - last_lag) < SAME_LAG
        is_known = any(abs(lag - side_lag) < SAME_LAG for side_lag in side_lags[-2:])
        if (returns or is_known) and _SHORTEST_SKIP <= abs(lag - last_lag) < _ROOM_SIZE:
            side_lags.append(lag)
            continue
        if share_heard_during(kept[-1], run, mic, reference) > _NEARLY_ALL:
            continue
        kept.append(run)
    return kept


def _drift(chain: list[Run]) -> float | None:
    """The median slope between anchors that lie half a run apart, the wider pairs counting for more."""
    pairs = [
        pair for run in chain for pair in zip(run.anchors, run.anchors[len(run.anchors) // 2 :], strict=False)
    ]
    spans = np.array([(b.start - a.start, b.lag - a.lag) for a, b in pairs if b.start - a.start > STEP])
    if len(spans) < 4:
        return None
    slopes = spans[:, 1] / spans[:, 0]
    order = np.argsort(slopes)
    weights = np.cumsum(spans[order, 0])
    slope = float(slopes[order][np.searchsorted(weights, weights[-1] / 2)])
    return slope if abs(slope) >= _LEAST_DRIFT else 0.0
