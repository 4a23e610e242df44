"""Decides where the reference is read: at the first echo, after a jump, and when the echo has moved away."""

from echocanceller.engine.compiled.kernel import Spectrum, clear, kernel
from echocanceller.engine.delay import drift, jump
from echocanceller.engine.delay.alignment import FIRST_LOCK_S, Alignment
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
from echocanceller.engine.linear import subband as subband_filter
from echocanceller.engine.linear.events import RELEARN, RESTORE, SAVE, UNCHANGED
from echocanceller.engine.linear.subband import LEAD_TAPS, Subband
from echocanceller.engine.signals import far_end
from echocanceller.engine.signals.far_end import FarEnd

_MOVE_WHEN_FAILING_S = 0.25
_MOVE_WHEN_WORKING_S = 2.0
_MOVE_BY_ENVELOPE_S = 1.0
_ENVELOPE_SLACK_HOPS = 6
_SAVE_EVERY_FRAMES = 32
_TRIAL_EVERY_FRAMES = 8
_SMALLEST_JUMP_S = 0.0002


@kernel
def _place(
    alignment: Alignment, far: FarEnd, framing: Framing, bank: FilterBank, subband: Subband, delay: float
) -> int:
    """Start afresh on an echo at this delay."""
    now = alignment.now[0]
    # A short delay keeps some room below the reading point, for drift to use up.
    now.lead = min(LEAD_TAPS * framing.hop, 0.75 * delay, delay)
    now.placed, now.has_saved, now.misplaced_s = True, False, 0.0
    far_end.move(far, framing, bank, delay - now.lead)
    clear(subband.saved_weights)
    subband_filter.restore(subband, 0, 1.0)
    return RELEARN


@kernel
def _resume(
    alignment: Alignment,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    delay: float,
    taps: int,
) -> int:
    """Read at another delay with the saved room, which lies `taps` earlier in the filter there."""
    now = alignment.now[0]
    now.lead -= taps * framing.hop
    now.shifted_taps, now.last_save, now.rival_power = taps, now.frame, 0.0
    far_end.move(far, framing, bank, delay)
    subband_filter.restore(subband, taps, 0.01)
    return RESTORE


@kernel
def _decide(alignment: Alignment, far: FarEnd, framing: Framing, bank: FilterBank, subband: Subband) -> int:
    now, reader = alignment.now[0], far.now[0]
    # The room's ringing makes an envelope about a frame late.
    envelope_delay = max(alignment.envelopes.now[0].delay - framing.hop, 0.0)
    if not now.placed:
        if not alignment.searches:
            return _place(alignment, far, framing, bank, subband, alignment.fixed_delay)
        if now.peak_held_s >= FIRST_LOCK_S:
            return _place(alignment, far, framing, bank, subband, now.peak_delay)
        if now.envelopes_match:
            return _place(alignment, far, framing, bank, subband, envelope_delay)
        return UNCHANGED
    if now.saved_fits and now.frame - now.last_save >= _TRIAL_EVERY_FRAMES:
        return _resume(alignment, far, framing, bank, subband, reader.delay, 0)

    mic_power = steady_power = 0.0
    for powers in alignment.recent_powers:
        mic_power += powers[0] / jump.FRAMES
        steady_power += powers[1] / jump.FRAMES
    lead = now.peak_delay - reader.delay
    has_peak = alignment.searches and now.peak_held_s > 0
    peak_moved = has_peak and abs(lead - now.lead) > _SMALLEST_JUMP_S * framing.sample_rate
    working, holding = steady_power < 0.25 * mic_power, now.error_power < 0.5 * now.mic_power

    if peak_moved and not working and now.has_saved and now.frame - now.last_trial >= _TRIAL_EVERY_FRAMES:
        now.last_trial = now.frame
        guess = now.peak_delay - now.lead
        delay, error_power = jump.trial(alignment.jump, now.frame, far, framing, bank, subband, guess)
        is_jump = abs(delay - reader.delay) > _SMALLEST_JUMP_S * framing.sample_rate
        if is_jump and error_power < 0.6 * min(mic_power, steady_power):
            now.jumps += 1
            return _resume(alignment, far, framing, bank, subband, delay, 0)

    taps_off = lead / framing.hop - LEAD_TAPS
    if has_peak and (taps_off > 1.5 or (taps_off < -1.5 and reader.delay >= framing.hop)):
        if holding and now.has_saved and now.peak_held_s >= _MOVE_WHEN_WORKING_S:
            taps = max(round(taps_off), -int(reader.delay / framing.hop))
            now.lead = lead
            return _resume(alignment, far, framing, bank, subband, reader.delay + taps * framing.hop, taps)
        if not holding and now.peak_held_s >= _MOVE_WHEN_FAILING_S:
            now.jumps += 1
            return _place(alignment, far, framing, bank, subband, now.peak_delay)

    elsewhere = abs(envelope_delay - reader.delay - now.lead) > _ENVELOPE_SLACK_HOPS * framing.hop
    misplaced = alignment.searches and now.envelopes_match and elsewhere and not (has_peak or holding)
    now.misplaced_s = now.misplaced_s + reader.activity * framing.hop_s if misplaced else 0.0
    if now.misplaced_s > _MOVE_BY_ENVELOPE_S:
        now.jumps += 1
        return _place(alignment, far, framing, bank, subband, envelope_delay)

    as_good_as_usual = steady_power * now.mic_power < min(now.error_power, 0.5 * now.mic_power) * mic_power
    if as_good_as_usual and now.frame - now.last_save >= _SAVE_EVERY_FRAMES:
        now.last_save, now.has_saved = now.frame, True
        if has_peak and now.peak_held_s >= _MOVE_WHEN_FAILING_S and now.error_power < 0.25 * now.mic_power:
            now.lead = lead
        subband_filter.save(subband)
        return SAVE
    return UNCHANGED


@kernel
def update(
    alignment: Alignment, far: FarEnd, framing: Framing, bank: FilterBank, subband: Subband, mic: Spectrum
) -> int:
    """Call after `alignment.listen`. Returns what happened to the learned room."""
    event = _decide(alignment, far, framing, bank, subband)
    if alignment.corrects_drift and alignment.now[0].placed and event in (UNCHANGED, SAVE):
        drift.track(alignment.drift, far, framing, mic, subband.steady, alignment.now[0].found)
    return event
