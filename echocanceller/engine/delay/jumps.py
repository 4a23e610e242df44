"""Decides when to search for a jump in the echo's delay, where, and which match to believe.

There are five reasons to search, and the first that holds is followed:

- There has just been a jump. It is checked again on more frames, and corrected or undone.
- The reference has begun again after a pause, and a player that starts afresh has a new delay. Sound that the
  filter does not explain is matched against all that has been played since.
- The filter has lost the echo. It goes on searching, over all delays.
- A misfit has begun. The frames since then are matched, near the present delay.
- Sound has begun that the filter has no estimate for. It may be echo that has come early, so the error is
  matched, at shorter delays only.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.delay import jump_search
from echocanceller.engine.delay.jump_search import (
    ERROR,
    ESTIMATE,
    MIC,
    MOST_FRAMES,
    SPAN_HOPS,
    JumpSearch,
    recent_energy,
)
from echocanceller.engine.dsp.far_end import LONGEST_DELAY_S
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import HOP_S, TINY_POWER, Framing
from echocanceller.engine.health.monitor import (
    Monitor,
    filter_fits,
    misfit_is_suspected,
)
from echocanceller.jit.kernel import Scalars, kernel, scalars

NONE = -1.0
"""In place of a delay."""
# The drift tracker follows anything smaller.
_SMALLEST_JUMP_S = 0.0002
# A frame misfits if its error has over this fraction of the microphone's or the estimate's energy.
_MISFIT_FRACTION = 0.3
# An error this far under the usual echo (25 dB) is too faint to misfit.
_FAINT_RATIO = 0.003
# Sound that the filter has no estimate for is most likely a voice. So only its first frames are matched.
_ONSET_FRAMES = 14
# They are matched this many at a time.
_ONSET_WINDOW_FRAMES = 4
# A match of this many frames or fewer is a short one.
_FEW_FRAMES = 3
# Short matches happen by chance, so they may leave only this fraction of the energy as error.
_LARGEST_ERROR_OF_FEW = 0.4
# A match of `MOST_FRAMES` may leave this much.
_LARGEST_ERROR_OF_MOST = 0.9
# With no misfit to prompt the search, it may leave this much.
_LARGEST_ERROR_UNPROMPTED = 0.65
# A filter that has lost the echo searches all delays for seconds, which gives chance more tries.
_LARGEST_ERROR_WHEN_LOST = 0.5
# A steady vowel also matches a pitch period away, so a jump is checked again after this many frames.
_RECHECK_AFTER_FRAMES = (5, 10, 15)
# A match must leave under this fraction of the filter's present error.
_IMPROVEMENT_RATIO = 0.7
# A filter that has lost the echo searches once in this many frames.
_LOST_SEARCH_FRAMES = 6
# A predicted echo this far under the usual one (65 dB) is a stopped player's, and no pause in speech.
_SILENT_RATIO = 3e-7
# Sound after this much silence (375 ms) is a new answer, whose delay is in doubt.
_PAUSE_FRAMES = 50
# Its echo may begin faintly, so any sound this far above the microphone's least energy counts (15 dB).
_SOUND_OVER_NOISE = 30.0
# That least energy may rise by 10 dB a second.
_NOISE_RISE = 10**HOP_S
# The doubt ends once the filter has expected an echo for this many frames, with no misfit.
_CONFIRMING_FRAMES = 12
# A filter goes on converging for about this long after its weights are first saved.
_SETTLED_S = 2.0
# The saved weights make a match so sure that an answer is followed this far beyond `delay.max_ms`.
_REACH_OVER_LONGEST = 2


class Jumps(NamedTuple):
    search: JumpSearch
    reach_s: float
    now: Scalars


def create(framing: Framing, bank: FilterBank, longest_delay_s: float) -> Jumps:
    reach_s = min(_REACH_OVER_LONGEST * longest_delay_s, LONGEST_DELAY_S)
    return Jumps(
        jump_search.create(framing, bank, reach_s),
        reach_s,
        scalars(
            # `stats.delay_jumps`, and the read delay before the last jump.
            count=0,
            delay_before=0.0,
            frames_since_jump=MOST_FRAMES,
            # The least energy that the microphone's frames have had of late.
            noise_energy=np.inf,
            # Frames in a row that misfit, that misfit with sound in the microphone, and that fit.
            misfit_frames=0,
            unexplained_frames=0,
            fitting_frames=0,
            # Frames in a row with no echo predicted, and those of an answer whose delay is still in doubt.
            silent_frames=0,
            answer_frames=0,
            has_kept_delay=False,
            # Whether the microphone's newest sound may turn out to be that answer's echo.
            awaits_match=False,
        ),
    )


@kernel
def forget(jumps: Jumps) -> None:
    """The weights have been shifted or cleared, so the last jump can no longer be corrected or undone."""
    jump_search.forget(jumps.search)
    jumps.now[0].frames_since_jump, jumps.now[0].delay_before = MOST_FRAMES, -np.inf


@kernel
def has_settled(jumps: Jumps, framing: Framing, read_delay: float) -> bool:
    """Whether the filter has been at this delay for a while, apart from a jump that was undone."""
    now = jumps.now[0]
    return (
        now.frames_since_jump * framing.hop_s > _SETTLED_S or abs(read_delay - now.delay_before) < framing.hop
    )


@kernel
def _count(jumps: Jumps, framing: Framing, read_delay: float, new_delay: float) -> float:
    """Returns `new_delay`. A jump counts once with its corrections, and not at all if they undo it."""
    now, smallest = jumps.now[0], _SMALLEST_JUMP_S * framing.sample_rate
    now.count += abs(new_delay - now.delay_before) > smallest
    now.count -= abs(read_delay - now.delay_before) > smallest
    return new_delay


class _Query(NamedTuple):
    signal: int
    frames: int
    """How many of the last frames to match, or 0 for no search."""
    shortest: float
    longest: float
    largest_error: float


@kernel
def _follow_answer(jumps: Jumps, health: Monitor, framing: Framing, expects_echo: bool) -> None:
    """An answer's delay is in doubt from its start until its echo has come where it was expected."""
    now, seen = jumps.now[0], health.now[0]
    plays = jump_search.newest_prediction(jumps.search) > _SILENT_RATIO * seen.echo_power
    now.fitting_frames = 0 if seen.suspected_frames else now.fitting_frames + expects_echo
    if now.answer_frames:
        is_confirmed = now.fitting_frames >= _CONFIRMING_FRAMES
        if is_confirmed:
            now.has_kept_delay = now.frames_since_jump > now.answer_frames
        is_over = is_confirmed or now.answer_frames * framing.hop_s > jumps.reach_s
        now.answer_frames = 0 if is_over else now.answer_frames + 1
    elif plays and now.silent_frames > _PAUSE_FRAMES:
        now.answer_frames, now.fitting_frames = 1, 0
    now.silent_frames = 0 if plays else now.silent_frames + 1


@kernel
def _count_frames(jumps: Jumps, health: Monitor, framing: Framing) -> None:
    now, search, faint = jumps.now[0], jumps.search, _FAINT_RATIO * health.now[0].echo_power
    mic, estimate = recent_energy(search, MIC, 1), recent_energy(search, ESTIMATE, 1)
    error = recent_energy(search, ERROR, 1)
    misfits = error > max(_MISFIT_FRACTION * max(mic, estimate), faint)
    now.misfit_frames = now.misfit_frames + 1 if misfits else 0
    now.noise_energy = min(mic, now.noise_energy * _NOISE_RISE) + TINY_POWER
    is_unexplained = error > _MISFIT_FRACTION * mic and mic > min(faint, _SOUND_OVER_NOISE * now.noise_energy)
    now.unexplained_frames = now.unexplained_frames + 1 if is_unexplained else 0
    now.frames_since_jump += 1
    _follow_answer(jumps, health, framing, estimate > faint)


@kernel
def _largest_error(frames: int) -> float:
    """More frames make a chance match less likely, and loosen the limit."""
    progress = max(frames - _FEW_FRAMES, 0) / (MOST_FRAMES - _FEW_FRAMES)
    return _LARGEST_ERROR_OF_FEW + progress * (_LARGEST_ERROR_OF_MOST - _LARGEST_ERROR_OF_FEW)


@kernel
def _next_query(jumps: Jumps, health: Monitor, framing: Framing, read_delay: float) -> _Query:
    now, search, is_suspected = jumps.now[0], jumps.search, misfit_is_suspected(health)
    mic, faint = recent_energy(search, MIC, 1), _FAINT_RATIO * health.now[0].echo_power
    span, longest = (SPAN_HOPS - 2) * framing.hop, jumps.reach_s * framing.sample_rate
    first = max(min(read_delay - span / 2, longest - span), 0.0)
    last, limit = min(first + span, longest), 1.0 if is_suspected else _LARGEST_ERROR_UNPROMPTED
    if now.frames_since_jump in _RECHECK_AFTER_FRAMES:
        frames = now.frames_since_jump
        return _Query(MIC, frames, first, last, min(_largest_error(frames), limit))
    if now.answer_frames and now.unexplained_frames:
        period = 2 if now.unexplained_frames <= MOST_FRAMES else _LOST_SEARCH_FRAMES
        frames = 0 if now.unexplained_frames % period else min(now.unexplained_frames, MOST_FRAMES)
        # The answer may have begun faintly, within the pause.
        latest = min(float((now.answer_frames + _PAUSE_FRAMES) * framing.hop), longest)
        return _Query(MIC, frames, 0.0, latest, min(_largest_error(frames), _LARGEST_ERROR_UNPROMPTED))
    # A filter that has lost the echo adapts until its frames no longer misfit, so it searches regardless.
    is_lost = not is_suspected and (health.now[0].suspected_frames > 0 or not filter_fits(health))
    if is_lost and now.frames_since_jump % _LOST_SEARCH_FRAMES == 0 and mic > faint:
        latest = max(health.longest_delay_s * framing.sample_rate, read_delay)
        return _Query(MIC, MOST_FRAMES, 0.0, latest, _LARGEST_ERROR_WHEN_LOST)
    # Frames overlap so much that every second one will do.
    is_due = now.misfit_frames > 0 and now.misfit_frames % 2 == 0
    if is_due and is_suspected:
        frames = min(max(now.misfit_frames, int(health.now[0].suspected_frames)), MOST_FRAMES)
        return _Query(MIC, frames, first, last, _largest_error(frames))
    if is_due and now.misfit_frames <= _ONSET_FRAMES and recent_energy(search, ESTIMATE, 1) < mic:
        # The filter still removes the echo of earlier sound. Its error may be the next sound's, come early.
        frames = min(now.misfit_frames, _ONSET_WINDOW_FRAMES)
        return _Query(ERROR, frames, first, min(read_delay + 1, last), _LARGEST_ERROR_OF_FEW)
    return _Query(MIC, 0, 0.0, 0.0, 0.0)


@kernel
def find(jumps: Jumps, health: Monitor, framing: Framing, read_delay: float, may_move: bool) -> float:
    """The read delay at which the saved weights fit the microphone better than the filter does, or `NONE`."""
    now, search = jumps.now[0], jumps.search
    _count_frames(jumps, health, framing)
    # Waiting for a match mutes the start of a voice too, so a player that kept its last delay is trusted.
    may_be_late = may_move and now.answer_frames > 0 and not now.has_kept_delay
    now.awaits_match = may_be_late and 0 < now.unexplained_frames <= MOST_FRAMES
    signal, frames, shortest, longest, largest_error = _next_query(jumps, health, framing, read_delay)
    if not frames:
        return NONE
    if not may_move:
        shortest = longest = read_delay
    match = jump_search.best_match(search, framing, signal, frames, shortest, longest)
    present_error = recent_energy(search, ERROR, frames) / recent_energy(search, signal, frames)
    if match.error_fraction < min(_IMPROVEMENT_RATIO * present_error, largest_error):
        if now.frames_since_jump > _RECHECK_AFTER_FRAMES[-1]:
            now.delay_before = read_delay
        now.misfit_frames = now.frames_since_jump = 0
        return _count(jumps, framing, read_delay, match.delay if may_move else read_delay)
    if frames == now.frames_since_jump < MOST_FRAMES and present_error > 1:
        # Since the jump the error has been louder than the microphone, so a voice had matched by chance. Undo
        # the jump, and do not match the same onset again.
        now.misfit_frames, now.frames_since_jump = _ONSET_FRAMES, MOST_FRAMES
        return _count(jumps, framing, read_delay, now.delay_before)
    return NONE
