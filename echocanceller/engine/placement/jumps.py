"""Decides when to search for a jump in the echo's delay, where, and which match to believe."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import Scalars, kernel, scalars
from echocanceller.engine.dsp.filter_bank import FilterBank
from echocanceller.engine.dsp.framing import Framing
from echocanceller.engine.health.monitor import (
    Monitor,
    filter_holds,
    filter_is_at_its_best,
    misfit_is_suspected,
)
from echocanceller.engine.placement import jump_search
from echocanceller.engine.placement.jump_search import (
    ERROR,
    ESTIMATE,
    MIC,
    MOST_FRAMES,
    SPAN_HOPS,
    JumpSearch,
    recent_energy,
)

NONE = -1.0
"""In place of a delay."""
# The drift tracker follows anything smaller.
SMALLEST_JUMP_S = 0.0002
# A frame misfits if the error is this share of the microphone or of the estimate, and of the usual
# echo.
_MISFIT_SHARE, _FAINT_SHARE = 0.3, 0.003
# Sound that the filter has no estimate for is most likely a voice, so only its onset is tried, a few frames
# at a time.
_ONSET_FRAMES, _ONSET_WINDOW_FRAMES = 14, 4
# The largest error share that is accepted for a match of few frames, and of `MOST_FRAMES`. Short matches
# happen by chance, so their limit is stricter. So is that of a filter which goes on searching for seconds.
_FEW_FRAMES = 3
_LARGEST_SHARE_OF_FEW, _LARGEST_SHARE_OF_MOST, _LARGEST_SHARE_WHEN_LOST = 0.4, 0.9, 0.65
# A steady vowel also matches a pitch period away, so a jump is checked again after this many frames.
_RECHECK_AFTER_FRAMES = (5, 10, 15)
# A match must leave under this share of the filter's present error.
_BETTER_SHARE = 0.7
# Saved weights that leave this little are still the room's, and beat what a lost filter has learned
# meanwhile.
_SAME_ROOM_SHARE = 0.1
# A filter that has lost the echo searches this often: near its delay, at the correlation's peak, and further
# off.
_LOST_SEARCH_FRAMES = 6


class Jumps(NamedTuple):
    search: JumpSearch
    now: Scalars


def create(framing: Framing, bank: FilterBank, longest_delay_s: float) -> Jumps:
    return Jumps(
        jump_search.create(framing, bank, longest_delay_s),
        scalars(
            misfit_frames=0, long_searches=0, delay_before=0.0, echo_power=0.0, frames_since_jump=MOST_FRAMES
        ),
    )


@kernel
def _frames_to_match(jumps: Jumps, health: Monitor) -> int:
    """How many frames of microphone to look for in the predicted echo now, if any."""
    now, search = jumps.now[0], jumps.search
    if filter_is_at_its_best(health):
        now.echo_power = health.now[0].mic_power
    mic, estimate = recent_energy(search, MIC, 1), recent_energy(search, ESTIMATE, 1)
    least_error = max(_MISFIT_SHARE * max(mic, estimate), _FAINT_SHARE * now.echo_power)
    now.misfit_frames = now.misfit_frames + 1 if recent_energy(search, ERROR, 1) > least_error else 0
    now.frames_since_jump += 1
    if now.frames_since_jump in _RECHECK_AFTER_FRAMES:
        return now.frames_since_jump
    # A filter that has lost the echo soon fits a little of anything, so a misfit is not waited for.
    is_lost = not (filter_holds(health) or misfit_is_suspected(health))
    if is_lost and now.frames_since_jump % _LOST_SEARCH_FRAMES == 0 and mic > _FAINT_SHARE * now.echo_power:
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
        # The estimate is right as far as it goes, and the error is sound that has come before its time.
        last, signal = min(read_delay + 1, last), ERROR
    if not may_move:
        first = last = read_delay
    match = jump_search.best_match(search, framing, signal, frames, first, last)

    # The bar falls as more frames make a chance match less likely. At an onset nothing speaks for a jump.
    progress = (not is_onset) * max(frames - _FEW_FRAMES, 0) / (MOST_FRAMES - _FEW_FRAMES)
    largest_share = _LARGEST_SHARE_OF_FEW + progress * (_LARGEST_SHARE_OF_MOST - _LARGEST_SHARE_OF_FEW)
    if not misfit_is_suspected(health):
        largest_share = min(largest_share, _LARGEST_SHARE_WHEN_LOST)
    present_share = recent_energy(search, ERROR, frames) / recent_energy(search, signal, frames)
    is_better = match.error_share < max(_BETTER_SHARE * present_share, _SAME_ROOM_SHARE * health.now[0].lost)
    if is_better and match.error_share < largest_share:
        if now.frames_since_jump > _RECHECK_AFTER_FRAMES[-1]:
            now.delay_before = read_delay
        now.misfit_frames = now.frames_since_jump = 0
        return match.delay if may_move else read_delay
    if frames == now.frames_since_jump < MOST_FRAMES and present_share > 1:
        # The estimate adds to the microphone, so a voice matched by chance. Its onset is not tried again.
        now.misfit_frames, now.frames_since_jump = _ONSET_FRAMES, MOST_FRAMES
        return now.delay_before
    return NONE
