"""Gathers the evidence on whether there is an echo, and at what delay. `placement` acts on it."""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import DelaySettings
from echocanceller.engine.compiled.kernel import Floats, Scalars, Spectrum, follow, kernel, scalars, zeros
from echocanceller.engine.delay import delay_search, drift, envelope_search, jump
from echocanceller.engine.delay.delay_search import FRAME_STEP, DelaySearch
from echocanceller.engine.delay.drift import Drift
from echocanceller.engine.delay.envelope_search import EnvelopeSearch
from echocanceller.engine.delay.jump import Jump
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import HOP_S, HOPS_PER_WINDOW, TINY_POWER, Framing
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.signals import far_end
from echocanceller.engine.signals.far_end import FarEnd, total_power

# Unrelated speech seldom scores above 30.
_CONVINCING_SCORE = 45.0
# Nor above 5 by its envelopes.
_CONVINCING_ENVELOPE_SCORE = 6.5
FIRST_LOCK_S = 0.04
_LOST_AFTER_S = 6.0
_SEARCH_TIME_S = 1.0
_RINGING_S = 1.0
_WORD_GAP_S = 0.25
_MUCH_LOUDER = 30.0
_SAME_PEAK_S = 0.001
_SLOW_SHARE, _QUICK_SHARE = HOP_S / 0.5, 0.5


class Alignment(NamedTuple):
    search: DelaySearch
    envelopes: EnvelopeSearch
    drift: Drift
    jump: Jump
    searches: bool
    fixed_delay: float
    corrects_drift: bool
    search_range_s: float
    recent_powers: Floats
    """The microphone's and the steady error's, for the frames that a trial replays."""
    now: Scalars
    """`lead` is how many samples after the reading point the echo's strongest arrival lies."""


def create(framing: Framing, settings: DelaySettings, channels: int) -> Alignment:
    samples_per_ms = framing.sample_rate / 1000
    search = delay_search.create(framing, settings.max_ms)
    return Alignment(
        search,
        envelope_search.create(len(search.chance)),
        drift.create(framing),
        jump.create(framing, channels),
        settings.fixed_ms is None,
        (settings.fixed_ms or 0.0) * samples_per_ms,
        settings.correct_drift,
        settings.max_ms / 1000,
        zeros(jump.FRAMES, 2),
        scalars(
            frame=0,
            placed=False,
            found=False,
            has_saved=False,
            lead=0.0,
            peak_delay=0.0,
            peak_held_s=0.0,
            unheard_s=0.0,
            unheard_power=0.0,
            far_silent_s=np.inf,
            last_trial=0,
            last_save=0,
            jumps=0,
            shifted_taps=0,
            mic_power=0.0,
            error_power=0.0,
            rival_power=0.0,
            saved_error_power=0.0,
            saved_fits=False,
            envelopes_match=False,
            misplaced_s=0.0,
        ),
    )


@kernel
def listen(
    alignment: Alignment, far: FarEnd, framing: Framing, bank: FilterBank, subband: Subband, mic: Spectrum
) -> None:
    """Call after the subband filter has seen this frame."""
    now, search = alignment.now[0], alignment.search.now[0]
    # The stream's own start is a click in both signals at once.
    if now.frame % FRAME_STEP == 0 and now.frame > HOPS_PER_WINDOW:
        far_end.read_unaligned(far, framing, bank)
        delay_search.update(alignment.search, framing, mic, far.unaligned)
        envelope_search.update(alignment.envelopes, framing, mic, far.unaligned)
    now.frame += 1
    # A line's steady hiss is no reason to expect an echo not yet found, nor proof that there is none.
    activity = far.now[0].activity
    sounding = activity * (now.found or far.now[0].above_hiss)
    now.far_silent_s = 0.0 if sounding > 0.5 else now.far_silent_s + framing.hop_s
    jump.remember(alignment.jump, now.frame, mic)
    powers = alignment.recent_powers[now.frame % jump.FRAMES]
    powers[0] = total_power(mic, jump.BINS)
    powers[1] = total_power(subband.steady.error, jump.BINS)
    now.mic_power = follow(now.mic_power, powers[0], _SLOW_SHARE * activity)
    now.error_power = follow(now.error_power, powers[1], _SLOW_SHARE * activity)
    # While a speaker or a microphone is muted the filter unlearns the room. The saved one knows it at once.
    saved_error_power = jump.saved_error_power(far, subband, mic)
    now.saved_error_power = follow(now.saved_error_power, saved_error_power, _QUICK_SHARE)
    now.rival_power = follow(now.rival_power, min(powers[0], powers[1]), _QUICK_SHARE)
    now.saved_fits = now.has_saved and now.saved_error_power < 0.25 * now.rival_power

    if search.score < _CONVINCING_SCORE:
        now.peak_held_s = 0
    elif abs(search.delay - now.peak_delay) < _SAME_PEAK_S * framing.sample_rate:
        now.peak_held_s += framing.hop_s
    else:
        now.peak_held_s = framing.hop_s
    now.peak_delay = search.delay

    # A tone has no peak, but a filter that removes it is evidence enough.
    cancels = now.saved_fits or now.error_power < 0.3 * now.mic_power
    now.envelopes_match = alignment.envelopes.now[0].score > _CONVINCING_ENVELOPE_SCORE
    if now.peak_held_s >= FIRST_LOCK_S or now.envelopes_match or cancels:
        now.found, now.unheard_s, now.unheard_power = True, 0.0, far.now[0].peak
    elif not now.found and far.now[0].level > _MUCH_LOUDER * now.unheard_power:
        # That a faint sound had no echo says nothing of a loud one.
        now.unheard_s, now.unheard_power = 0.0, far.now[0].level
    elif powers[0] > TINY_POWER * jump.BINS:
        plays = far.now[0].above_hiss or (not now.found and now.far_silent_s < _WORD_GAP_S)
        now.unheard_s += activity * plays * framing.hop_s
        if is_searching(alignment):
            now.unheard_power = max(now.unheard_power, far.now[0].level)
        now.found = now.found and now.unheard_s < _LOST_AFTER_S


@kernel
def echo_may_sound(alignment: Alignment) -> bool:
    """Whether anything was played recently enough to be echoing now."""
    now = alignment.now[0]
    return now.far_silent_s < _RINGING_S + (0.0 if now.found else alignment.search_range_s)


@kernel
def is_searching(alignment: Alignment) -> bool:
    """Whether it is too early to say that what was played has no echo."""
    now = alignment.now[0]
    return not now.found and now.unheard_s < alignment.search_range_s + _SEARCH_TIME_S
