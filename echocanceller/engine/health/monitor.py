"""Decides, once a frame, whether there is an echo and whether it is being removed. All other stages ask here.

    no echo ◄─► learning ─► cancelling ◄─► lost

Leaking overrides these four, when the output follows the reference or the echo stays lost.

A *misfit* is the filter's estimate of the echo failing to match the microphone; `fit.py` tests for it. It is
suspected from its first frame, and becomes the state `LOST` after about 0.15 s.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.envelopes import MEMORY_S, Envelopes
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import total_power
from echocanceller.engine.dsp.framing import HOP_S, SEARCH_STEP_S, TINY_POWER
from echocanceller.engine.health import fit, leak
from echocanceller.engine.health.fit import Fit
from echocanceller.engine.health.leak import Leak
from echocanceller.engine.health.states import CANCELLING, LEAKING, LEARNING, LOST, NO_ECHO
from echocanceller.engine.linear.interface import RELEARN, RESTORE, Event, FilterOutput
from echocanceller.jit.kernel import Floats, Scalars, Spectrum, kernel, scalars, smooth, zeros

# Powers are compared up to about 4 kHz.
_BINS = 128
# Recent powers are those of the last 90 ms.
_RECENT_FRAMES = 12
# Usual powers are those of half a second of reference.
_USUAL_SMOOTHING = HOP_S / 0.5
# The filter has learned the echo once its error is this far under the microphone (3 dB).
_LEARNED_ERROR_RATIO = 0.5
# Under a voice it has once `Fit.removed_fraction`, which a voice hardly lowers, passes this.
_LEARNED_REMOVED_FRACTION = 0.12
# After this much reference with no sign of its echo, a known echo is gone.
_GONE_AFTER_S = 6.0
# A first search has failed after this much, on top of the longest delay.
_SEARCH_S = 1.0
# Reference counts only this much towards that while the suppressor is sure that it hears an echo.
_HEARD_ECHO_WEIGHT = 0.2
# A known echo is found and learned again within this much reference.
_RELEARNING_S = 1.0
# A misfit is suspected once `Fit.cusum` passes this.
_SUSPECT_CUSUM = 0.001
# For 0.2 s it may be a jump. Then it counts as a changed echo path, which the filter must be free to learn.
_LONGEST_JUMP_FRAMES = 28
# A microphone this far under its usual power (15 dB) holds no echo.
_PAUSE_RATIO = 0.03
# Such a frame counts only this much towards those 0.2 s: the echo of a player that ran dry is yet to come.
_PAUSE_FRAME_WEIGHT = 0.25
# After a jump, the reverberation of what was played before it misfits for about this long.
_SETTLING_FRAMES = 12
# How long a room can echo.
_REVERBERATION_S = 1.0
# How long the reference can pause between words.
_WORD_GAP_S = 0.25
# A movement in the room causes a shorter misfit than this, which the suppressor covers.
_LASTING_MISFIT_FRAMES = 0.6 / HOP_S
# A filter learns a new room in a second. An echo that stays lost this long is leaking.
_LOST_FOR_GOOD_S = 4.0
# The envelope search goes on showing an echo for seconds after headphones are plugged in. It has seen one
# since the loss only if its correlation is this many times what it would still remember.
_RENEWED_RATIO = 1.5
# Output that leads the reference is tested only for this much reference after a jump or a loss of the echo.
# At other times it is far likelier to be the user's voice, which the far end sends back.
_EARLY_LEAK_TEST_S = 10.0
# A leak is no longer reported after this much silence. Its evidence is kept for when the reference returns.
_LEAK_SHOWN_S = 10.0
# A faint sound's echo may have been under the noise, so one this much louder (15 dB) starts the search again.
_MUCH_LOUDER_RATIO = 30.0


class Signs(NamedTuple):
    """What other stages have seen of an echo."""

    search_found_it: bool
    envelope_correlation: float
    suppressor_hears_it: bool


class Monitor(NamedTuple):
    fit: Fit
    leak: Leak
    longest_delay_s: float
    recent_powers: Floats
    """A ring of the microphone's power and the main filter's error's."""
    now: Scalars


def create(max_delay_ms: float, envelopes: Envelopes) -> Monitor:
    return Monitor(
        fit.create(),
        leak.create(len(envelopes.past_changes)),
        max_delay_ms / 1000,
        zeros(_RECENT_FRAMES, 2),
        scalars(
            state=NO_ECHO,
            # There is an echo; the filter has learned it; and its estimate has since stopped fitting.
            found=False,
            learned=False,
            lost=False,
            # The microphone's power when the filter was last at its best, which is that of the echo alone.
            echo_power=0.0,
            # For how long the echo has gone on while lost, and how long ago it was last lost.
            lost_s=0.0,
            since_lost_s=np.inf,
            # How much reference has played since a loss or a jump.
            played_since_slip_s=np.inf,
            # What is left of the envelopes' correlation from before the loss.
            remembered_correlation=0.0,
            # How much reference has played with no sign of an echo, and its highest level.
            played_without_echo_s=0.0,
            unheard_power=0.0,
            far_silent_s=np.inf,
            # For how many frames a misfit has been suspected, and for how many more a jump may cause one.
            suspected_frames=0.0,
            settling_frames=0,
            # A sound has begun that may be the echo of a new answer, at another delay.
            awaits_match=False,
            # For how much more reference a known echo is expected, while it is looked for anew.
            expected_echo_s=0.0,
            # Powers over half a second of reference, and over the last `_RECENT_FRAMES`.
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
    return now.awaits_match or now.far_silent_s < _REVERBERATION_S + (
        0.0 if now.found else health.longest_delay_s
    )


@kernel
def is_searching(health: Monitor) -> bool:
    """Whether it is too early to say that what was played has no echo."""
    now = health.now[0]
    return not now.found and now.played_without_echo_s < health.longest_delay_s + _SEARCH_S


@kernel
def filter_fits(health: Monitor) -> bool:
    """Whether the filter has learned the echo and not lost it. The output may leak all the same."""
    return health.now[0].learned and not health.now[0].lost


@kernel
def misfit_is_suspected(health: Monitor) -> bool:
    """Whether the estimate has just stopped fitting, which may be a jump. This comes well before `LOST`."""
    return 0 < health.now[0].suspected_frames <= _LONGEST_JUMP_FRAMES


@kernel
def misfit_is_building(health: Monitor) -> bool:
    """Whether there is any evidence of a misfit, however slight or old."""
    return health.fit.now[0].cusum > 0


@kernel
def has_just_jumped(health: Monitor) -> bool:
    return health.now[0].settling_frames > 0


@kernel
def jump_is_under_way(health: Monitor) -> bool:
    """Whether a jump may be under way. The main filter then does not learn, and no talk can begin."""
    return misfit_is_suspected(health) or has_just_jumped(health) or health.now[0].awaits_match


@kernel
def echo_passes_for_voice(health: Monitor) -> bool:
    """Whether an echo is coming that the filter cannot predict, for a moment. The suppressor then mutes."""
    now = health.now[0]
    return jump_is_under_way(health) or (now.expected_echo_s > 0 and now.far_silent_s < _REVERBERATION_S)


@kernel
def echo_gets_through(health: Monitor) -> bool:
    """Whether the echo leaks or stays lost, so that what the suppressor takes for a voice may be echo."""
    now = health.now[0]
    return now.state == LEAKING or (now.state == LOST and now.suspected_frames > _LASTING_MISFIT_FRAMES)


@kernel
def filter_is_at_its_best(health: Monitor) -> bool:
    """Whether it now removes as much as it usually does, so that no voice or change is disturbing it."""
    now = health.now[0]
    usual_error_power = min(now.error_power, _LEARNED_ERROR_RATIO * now.mic_power)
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
def _detect_echo(health: Monitor, signs: Signs, far: FarEnd, mic_power: float) -> None:
    """Keep `found`: set by any sign of an echo, and cleared once enough has played without one."""
    now, reference = health.now[0], far.now[0]
    removes = filter_fits(health) and health.fit.now[0].removed_fraction > _LEARNED_REMOVED_FRACTION
    if signs.search_found_it or removes:
        now.found, now.played_without_echo_s, now.unheard_power = True, 0.0, reference.peak
    elif not now.found and reference.level > _MUCH_LOUDER_RATIO * now.unheard_power:
        now.played_without_echo_s, now.unheard_power = 0.0, reference.level
    elif mic_power > TINY_POWER * _BINS:
        plays = reference.above_hiss or (not now.found and now.far_silent_s < _WORD_GAP_S)
        weight = _HEARD_ECHO_WEIGHT if signs.suppressor_hears_it and not now.found else 1.0
        now.played_without_echo_s += reference.activity * plays * HOP_S * weight
        if is_searching(health):
            now.unheard_power = max(now.unheard_power, reference.level)
        now.found = now.found and now.played_without_echo_s < _GONE_AFTER_S


@kernel
def _time_the_loss(health: Monitor, correlation: float, plays: bool) -> None:
    now = health.now[0]
    if not now.lost:
        now.lost_s, now.remembered_correlation = 0.0, correlation
        return
    now.remembered_correlation *= 1 - HOP_S / MEMORY_S
    still_echoes = plays and not now.played_without_echo_s and now.mic_power > _PAUSE_RATIO * now.echo_power
    is_renewed = correlation > _RENEWED_RATIO * now.remembered_correlation
    if still_echoes and (is_renewed or now.lost_s + HOP_S < _LOST_FOR_GOOD_S):
        now.lost_s += HOP_S


@kernel
def _choose_state(health: Monitor) -> None:
    now = health.now[0]
    if (health.leak.now[0].alarm or now.lost_s > _LOST_FOR_GOOD_S) and now.far_silent_s < _LEAK_SHOWN_S:
        now.state = LEAKING
    elif now.learned or now.lost:
        now.state = LOST if now.lost else CANCELLING
    else:
        now.state = LEARNING if now.found or (is_searching(health) and echo_may_sound(health)) else NO_ECHO
    now.since_lost_s = 0.0 if now.state == LOST else now.since_lost_s + HOP_S


@kernel
def update(
    health: Monitor,
    frame: int,
    far: FarEnd,
    linear: FilterOutput,
    signs: Signs,
) -> None:
    now, reference, test = health.now[0], far.now[0], health.fit.now[0]
    # Until an echo has been found, a line's steady hiss does not count as playing.
    plays = reference.activity > 0.5 and (now.found or reference.above_hiss)
    now.far_silent_s = 0.0 if plays else now.far_silent_s + HOP_S
    mic_power = _measure_powers(health, frame, linear, reference.activity)
    _detect_echo(health, signs, far, mic_power)
    if now.found and plays and mic_power > TINY_POWER * _BINS:
        fit.update(health.fit, linear)
    removes = (
        now.error_power < _LEARNED_ERROR_RATIO * now.mic_power
        or test.removed_fraction > _LEARNED_REMOVED_FRACTION
    )
    now.learned = now.found and (now.learned or (removes and not test.fails))
    now.lost = test.fails if now.learned else now.lost and now.found
    step = 1.0 if mic_power > _PAUSE_RATIO * now.mic_power else _PAUSE_FRAME_WEIGHT
    now.suspected_frames = now.suspected_frames + step if now.learned and test.cusum > _SUSPECT_CUSUM else 0.0
    now.expected_echo_s = 0.0 if now.learned else now.expected_echo_s - plays * HOP_S
    now.settling_frames = max(now.settling_frames - 1, 0)

    now.echo_power = now.mic_power if filter_is_at_its_best(health) else now.echo_power
    _time_the_loss(health, signs.envelope_correlation, plays)
    _choose_state(health)


@kernel
def idle(health: Monitor) -> None:
    """In place of `update`, for a frame with nothing playing and nothing heard."""
    health.now[0].far_silent_s += HOP_S
    _choose_state(health)


@kernel
def observe_output(health: Monitor, envelopes: Envelopes, best_lag: int, out: Spectrum) -> None:
    """Test the output for a leak. Call for each frame that `envelopes` has taken."""
    now = health.now[0]
    plays, has_slipped = now.far_silent_s < _WORD_GAP_S, now.lost or has_just_jumped(health)
    now.played_since_slip_s = 0.0 if has_slipped else now.played_since_slip_s + plays * SEARCH_STEP_S
    leak.update(health.leak, envelopes, best_lag, out, plays, now.played_since_slip_s < _EARLY_LEAK_TEST_S)


@kernel
def restart_search(health: Monitor) -> None:
    """Look for the echo anew. If one has been found, the suppressor is told to expect it meanwhile."""
    now = health.now[0]
    now.expected_echo_s = _RELEARNING_S * now.found
    now.found = now.lost = False
    now.played_without_echo_s = now.mic_power = now.error_power = 0.0


@kernel
def handle(health: Monitor, event: Event, awaits_match: bool) -> None:
    now = health.now[0]
    now.awaits_match = awaits_match
    if event.kind == RELEARN:
        now.learned = False
        fit.restart(health.fit)
    elif event.kind == RESTORE and not event.shift_taps:
        # The reference has moved, so the misfit at its old delay no longer counts.
        now.found, now.learned, now.lost, now.played_without_echo_s = True, True, False, 0.0
        now.suspected_frames, now.settling_frames = 0, _SETTLING_FRAMES
        fit.clear_alarm(health.fit)
