"""The search as a whole: how the reference must be moved, cut and stretched to line up with its echo."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest

import numpy as np

from echocanceller.offline.search.chaining import LEAST_SUPPORT, best_chain
from echocanceller.offline.search.crosstalk import BleedOnly, Crosstalk, find_crosstalk, is_bleed
from echocanceller.offline.search.direction import (
    DirectionCues,
    SentBack,
    cues_of,
    find_sent_back,
)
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
    track,
)
from echocanceller.offline.search.wrong_rate import likely_speeds

# An overall peak is worth trying a matched filter on from this strength, though it may be chance.
_DIFFUSE_STRENGTH = 0.6
# A network's delay varies, so a voice may be sent back at several lags.
_SENT_BACK_PASSES = 3
_ANY_LAG = (-(2**62), 2**62)
# Devices and networks change the delay by less than this. A larger correction may be a repeat of the sound.
_LARGE_CORRECTION_S = 1.5
# The canceller follows a smaller change by itself, and it may be the microphone that moved.
_SHORTEST_SKIP = 0.004 * RATE
# Up to this size a jump may also be the echo's peak passing to another loudspeaker or reflection.
_ROOM_SIZE = 0.03 * RATE
# So may a jump of any size that is undone within this time.
_BRIEF = 4 * RATE
# Less drift than this cannot be told from the scatter of the lags.
_LEAST_DRIFT = 5e-6
# The canceller follows less drift than this by itself: 400 ppm.
_LARGEST_DRIFT = 400e-6
# More drift than this over the whole recording would take the echo out of the canceller's range.
_LARGEST_DRIFT_S = 0.3
# Who speaks when is carried from one track to the other, so with crosstalk they must stay in step.
_LARGEST_CROSSTALK_DRIFT_S = 0.02


@dataclass(frozen=True)
class ReferenceEdit:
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
    """What the search found."""

    echo: Echo | None = None
    edits: list[ReferenceEdit] = field(default_factory=list)
    speed: float = 1.0
    """The reference's true sample rate over its stated one, by the microphone's clock."""
    sent_back_s: float | None = None
    """A lag at which the reference holds the microphone's own sound."""
    may_be_swapped: bool = False
    cues: DirectionCues | None = None
    """What kind of echo it is."""
    mic_is_mix: bool = False
    """Whether the reference is a microphone, and the microphone a mix that holds it."""
    support: float = 0.0
    """How sure the echo is: its matches' scores above chance, summed."""
    crosstalk: Crosstalk | None = None
    """Set if each track hears the other. The echo is then the reference's talker in the microphone."""
    simpler: "Timing | None" = None
    """A timing without this one's large corrections, if there is one that finds an echo."""


def find_timing(mic: Whitened, reference_at: Callable[[float], Whitened]) -> Timing:
    """`reference_at` reads the reference at a speed."""
    if mic.is_silent:
        return Timing()
    with reference_at(1.0) as reference:
        if reference.is_silent:
            return Timing()
        timing = find_timing_within(mic, reference)
        # At a wrong speed a held note or a drum may still match now and then.
        is_clear = timing.sent_back_s is not None or timing.support > min(len(mic) / STEP, 120)
        speeds = [] if is_clear else likely_speeds(mic, reference)
    # Another speed must explain clearly more of the recording.
    for speed in speeds:
        with reference_at(speed) as reference:
            if (other := find_timing_within(mic, reference)).support > 2 * timing.support + 2 * LEAST_SUPPORT:
                timing = replace(other, speed=speed)
                break
    # A large drift blurs the peak that it is measured by, so a second round refines it.
    for _ in range(2):
        drift = (timing.echo and timing.echo.drift) or 0.0
        largest_s = _LARGEST_CROSSTALK_DRIFT_S if timing.crosstalk else _LARGEST_DRIFT_S
        if abs(drift) > min(_LARGEST_DRIFT, largest_s * RATE / len(mic)):
            speed = timing.speed * (1 - drift)
            with reference_at(speed) as reference:
                if (other := find_timing_within(mic, reference)).support >= 0.9 * timing.support:
                    timing = replace(other, speed=speed)
    if timing.echo and _has_large_correction(timing.echo, timing.edits):
        with reference_at(timing.speed) as reference:
            timing = replace(timing, simpler=_simpler(mic, reference, timing))
    return timing


def _has_large_correction(echo: Echo, edits: list[ReferenceEdit], expected_lag_s: float = 0.0) -> bool:
    corrections_s = [echo.lag_s - expected_lag_s, *(edit.length_s for edit in edits)]
    return max(map(abs, corrections_s)) > _LARGE_CORRECTION_S


def _simpler(mic: Whitened, reference: Whitened, timing: Timing) -> Timing | None:
    """Searches again near the lag that suits the whole recording. Repeats do not agree on one."""
    lag, reach = overall_peak(mic, reference).lag, round(_LARGE_CORRECTION_S * RATE / 2)
    if timing.echo and not _has_large_correction(timing.echo, timing.edits, lag / RATE):
        return None
    simpler = find_timing_within(mic, reference, (lag - reach, lag + reach))
    return replace(simpler, speed=timing.speed) if simpler.echo else None


def find_timing_within(mic: Whitened, reference: Whitened, within: LagRange = _ANY_LAG) -> Timing:
    """The search at the reference's stated speed, over these lags."""
    chain, support = _best_chain(mic, reference, [], within)
    if chain and (crosstalk := find_crosstalk(mic, reference, Run.joined(chain))):
        chain, _ = _best_chain(bleed := BleedOnly(mic, crosstalk), reference, [], within)
        chain = [run for run in chain if is_bleed(run, mic, reference, crosstalk)] or [crosstalk.bleed]
        timing = _timing_of(bleed, reference, chain)
        sent_back_s = chain[0].lag / RATE - crosstalk.round_trip_s
        cues = cues_of(mic, reference, chain)
        return replace(timing, support=support, sent_back_s=sent_back_s, crosstalk=crosstalk, cues=cues)
    sent_back: list[SentBack] = []
    # A voice that is sent back can hide a true echo, so search again without its lags.
    for passes_left in reversed(range(_SENT_BACK_PASSES)):
        if not (found := find_sent_back(mic, reference, chain, sent_back)):
            break
        sent_back += found
        excluded = [(round(each.lag) - RATE // 4, round(each.lag) + RATE // 25) for each in sent_back]
        chain, support = _best_chain(mic, reference, excluded, within) if passes_left else ([], 0)
    timing = replace(_timing_of(mic, reference, chain), support=support) if chain else Timing()
    if sent_back:
        swapped = sent_back[0].may_be_swapped and timing.echo is None
        timing = replace(timing, sent_back_s=sent_back[0].lag / RATE, may_be_swapped=swapped)
    return replace(timing, cues=cues_of(mic, reference, chain)) if chain else timing


def _best_chain(
    mic: Signal, reference: Signal, excluded: list[LagRange], within: LagRange
) -> tuple[list[Run], float]:
    """The chain and its support. A faint or diffuse echo is tried through a matched filter too."""
    chain = best_chain(track(mic, reference, excluded, within))
    whole = Run.joined(chain)
    if chain and whole.usual_score >= CLEAR_SCORE:
        return chain, whole.support
    peak = overall_peak(mic, reference, excluded)
    if peak.strength >= _DIFFUSE_STRENGTH:
        matched = MatchedMicrophone(mic, reference, peak.lag)
        sharpened = best_chain(track(matched, reference, excluded, within))
        if (support := matched.independent_support(sharpened)) > 1.5 * whole.support + 2 * LEAST_SUPPORT:
            return sharpened, support
    return chain, whole.support


def _timing_of(mic: Signal, reference: Signal, chain: list[Run]) -> Timing:
    """Finds the edits that take the jumps out of the chain."""
    chain = _without_side_paths(chain)
    drift = _drift(chain)
    edits: list[ReferenceEdit] = []
    anchors, removed, free_from = list(chain[0].anchors), 0.0, 0.0
    for before, after in pairwise(chain):
        position, jump = measure_skip(mic, reference, before, after, drift or 0.0)
        if abs(jump) >= _SHORTEST_SKIP:
            at = max(position, free_from)
            edits.append(ReferenceEdit(at / RATE, jump / RATE))
            removed, free_from = removed + jump, at - min(jump, 0)
        anchors += [Anchor(start, lag - removed, score) for start, lag, score in after.anchors]
    starts, lags, _ = np.array(anchors).T
    first = float(np.median(lags - (drift or 0) * starts))
    extremes = [first, first + (drift or 0) * len(mic), *np.quantile(lags, [0.05, 0.95], method="nearest")]
    return Timing(Echo(first / RATE, float(min(extremes)) / RATE, float(max(extremes)) / RATE, drift), edits)


def _without_side_paths(chain: list[Run]) -> list[Run]:
    """Drops the runs that are no skip: a second loudspeaker, a reflection, another repeat of a loop."""
    kept = [chain[0]]
    side_lags: list[float] = []
    for run, following in zip_longest(chain[1:], chain[2:]):
        last_lag, lag = kept[-1].last.lag, run.anchors[0].lag
        returns = following is not None and abs(following.anchors[0].lag - last_lag) < SAME_LAG
        is_known = any(abs(lag - side_lag) < SAME_LAG for side_lag in side_lags[-2:])
        is_brief = len(run.anchors) * STEP < _BRIEF
        if (returns or is_known) and _SHORTEST_SKIP <= abs(lag - last_lag) < (
            np.inf if is_brief else _ROOM_SIZE
        ):
            side_lags.append(lag)
        else:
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
