"""Decides, once a frame, whether there is an echo and whether it is being removed. All other stages ask here.

    no echo ◄─► learning ─► cancelling ◄─► lost

Leaking overrides these four, when the output follows the reference or the echo stays lost.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import Floats, Scalars, Spectrum, kernel, scalars, smooth, zeros
from echocanceller.engine.delay.evidence import Evidence, shows_echo
from echocanceller.engine.dsp.filter_bank import total_power
from echocanceller.engine.dsp.framing import HOP_S, TINY_POWER
from echocanceller.engine.health import fit, leak
from echocanceller.engine.health.fit import Fit
from echocanceller.engine.health.leak import Leak
from echocanceller.engine.health.states import CANCELLING, LEAKING, LEARNING, LOST, NO_ECHO
from echocanceller.engine.linear.events import JUMP, RELEARN, RESTORE, Event
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.signals.far_end import FarEnd

# Powers are compared up to about 4 kHz, over the last 90 ms and over half a second of reference.
_BINS, _RECENT_FRAMES = 128, 12
_USUAL_SMOOTHING = HOP_S / 0.5
# A filter that leaves this share of the microphone's power (5 dB) proves an echo, even that of a tone, which
# gives no correlation peak. Fitting itself to a near voice never gets that far.
_PROVING_SHARE = 0.3
# The filter has learned the echo once its error is this share of the microphone (3 dB), or once
# `Fit.removed_share`, which a voice hardly lowers, passes the second.
_LEARNED_ERROR_SHARE, _LEARNED_REMOVED_SHARE = 0.5, 0.12
# After this much reference with no sign of its echo, a known echo is gone, and a first search has failed.
_GONE_AFTER_S, _SEARCH_S = 6.0, 1.0
# The fit is doubted from about the first frame that contradicts it, for 0.2 s. A path that has changed must
# be learned after that.
_DOUBT_SUM, _LONGEST_DOUBT_FRAMES = 0.001, 28
# A frame this quiet counts for less of that time, since a player that has run dry has yet to come back.
_PAUSE_SHARE, _PAUSE_STEP = 0.03, 0.25
# After a jump, the reverberation of what was played before it does not fit for a while.
_SETTLING_FRAMES = 12
_REVERBERATION_S = 1.0
_WORD_GAP_S = 0.25
# A filter learns a new room in a second. If it has not after this long, something is wrong with the
# reference.
_LOST_FOR_GOOD_S = 4.0
# A faint sound's echo may have been under the noise, so one this much louder starts the search again.
_MUCH_LOUDER = 30.0


class Monitor(NamedTuple):
    fit: Fit
    leak: Leak
    longest_delay_s: float
    recent_powers: Floats
    """A ring of the microphone's power and the main filter's error's."""
    now: Scalars


def create(max_delay_ms: float) -> Monitor:
    return Monitor(
        fit.create(),
        leak.create(),
        max_delay_ms / 1000,
        zeros(_RECENT_FRAMES, 2),
        scalars(
            state=NO_ECHO,
            # What the state is made of: there is an echo, the filter has learned it, and has then lost it.
            found=False,
            learned=False,
            lost=False,
            # The microphone's power when the filter last held the echo, and for how long it has echoed since.
            held_power=0.0,
            lost_s=0.0,
            # How much reference has played with no sign of an echo, and at what level.
            played_without_echo_s=0.0,
            unheard_power=0.0,
            far_silent_s=np.inf,
            # For how many frames the fit has been in doubt, and for how many more a jump will disturb it.
            suspected_frames=0.0,
            settling_frames=0,
            mic_power=0.0,
            error_power=0.0,
            recent_mic_power=0.0,
            recent_error_power=0.0,
        ),
    )


@kernel
def echo_may_sound(health: Monitor) -> bool:
    """Whether anything was played recently enough to be echoing now."""
    now = health.now[0]
    return now.far_silent_s < _REVERBERATION_S + (0.0 if now.found else health.longest_delay_s)


@kernel
def is_searching(health: Monitor) -> bool:
    """Whether it is too early to say that what was played has no echo."""
    now = health.now[0]
    return not now.found and now.played_without_echo_s < health.longest_delay_s + _SEARCH_S


@kernel
def filter_holds(health: Monitor) -> bool:
    """Whether the state is `CANCELLING`, or would be if the rest of the echo were suppressed."""
    return health.now[0].learned and not health.now[0].lost


@kernel
def misfit_is_suspected(health: Monitor) -> bool:
    """Whether the estimate has just stopped fitting, which may be a jump. This comes well before `LOST`."""
    return 0 < health.now[0].suspected_frames <= _LONGEST_DOUBT_FRAMES


@kernel
def jump_is_under_way(health: Monitor) -> bool:
    """Whether a jump may be under way. The main filter then does not learn, and no talk can begin."""
    return misfit_is_suspected(health) or health.now[0].settling_frames > 0


@kernel
def filter_is_at_its_best(health: Monitor) -> bool:
    """Whether it now removes as much as it usually does, so that no voice or change is disturbing it."""
    now = health.now[0]
    usual_error_power = min(now.error_power, _LEARNED_ERROR_SHARE * now.mic_power)
    return now.recent_error_power * now.mic_power < usual_error_power * now.recent_mic_power


@kernel
def _measure_powers(health: Monitor, frame: int, linear: FilterOutput, activity: float) -> float:
    """Returns the microphone's power."""
    now, newest = health.now[0], health.recent_powers[frame % _RECENT_FRAMES]
    newest[0], newest[1] = total_power(linear.mic, _BINS), total_power(linear.main_error, _BINS)
    now.mic_power = smooth(now.mic_power, newest[0], _USUAL_SMOOTHING * activity)
    now.error_power = smooth(now.error_power, newest[1], _USUAL_SMOOTHING * activity)
    now.recent_mic_power = now.recent_error_power = 0.0
    for powers in health.recent_powers:
        now.recent_mic_power += powers[0] / _RECENT_FRAMES
        now.recent_error_power += powers[1] / _RECENT_FRAMES
    return newest[0]


@kernel
def _detect_echo(health: Monitor, evidence: Evidence, far: FarEnd, mic_power: float) -> None:
    now, reference = health.now[0], far.now[0]
    fits = filter_holds(health) and health.fit.now[0].removed_share > _LEARNED_REMOVED_SHARE
    if shows_echo(evidence) or fits or now.error_power < _PROVING_SHARE * now.mic_power:
        now.found, now.played_without_echo_s, now.unheard_power = True, 0.0, reference.peak
    elif not now.found and reference.level > _MUCH_LOUDER * now.unheard_power:
        now.played_without_echo_s, now.unheard_power = 0.0, reference.level
    elif mic_power > TINY_POWER * _BINS:
        plays = reference.above_hiss or (not now.found and now.far_silent_s < _WORD_GAP_S)
        now.played_without_echo_s += reference.activity * plays * HOP_S
        if is_searching(health):
            now.unheard_power = max(now.unheard_power, reference.level)
        now.found = now.found and now.played_without_echo_s < _GONE_AFTER_S


@kernel
def update(health: Monitor, frame: int, evidence: Evidence, far: FarEnd, linear: FilterOutput) -> None:
    now, reference, test = health.now[0], far.now[0], health.fit.now[0]
    # Until an echo has been found, a line's steady hiss does not count as playing.
    plays = reference.activity > 0.5 and (now.found or reference.above_hiss)
    now.far_silent_s = 0.0 if plays else now.far_silent_s + HOP_S
    mic_power = _measure_powers(health, frame, linear, reference.activity)
    _detect_echo(health, evidence, far, mic_power)
    if now.found and plays and mic_power > TINY_POWER * _BINS:
        fit.update(health.fit, linear)
    removes = (
        now.error_power < _LEARNED_ERROR_SHARE * now.mic_power or test.removed_share > _LEARNED_REMOVED_SHARE
    )
    now.learned = now.found and (now.learned or (removes and not test.fails))
    now.lost = test.fails if now.learned else now.lost and now.found
    step = 1.0 if mic_power > _PAUSE_SHARE * now.mic_power else _PAUSE_STEP
    now.suspected_frames = now.suspected_frames + step if now.learned and test.cusum > _DOUBT_SUM else 0.0
    now.settling_frames = max(now.settling_frames - 1, 0)

    now.held_power = now.mic_power if filter_holds(health) else now.held_power
    still_echoes = plays and not now.played_without_echo_s and now.mic_power > _PAUSE_SHARE * now.held_power
    now.lost_s = now.lost_s + HOP_S * still_echoes if now.lost else 0.0

    if health.leak.now[0].alarm or now.lost_s > _LOST_FOR_GOOD_S:
        now.state = LEAKING
    elif now.learned or now.lost:
        now.state = LOST if now.lost else CANCELLING
    else:
        now.state = LEARNING if now.found or (is_searching(health) and echo_may_sound(health)) else NO_ECHO


@kernel
def idle(health: Monitor) -> None:
    """In place of `update`, for a frame with nothing playing and nothing heard."""
    health.now[0].far_silent_s += HOP_S


@kernel
def observe_output(health: Monitor, evidence: Evidence, out: Spectrum) -> None:
    """Call once `evidence` has seen the same frame."""
    if evidence.now[0].has_searched:
        leak.update(health.leak, evidence.envelopes, out, health.now[0].far_silent_s < _WORD_GAP_S)


@kernel
def handle(health: Monitor, event: Event) -> None:
    now = health.now[0]
    if event.kind == RELEARN:
        now.learned = False
        fit.restart(health.fit)
    elif event.kind in (RESTORE, JUMP) and not event.shift_taps:
        # The weights have just been shown to explain the microphone.
        now.found, now.learned, now.lost, now.played_without_echo_s = True, True, False, 0.0
        now.suspected_frames, now.settling_frames = 0, _SETTLING_FRAMES
        fit.clear_alarm(health.fit)
