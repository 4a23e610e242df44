"""Gathers the evidence on whether there is an echo, and at what delay. `placement` acts on it."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import (
    Floats,
    Scalars,
    Spectrum,
    copy,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.engine.delay import delay_search, envelope_search, jump
from echocanceller.engine.delay.delay_search import FRAME_STEP, DelaySearch
from echocanceller.engine.delay.envelope_search import EnvelopeSearch
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import HOP_S, HOPS_PER_WINDOW, TINY_POWER, Framing
from echocanceller.engine.linear.events import RESTORE, Event
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.engine.signals import far_end
from echocanceller.engine.signals.far_end import FarEnd

# Unrelated speech seldom scores above 30 in the phase search, or above 5 in the envelope search.
_CONVINCING_SCORE, _CONVINCING_ENVELOPE_SCORE = 45.0, 6.5
# How long a correlation peak must stay in place to count as an echo.
FIRST_LOCK_S = 0.04
_LOST_AFTER_S = 6.0
_SEARCH_TIME_S = 1.0
_REVERBERATION_S = 1.0
_WORD_GAP_S = 0.25
_MUCH_LOUDER = 30.0
_SAME_PEAK_S = 0.001
_SLOW_SMOOTHING, _QUICK_SMOOTHING = HOP_S / 0.5, 0.5


class Evidence(NamedTuple):
    search: DelaySearch
    envelopes: EnvelopeSearch
    search_range_s: float
    undelayed_frame: Floats
    undelayed: Spectrum
    """The reference at no delay, which both searches work on."""
    recent_mics: Spectrum
    """A ring of the last frames, for a trial of another delay."""
    recent_powers: Floats
    """The microphone's and the main filter's error's, for the same frames."""
    now: Scalars


def create(framing: Framing, max_ms: float) -> Evidence:
    search = delay_search.create(framing, max_ms)
    return Evidence(
        search,
        envelope_search.create(len(search.chance)),
        max_ms / 1000,
        zeros(framing.window),
        spectra(framing.bins),
        spectra(jump.FRAMES, jump.BINS),
        zeros(jump.FRAMES, 2),
        scalars(
            found=False,
            # The correlation's peak, in samples, and for how long it has been convincing there.
            peak_delay=0.0,
            peak_held_s=0.0,
            envelopes_match=False,
            # For one frame: the delay at which a slower search, outside the engine, has seen the echo.
            sighted=False,
            sighted_delay=0.0,
            # How much reference has played with no sign of an echo, and at what level.
            unheard_s=0.0,
            unheard_power=0.0,
            far_silent_s=np.inf,
            # Over half a second of active reference.
            mic_power=0.0,
            error_power=0.0,
            # Over a few frames: the error of the saved weights, and the one that they have to beat.
            saved_error_power=0.0,
            current_error_power=0.0,
            saved_fits=False,
        ),
    )


def note_sighting(evidence: Evidence, delay: int) -> None:
    evidence.now["sighted"], evidence.now["sighted_delay"] = True, delay


@kernel
def _compare_errors(
    evidence: Evidence, frame: int, far: FarEnd, subband: Subband, output: FilterOutput, has_saved: bool
) -> float:
    """Returns the microphone's power."""
    now, activity, slot = evidence.now[0], far.now[0].activity, (frame + 1) % jump.FRAMES
    copy(output.mic[: jump.BINS], evidence.recent_mics[slot])
    powers = evidence.recent_powers[slot]
    powers[0] = total_power(output.mic, jump.BINS)
    powers[1] = total_power(output.main_error, jump.BINS)
    now.mic_power = smooth(now.mic_power, powers[0], _SLOW_SMOOTHING * activity)
    now.error_power = smooth(now.error_power, powers[1], _SLOW_SMOOTHING * activity)
    # While a speaker or a microphone is muted the weights decay to zero. The saved ones fit again at once.
    saved_error_power = jump.saved_error_power(far, subband, output.mic)
    now.saved_error_power = smooth(now.saved_error_power, saved_error_power, _QUICK_SMOOTHING)
    now.current_error_power = smooth(now.current_error_power, min(powers[0], powers[1]), _QUICK_SMOOTHING)
    now.saved_fits = has_saved and now.saved_error_power < 0.25 * now.current_error_power
    return powers[0]


@kernel
def _detect_echo(evidence: Evidence, far: FarEnd, framing: Framing, mic_power: float) -> None:
    now, reference = evidence.now[0], far.now[0]
    # A tone gives no correlation peak, but a filter that removes it is evidence enough.
    cancels = now.saved_fits or now.error_power < 0.3 * now.mic_power
    if now.peak_held_s >= FIRST_LOCK_S or now.envelopes_match or now.sighted or cancels:
        now.found, now.unheard_s, now.unheard_power = True, 0.0, reference.peak
    elif not now.found and reference.level > _MUCH_LOUDER * now.unheard_power:
        # A faint sound's echo may have been under the noise, so a much louder one starts the search again.
        now.unheard_s, now.unheard_power = 0.0, reference.level
    elif mic_power > TINY_POWER * jump.BINS:
        plays = reference.above_hiss or (not now.found and now.far_silent_s < _WORD_GAP_S)
        now.unheard_s += reference.activity * plays * framing.hop_s
        if is_searching(evidence):
            now.unheard_power = max(now.unheard_power, reference.level)
        now.found = now.found and now.unheard_s < _LOST_AFTER_S


@kernel
def update(
    evidence: Evidence,
    frame: int,
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    subband: Subband,
    output: FilterOutput,
    has_saved: bool,
) -> None:
    now, search = evidence.now[0], evidence.search.now[0]
    # Skip the first frames: the stream's start is a step in both signals, which correlates at no delay.
    if frame % FRAME_STEP == 0 and frame > HOPS_PER_WINDOW:
        far_end.read_undelayed(far, framing, bank, evidence.undelayed_frame, evidence.undelayed)
        delay_search.update(evidence.search, framing, output.mic, evidence.undelayed)
        envelope_search.update(evidence.envelopes, framing, output.mic, evidence.undelayed)
    # Until an echo has been found, a line's steady hiss does not count as playing.
    sounding = far.now[0].activity * (now.found or far.now[0].above_hiss)
    now.far_silent_s = 0.0 if sounding > 0.5 else now.far_silent_s + framing.hop_s

    if search.score < _CONVINCING_SCORE:
        now.peak_held_s = 0
    elif abs(search.delay - now.peak_delay) < _SAME_PEAK_S * framing.sample_rate:
        now.peak_held_s += framing.hop_s
    else:
        now.peak_held_s = framing.hop_s
    now.peak_delay = search.delay
    now.envelopes_match = evidence.envelopes.now[0].score > _CONVINCING_ENVELOPE_SCORE
    _detect_echo(evidence, far, framing, _compare_errors(evidence, frame, far, subband, output, has_saved))


@kernel
def handle(evidence: Evidence, event: Event) -> None:
    evidence.now[0].sighted = False
    if event.kind == RESTORE:
        # The average still holds the replaced weights' error, which would call for another restore.
        evidence.now[0].current_error_power = 0.0


@kernel
def echo_may_sound(evidence: Evidence) -> bool:
    """Whether anything was played recently enough to be echoing now."""
    now = evidence.now[0]
    return now.far_silent_s < _REVERBERATION_S + (0.0 if now.found else evidence.search_range_s)


@kernel
def is_searching(evidence: Evidence) -> bool:
    """Whether it is too early to say that what was played has no echo."""
    now = evidence.now[0]
    return not now.found and now.unheard_s < evidence.search_range_s + _SEARCH_TIME_S
