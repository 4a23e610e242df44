"""Decides when to search for a jump in the echo's delay, where, and which match to believe.

There are four reasons to search:

- A misfit has begun. The frames since then are matched, near the present delay.
- Sound has begun that the filter has no estimate for. It may be echo that has come early, so the error is
  matched, at shorter delays only.
- There has just been a jump. It is checked again on more frames, and corrected or undone.
- The filter has lost the echo. It goes on searching, over all delays in turn.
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
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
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
# The shortest stretch that is matched after a misfit.
_FEW_FRAMES = 3
# Such short matches happen by chance, so they may leave only this fraction of the energy as error.
_LARGEST_ERROR_OF_FEW = 0.4
# A match of `MOST_FRAMES` may leave this much.
_LARGEST_ERROR_OF_MOST = 0.9
# A filter that has lost the echo goes on searching for seconds, which gives chance more tries.
_LARGEST_ERROR_WHEN_LOST = 0.65
# A steady vowel also matches a pitch period away, so a jump is checked again after this many frames.
_RECHECK_AFTER_FRAMES = (5, 10, 15)
# A match must leave under this fraction of the filter's present error.
_IMPROVEMENT_RATIO = 0.7
# A filter that has lost the echo searches once in this many frames. In turn it tries near its delay, at the
# correlation's peak, and the next part of the whole range.
_LOST_SEARCH_FRAMES = 6


class Jumps(NamedTuple):
    search: JumpSearch
    now: Scalars
    """`count` is `stats.delay_jumps`. `delay_before` is the read delay before the last jump."""


def create(framing: Framing, bank: FilterBank, longest_delay_s: float) -> Jumps:
    return Jumps(
        jump_search.create(framing, bank, longest_delay_s),
        scalars(count=0, misfit_frames=0, long_searches=0, delay_before=0.0, frames_since_jump=MOST_FRAMES),
    )


@kernel
def forget(jumps: Jumps) -> None:
    """The weights have been shifted or cleared, so the last jump can no longer be corrected or undone."""
    jump_search.forget(jumps.search)
    jumps.now[0].frames_since_jump = MOST_FRAMES


@kernel
def _count(jumps: Jumps, framing: Framing, read_delay: float, new_delay: float) -> float:
    """Returns `new_delay`. A jump counts once with its corrections, and not at all if they undo it."""
    now, smallest = jumps.now[0], _SMALLEST_JUMP_S * framing.sample_rate
    now.count += abs(new_delay - now.delay_before) > smallest
    now.count -= abs(read_delay - now.delay_before) > smallest
    return new_delay


@kernel
def _frames_to_match(jumps: Jumps, health: Monitor) -> int:
    """How many frames of microphone to look for in the predicted echo now, if any."""
    now, search, faint = jumps.now[0], jumps.search, _FAINT_RATIO * health.now[0].echo_power
    mic, estimate = recent_energy(search, MIC, 1), recent_energy(search, ESTIMATE, 1)
    least_error = max(_MISFIT_FRACTION * max(mic, estimate), faint)
    now.misfit_frames = now.misfit_frames + 1 if recent_energy(search, ERROR, 1) > least_error else 0
    now.frames_since_jump += 1
    if now.frames_since_jump in _RECHECK_AFTER_FRAMES:
        return now.frames_since_jump
    # A filter that has lost the echo adapts until its frames no longer misfit, so it searches regardless.
    is_lost = not (filter_fits(health) or misfit_is_suspected(health))
    if is_lost and now.frames_since_jump % _LOST_SEARCH_FRAMES == 0 and mic > faint:
        return MOST_FRAMES
    # Frames overlap so much that every second one will do.
    if not now.misfit_frames or now.misfit_frames % 2:
        return 0
    if misfit_is_suspected(health):
        # A player that ran dry was silent at first, so the last few frames are tried as well as all of them.
        since_jump = max(now.misfit_frames, int(health.now[0].suspected_frames))
        return (
            min(since_jump, MOST_FRAMES)
            if now.misfit_frames % 4 == 0
            else min(now.misfit_frames, _FEW_FRAMES)
        )
    if now.misfit_frames <= _ONSET_FRAMES and estimate < mic:
        return min(now.misfit_frames, _ONSET_WINDOW_FRAMES)
    return 0


@kernel
def find(
    jumps: Jumps, health: Monitor, framing: Framing, read_delay: float, peak_delay: float, may_move: bool
) -> float:
    """The read delay at which the saved weights fit the microphone better than the filter does, or `NONE`.

    `peak_delay` is the read delay that the correlation's peak calls for, or `NONE`.
    """
    now, search, frames = jumps.now[0], jumps.search, _frames_to_match(jumps, health)
    if not frames:
        return NONE
    span, longest = (SPAN_HOPS - 2) * framing.hop, health.longest_delay_s * framing.sample_rate
    centre = read_delay
    if frames == MOST_FRAMES and not misfit_is_suspected(health):
        now.long_searches += 1
        if now.long_searches % 3 == 1 and peak_delay != NONE:
            centre = peak_delay
        elif now.long_searches % 3 == 2:
            centre = (now.long_searches // 3 % int(np.ceil(longest / span)) + 0.5) * span
    first = max(min(centre - span / 2, longest - span), 0.0)
    last, signal = min(first + span, longest), MIC
    is_onset = (
        frames <= _ONSET_WINDOW_FRAMES and not misfit_is_suspected(health) and frames != now.frames_since_jump
    )
    if is_onset:
        # The filter still removes the echo of earlier sound. Its error may be the next sound's, come early.
        last, signal = min(read_delay + 1, last), ERROR
    if not may_move:
        first = last = read_delay
    match = jump_search.best_match(search, framing, signal, frames, first, last)

    # More frames make a chance match less likely, and loosen the limit. An onset gets the strictest.
    progress = (not is_onset) * max(frames - _FEW_FRAMES, 0) / (MOST_FRAMES - _FEW_FRAMES)
    largest_error = _LARGEST_ERROR_OF_FEW + progress * (_LARGEST_ERROR_OF_MOST - _LARGEST_ERROR_OF_FEW)
    if not misfit_is_suspected(health):
        largest_error = min(largest_error, _LARGEST_ERROR_WHEN_LOST)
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
