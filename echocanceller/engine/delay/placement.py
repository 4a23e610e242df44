"""Decides at what delay the reference is read, and when the filter's weights are saved and restored.

The reference is read a little ahead of the echo, so that the strongest arrival falls on tap `LEAD_TAPS`.
Each rule below gives an `Event`, and the first that applies wins.
"""

from typing import NamedTuple

from echocanceller.config.settings import DelaySettings
from echocanceller.engine.delay import jump_search, jumps
from echocanceller.engine.delay.evidence import STEADY_PEAK_S, Evidence
from echocanceller.engine.delay.jumps import NONE, Jumps
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
from echocanceller.engine.dsp.undelayed import Undelayed
from echocanceller.engine.health.monitor import (
    Monitor,
    filter_fits,
    filter_is_at_its_best,
    jump_is_under_way,
)
from echocanceller.engine.linear.interface import RELEARN, RESTORE, SAVE, UNCHANGED, Event
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband, tap_power
from echocanceller.jit.kernel import Scalars, Spectrum, kernel, scalars

# A correlation peak is acted on once it has held this long.
_SETTLED_PEAK_S = 0.25
# It must also lie this far from where the echo should be.
_MOVED_PEAK_HOPS = 1.5
# A first tap with more than this of the strongest one's power means that the echo begins before the filter.
_CUT_OFF_TAP_RATIO = 0.35
# The filter then moves this much earlier.
_EARLIER_TAPS = 4
# After a shift it has about half a second to learn its new taps.
_SAVES_BETWEEN_SHIFTS = 2
# The envelope search's delay is followed once it has differed from the present one for this long.
_MOVE_BY_ENVELOPE_S = 1.0
# That delay is only good to a few frames, so a smaller difference does not count.
_COARSE_SLACK_HOPS = 6
# The echo's strongest arrival lies within this many taps of where it is expected. A peak beyond is another's.
_REACH_HOPS = 16
# A quarter of a second.
_SAVE_EVERY_FRAMES = 32
# Shorter tones may be a held vowel, and teach the filter little that is wrong.
_SHORTEST_TONES_S = 1.0
# The end of tones is noticed about this late.
_NOTICED_AFTER_FRAMES = 10


class Placement(NamedTuple):
    searches: bool
    """False when the delay is fixed, at `fixed_delay` samples."""
    fixed_delay: float
    jumps: Jumps
    now: Scalars
    """`placed`: a first delay has been chosen. `lead`: the echo's delay less the read delay, in samples.

    `last_save` is a frame. `misplaced_s` is for how long the envelope search has found the echo elsewhere.
    `only_tones_s` is for how long tones have played to a filter that has learned no other sound.
    """


class _Observations(NamedTuple):
    """What the rules go by."""

    frames: int
    read_delay: float
    has_peak: bool
    peak_lead: float
    """The correlation peak's delay less the read delay."""
    envelope_delay: float
    filter_fits: bool


def create(framing: Framing, bank: FilterBank, settings: DelaySettings) -> Placement:
    return Placement(
        settings.fixed_ms is None,
        (settings.fixed_ms or 0.0) * (framing.sample_rate / 1000),
        jumps.create(framing, bank, max(settings.max_ms, settings.fixed_ms or 0) / 1000),
        scalars(
            saves_since_shift=0,
            placed=False,
            has_saved=False,
            lead=0.0,
            last_save=0,
            misplaced_s=0.0,
            only_tones_s=0.0,
            tone_frames_left=0,
            event_kind=UNCHANGED,
            event_delay=0.0,
            event_shift_taps=0,
        ),
    )


@kernel
def _no_event() -> Event:
    return Event(UNCHANGED, 0.0, 0)


@kernel
def _relearn(placement: Placement, framing: Framing, echo_delay: float) -> Event:
    now = placement.now[0]
    # With a short delay the lead shrinks, so that the read delay stays above zero and can follow drift.
    now.lead = min(LEAD_TAPS * framing.hop, 0.75 * echo_delay, echo_delay)
    now.placed, now.has_saved, now.misplaced_s, now.saves_since_shift = True, False, 0.0, 0
    jumps.forget(placement.jumps)
    return Event(RELEARN, echo_delay - now.lead, 0)


@kernel
def _restore(placement: Placement, frames: int, read_delay: float, shift_taps: int) -> Event:
    placement.now[0].last_save = frames
    if shift_taps:
        jumps.forget(placement.jumps)
    return Event(RESTORE, read_delay, shift_taps)


@kernel
def _assess(
    placement: Placement, evidence: Evidence, health: Monitor, frames: int, far: FarEnd, framing: Framing
) -> _Observations:
    seen, read_delay = evidence.now[0], far.now[0].delay
    return _Observations(
        frames,
        read_delay,
        placement.searches and seen.peak_held_s > 0,
        seen.peak_delay - read_delay,
        # Reverberation makes an envelope about a frame late.
        max(evidence.envelope_search.now[0].delay - framing.hop, 0.0),
        filter_fits(health),
    )


@kernel
def _place_first(placement: Placement, evidence: Evidence, framing: Framing, at: _Observations) -> Event:
    seen = evidence.now[0]
    if not placement.searches:
        return _relearn(placement, framing, placement.fixed_delay)
    if seen.peak_held_s >= STEADY_PEAK_S:
        return _relearn(placement, framing, seen.peak_delay)
    if seen.envelopes_match:
        return _relearn(placement, framing, at.envelope_delay)
    if seen.reported_frames:
        return _relearn(placement, framing, seen.reported_delay)
    return _no_event()


@kernel
def _follow_jump(placement: Placement, health: Monitor, framing: Framing, at: _Observations) -> Event:
    """Go to any delay at which the saved weights fit: a new one, or the same after a speaker was muted."""
    delay = jumps.find(placement.jumps, health, framing, at.read_delay, placement.searches)
    return _no_event() if delay == NONE else _restore(placement, at.frames, delay, 0)


@kernel
def _follow_peak(
    placement: Placement, evidence: Evidence, health: Monitor, framing: Framing, at: _Observations
) -> Event:
    """If the filter does not fit and the correlation's peak has moved, learn the echo anew at the peak."""
    now, seen, had_learned = placement.now[0], evidence.now[0], health.now[0].learned
    taps_off = (at.peak_lead - now.lead) / framing.hop
    # While the filter first learns, a later peak within its reach is a reflection.
    is_late = taps_off > (_MOVED_PEAK_HOPS if had_learned else _REACH_HOPS)
    is_early = taps_off < -_MOVED_PEAK_HOPS and at.read_delay >= framing.hop
    if (
        at.filter_fits
        or jump_is_under_way(health)
        or not (at.has_peak and (is_late or is_early))
        or seen.peak_held_s < _SETTLED_PEAK_S
    ):
        return _no_event()
    placement.jumps.now[0].count += had_learned
    return _relearn(placement, framing, seen.peak_delay)


@kernel
def _follow_onset(placement: Placement, subband: Subband, framing: Framing, at: _Observations) -> Event:
    """Shift a filter that works by whole taps, if the echo begins before its first tap."""
    now = placement.now[0]
    if now.saves_since_shift < _SAVES_BETWEEN_SHIFTS:
        return _no_event()
    now.saves_since_shift -= 1
    strongest = 0.0
    for tap in range(_REACH_HOPS):
        strongest = max(strongest, tap_power(subband, tap))
    taps = -min(_EARLIER_TAPS, int(at.read_delay / framing.hop))
    if not (taps and placement.searches and tap_power(subband, 0) > _CUT_OFF_TAP_RATIO * strongest):
        return _no_event()
    now.lead, now.saves_since_shift = now.lead - taps * framing.hop, 0
    return _restore(placement, at.frames, at.read_delay + taps * framing.hop, taps)


@kernel
def _is_elsewhere(placement: Placement, framing: Framing, at: _Observations, coarse_delay: float) -> bool:
    return abs(coarse_delay - at.read_delay - placement.now[0].lead) > _COARSE_SLACK_HOPS * framing.hop


@kernel
def _follow_coarse_match(
    placement: Placement, evidence: Evidence, framing: Framing, activity: float, at: _Observations
) -> Event:
    """With no peak and no fit, learn the echo anew where the envelope search or the aligner has found it."""
    now, seen = placement.now[0], evidence.now[0]
    may_move = placement.searches and not (at.has_peak or at.filter_fits)
    misplaced = may_move and seen.envelopes_match and _is_elsewhere(placement, framing, at, at.envelope_delay)
    now.misplaced_s = now.misplaced_s + activity * framing.hop_s if misplaced else 0.0
    is_reported = (
        may_move and seen.reported_frames and _is_elsewhere(placement, framing, at, seen.reported_delay)
    )
    if not is_reported and now.misplaced_s <= _MOVE_BY_ENVELOPE_S:
        return _no_event()
    placement.jumps.now[0].count += now.has_saved
    return _relearn(placement, framing, seen.reported_delay if is_reported else at.envelope_delay)


@kernel
def _save_weights(
    placement: Placement, evidence: Evidence, health: Monitor, framing: Framing, at: _Observations
) -> Event:
    now = placement.now[0]
    if (
        not (at.filter_fits and filter_is_at_its_best(health))
        or at.frames - now.last_save < _SAVE_EVERY_FRAMES
    ):
        return _no_event()
    now.last_save, now.has_saved = at.frames, True
    now.saves_since_shift += 1
    is_settled = at.has_peak and evidence.now[0].peak_held_s >= _SETTLED_PEAK_S
    if is_settled and abs(at.peak_lead - now.lead) < _REACH_HOPS * framing.hop:
        now.lead = at.peak_lead
    return Event(SAVE, at.read_delay, 0)


@kernel
def _decide(
    placement: Placement,
    evidence: Evidence,
    health: Monitor,
    frame: int,
    far: FarEnd,
    framing: Framing,
    reference: Undelayed,
    subband: Subband,
    mic: Spectrum,
) -> Event:
    now, at = placement.now[0], _assess(placement, evidence, health, frame + 1, far, framing)
    # The echo of tones goes on for the delay, less the time that it takes to notice their end.
    echo_frames = max(int(at.read_delay / framing.hop) - _NOTICED_AFTER_FRAMES, 1)
    now.tone_frames_left = echo_frames if evidence.now[0].only_tones else max(now.tone_frames_left - 1, 0)
    only_tones = now.tone_frames_left > 0
    tones_have_ended = now.only_tones_s > _SHORTEST_TONES_S and not only_tones
    now.only_tones_s = now.only_tones_s + framing.hop_s if only_tones and not now.has_saved else 0.0
    placement.jumps.now[0].awaits_match = False
    if tones_have_ended:
        # Tones give only a rough delay, and the room only at their own frequencies. So start afresh.
        event = _relearn(placement, framing, 0.0)
        now.placed = False
        return event
    if not now.placed:
        return _place_first(placement, evidence, framing, at)
    if now.has_saved:
        jump_search.advance(placement.jumps.search, reference, subband, mic)
    # A tone fits at many lags, and so is no reason to move.
    if only_tones:
        return _no_event()
    event = _follow_jump(placement, health, framing, at) if now.has_saved else _no_event()
    if event.kind == UNCHANGED:
        event = _follow_peak(placement, evidence, health, framing, at)
    if event.kind == UNCHANGED:
        event = _follow_onset(placement, subband, framing, at)
    if event.kind == UNCHANGED:
        event = _follow_coarse_match(placement, evidence, framing, far.now[0].activity, at)
    if event.kind == UNCHANGED:
        event = _save_weights(placement, evidence, health, framing, at)
    return event


@kernel
def update(
    placement: Placement,
    evidence: Evidence,
    health: Monitor,
    frame: int,
    far: FarEnd,
    framing: Framing,
    reference: Undelayed,
    subband: Subband,
    mic: Spectrum,
) -> None:
    """Call once `evidence` and `health` have seen this frame, and then follow `last_event`."""
    now, event = (
        placement.now[0],
        _decide(placement, evidence, health, frame, far, framing, reference, subband, mic),
    )
    now.event_kind, now.event_delay, now.event_shift_taps = event


@kernel
def last_event(placement: Placement) -> Event:
    now = placement.now[0]
    return Event(now.event_kind, now.event_delay, now.event_shift_taps)
