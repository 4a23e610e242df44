"""Decides at what delay the reference is read, and when the filter's weights are saved and restored.

The reference is read a little ahead of the echo, so that the strongest arrival falls on tap `LEAD_TAPS`.
Each rule below gives an `Event`, and the first that applies wins.
"""

from typing import NamedTuple

from echocanceller.config.settings import DelaySettings
from echocanceller.engine.compiled.kernel import Scalars, kernel, scalars
from echocanceller.engine.delay import jump
from echocanceller.engine.delay.evidence import FIRST_LOCK_S, Evidence
from echocanceller.engine.delay.jump import Trial
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
from echocanceller.engine.linear.events import RELEARN, RESTORE, SAVE, UNCHANGED, Event
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband
from echocanceller.engine.signals.far_end import FarEnd

# How long a correlation peak must hold before a move: less if the filter is failing anyway.
_MOVE_WHEN_FAILING_S = 0.25
_MOVE_WHEN_WORKING_S = 2.0
_MOVE_BY_ENVELOPE_S = 1.0
_ENVELOPE_SLACK_HOPS = 6
_REACH_HOPS = 16
_SAVE_EVERY_FRAMES = 32
_TRIAL_EVERY_FRAMES = 8
_SMALLEST_JUMP_S = 0.0002
# A steady tone correlates at every delay, so its peak is no reason to move.
_LEAST_PROMINENCE = 1.5


class Placement(NamedTuple):
    searches: bool
    fixed_delay: float
    trial: Trial
    now: Scalars
    """`lead` is the echo's delay less the read delay, in samples. `last_trial` and `last_save` are frames."""


class _Situation(NamedTuple):
    """What the rules go by."""

    frames: int
    read_delay: float
    has_peak: bool
    peak_lead: float
    """The correlation peak's delay less the read delay."""
    envelope_delay: float
    recent_mic_power: float
    recent_error_power: float
    converged: bool
    """Whether the main filter has removed 3 dB or more over the last half second of reference."""


def create(framing: Framing, settings: DelaySettings, channels: int) -> Placement:
    return Placement(
        settings.fixed_ms is None,
        (settings.fixed_ms or 0.0) * (framing.sample_rate / 1000),
        jump.create(framing, channels),
        scalars(
            placed=False,
            has_saved=False,
            lead=0.0,
            last_trial=0,
            last_save=0,
            jumps=0,
            misplaced_s=0.0,
            spliced=False,
        ),
    )


def note_splice(placement: Placement) -> None:
    """The reference has skipped. Until the filter works again, a jump is tried however small it seems."""
    placement.now["spliced"] = True


@kernel
def _no_event() -> Event:
    return Event(UNCHANGED, 0.0, 0)


@kernel
def _relearn(placement: Placement, framing: Framing, echo_delay: float) -> Event:
    now = placement.now[0]
    # With a short delay the lead shrinks, so that the read delay stays above zero and can follow drift.
    now.lead = min(LEAD_TAPS * framing.hop, 0.75 * echo_delay, echo_delay)
    now.placed, now.has_saved, now.misplaced_s = True, False, 0.0
    return Event(RELEARN, echo_delay - now.lead, 0)


@kernel
def _restore(placement: Placement, frames: int, read_delay: float, shift_taps: int) -> Event:
    placement.now[0].last_save = frames
    return Event(RESTORE, read_delay, shift_taps)


@kernel
def _assess(
    placement: Placement, evidence: Evidence, frames: int, far: FarEnd, framing: Framing
) -> _Situation:
    seen, read_delay = evidence.now[0], far.now[0].delay
    mic_power = error_power = 0.0
    for powers in evidence.recent_powers:
        mic_power += powers[0] / jump.FRAMES
        error_power += powers[1] / jump.FRAMES
    return _Situation(
        frames,
        read_delay,
        placement.searches and seen.peak_held_s > 0 and evidence.search.now[0].prominence > _LEAST_PROMINENCE,
        seen.peak_delay - read_delay,
        # Reverberation makes an envelope about a frame late.
        max(evidence.envelopes.now[0].delay - framing.hop, 0.0),
        mic_power,
        error_power,
        seen.error_power < 0.5 * seen.mic_power,
    )


@kernel
def _first_lock(placement: Placement, evidence: Evidence, framing: Framing, at: _Situation) -> Event:
    seen = evidence.now[0]
    if not placement.searches:
        return _relearn(placement, framing, placement.fixed_delay)
    if seen.peak_held_s >= FIRST_LOCK_S:
        return _relearn(placement, framing, seen.peak_delay)
    if seen.envelopes_match:
        return _relearn(placement, framing, at.envelope_delay)
    if seen.sighted:
        return _relearn(placement, framing, seen.sighted_delay)
    return _no_event()


@kernel
def _follow_jump(
    placement: Placement,
    evidence: Evidence,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    at: _Situation,
) -> Event:
    """The peak has moved and the filter fails: if the saved weights fit there, only the delay has changed."""
    now = placement.now[0]
    smallest_jump = 0.0 if now.spliced else _SMALLEST_JUMP_S * framing.sample_rate
    peak_moved = at.has_peak and abs(at.peak_lead - now.lead) > smallest_jump
    cancels = at.recent_error_power < 0.25 * at.recent_mic_power
    if cancels or not (peak_moved and now.has_saved) or at.frames - now.last_trial < _TRIAL_EVERY_FRAMES:
        return _no_event()
    now.last_trial = at.frames
    guess = evidence.now[0].peak_delay - now.lead
    best = jump.try_delay(
        placement.trial, evidence.recent_mics, at.frames, far, framing, bank, subband, guess
    )
    fits = best.error_power < 0.6 * min(at.recent_mic_power, at.recent_error_power)
    if not (fits and abs(best.delay - at.read_delay) > smallest_jump):
        return _no_event()
    now.jumps, now.spliced = now.jumps + 1, False
    return _restore(placement, at.frames, best.delay, 0)


@kernel
def _follow_peak(placement: Placement, evidence: Evidence, framing: Framing, at: _Situation) -> Event:
    """The peak lies off its tap: shift a converged filter by whole taps, and start any other again."""
    now, seen = placement.now[0], evidence.now[0]
    taps_off = at.peak_lead / framing.hop - LEAD_TAPS
    if not (at.has_peak and (taps_off > 1.5 or (taps_off < -1.5 and at.read_delay >= framing.hop))):
        return _no_event()
    if at.converged and now.has_saved and seen.peak_held_s >= _MOVE_WHEN_WORKING_S:
        taps = max(round(taps_off), -int(at.read_delay / framing.hop))
        now.lead = at.peak_lead - taps * framing.hop
        return _restore(placement, at.frames, at.read_delay + taps * framing.hop, taps)
    if not at.converged and seen.peak_held_s >= _MOVE_WHEN_FAILING_S:
        now.jumps += 1
        return _relearn(placement, framing, seen.peak_delay)
    return _no_event()


@kernel
def _follow_envelopes(
    placement: Placement, evidence: Evidence, framing: Framing, activity: float, at: _Situation
) -> Event:
    """There is no peak and the filter fails, but the envelopes have long matched at another delay."""
    now = placement.now[0]
    elsewhere = abs(at.envelope_delay - at.read_delay - now.lead) > _ENVELOPE_SLACK_HOPS * framing.hop
    matches = placement.searches and evidence.now[0].envelopes_match
    misplaced = matches and elsewhere and not (at.has_peak or at.converged)
    now.misplaced_s = now.misplaced_s + activity * framing.hop_s if misplaced else 0.0
    if now.misplaced_s <= _MOVE_BY_ENVELOPE_S:
        return _no_event()
    now.jumps += 1
    return _relearn(placement, framing, at.envelope_delay)


@kernel
def _follow_sighting(placement: Placement, evidence: Evidence, framing: Framing, at: _Situation) -> Event:
    """There is no peak and the filter fails, but the search for slips has seen the echo at another delay."""
    now, seen = placement.now[0], evidence.now[0]
    elsewhere = abs(seen.sighted_delay - at.read_delay - now.lead) > _ENVELOPE_SLACK_HOPS * framing.hop
    if not (placement.searches and seen.sighted and elsewhere) or at.has_peak or at.converged:
        return _no_event()
    now.jumps += 1
    return _relearn(placement, framing, seen.sighted_delay)


@kernel
def _back_up(placement: Placement, evidence: Evidence, framing: Framing, at: _Situation) -> Event:
    """Save the weights while the recent ERLE is at least 3 dB, and no worse than the long-term one."""
    now, seen = placement.now[0], evidence.now[0]
    usual_error_power = min(seen.error_power, 0.5 * seen.mic_power)
    cancels_well = at.recent_error_power * seen.mic_power < usual_error_power * at.recent_mic_power
    if not cancels_well or at.frames - now.last_save < _SAVE_EVERY_FRAMES:
        return _no_event()
    now.last_save, now.has_saved, now.spliced = at.frames, True, False
    is_settled = seen.peak_held_s >= _MOVE_WHEN_FAILING_S and seen.error_power < 0.25 * seen.mic_power
    # A filter that cancels this well has the echo within its reach, so a peak far away is not the echo's.
    if at.has_peak and is_settled and abs(at.peak_lead - now.lead) < _REACH_HOPS * framing.hop:
        now.lead = at.peak_lead
    return Event(SAVE, at.read_delay, 0)


@kernel
def decide(
    placement: Placement,
    evidence: Evidence,
    frames: int,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
) -> Event:
    """Call once `evidence` has seen `frames` frames."""
    now, at = placement.now[0], _assess(placement, evidence, frames, far, framing)
    if not now.placed:
        return _first_lock(placement, evidence, framing, at)
    if evidence.now[0].saved_fits and frames - now.last_save >= _TRIAL_EVERY_FRAMES:
        return _restore(placement, frames, at.read_delay, 0)
    event = _follow_jump(placement, evidence, far, framing, bank, subband, at)
    if event.kind == UNCHANGED:
        event = _follow_peak(placement, evidence, framing, at)
    if event.kind == UNCHANGED:
        event = _follow_envelopes(placement, evidence, framing, far.now[0].activity, at)
    if event.kind == UNCHANGED:
        event = _follow_sighting(placement, evidence, framing, at)
    if event.kind == UNCHANGED:
        event = _back_up(placement, evidence, framing, at)
    return event
