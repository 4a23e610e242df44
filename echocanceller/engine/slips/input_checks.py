"""Notices a silent or clipping microphone, a missing reference, and a queue that only grows."""

from collections import deque

import numpy as np

from echocanceller.engine.compiled.kernel import Floats
from echocanceller.engine.metering import problem as problems
from echocanceller.engine.metering.problem import Problem
from echocanceller.engine.slips.reference_queue import CAPACITY_S, ReferenceQueue

CHECK_S = 0.25
_SILENT_POWER = 1e-9  # -90 dBFS: below the noise of any working microphone.
_SOUND_POWER = 1e-5
# A noise gate gives digital silence too, so a microphone that has worked is given longer unless sound plays.
_SILENT_S, _GATED_S = 3, 20
_FULL_SCALE, _CLIPPED_SHARE, _CLIPPING_S = 0.999, 0.002, 3
# How much sound the microphone must hear with no reference: if none was ever queued, if it broke off in the
# middle of a sound, and if it has only ever been digital silence, which a voice with nothing playing also is.
_NEVER_QUEUED_S, _BROKEN_OFF_S, _ONLY_SILENCE_S = 4, 8, 30
_GROWING_S, _GROWTH_WINDOW_S = 20, 2
_NEARLY_FULL_S = 0.75 * CAPACITY_S


class InputChecks:
    def __init__(self, queue: ReferenceQueue, is_paired: bool) -> None:
        self._queue, self._is_paired = queue, is_paired
        self._clipped: deque[float] = deque(maxlen=round(_CLIPPING_S / CHECK_S))
        self._levels: deque[int] = deque(maxlen=round(_GROWING_S / CHECK_S))
        self._mic_has_worked = self._reference_has_sounded = False
        self._silent_s = self._silent_under_playback_s = self._unreferenced_s = 0.0
        self._reference_end = 0

    def check(self, mic: Floats, is_playing: bool, is_in_step: bool) -> Problem | None:
        """Call with each `CHECK_S` of microphone. Returns the gravest problem."""
        with np.errstate(all="ignore"):
            # A steady offset is no sound, and unusable samples count as none.
            power = float(np.nan_to_num(mic.var()))
        self._clipped.append(np.count_nonzero(np.abs(mic) >= _FULL_SCALE) / len(mic))
        found = {
            problems.MIC_SILENT: self._is_silent(power, is_playing),
            problems.QUEUE_GROWS: self._queue_grows() and not is_in_step,
            problems.NO_REFERENCE: self._lacks_reference(power > _SOUND_POWER),
            problems.MIC_CLIPS: sum(self._clipped) * CHECK_S > _CLIPPED_SHARE * _CLIPPING_S,
        }
        return next((problem for problem, holds in found.items() if holds), None)

    def _is_silent(self, power: float, is_playing: bool) -> bool:
        if power > _SILENT_POWER:
            self._mic_has_worked, self._silent_s, self._silent_under_playback_s = True, 0.0, 0.0
            return False
        self._silent_s += CHECK_S
        self._silent_under_playback_s += CHECK_S * (is_playing or not self._mic_has_worked)
        return self._silent_under_playback_s >= _SILENT_S or self._silent_s >= _GATED_S

    def _lacks_reference(self, mic_sounds: bool) -> bool:
        queue = self._queue
        before, self._reference_end = self._reference_end, queue.end
        if not self._reference_has_sounded:
            newest = queue.read(before, queue.end - before) if self._is_paired else np.zeros(0)
            self._reference_has_sounded = bool(queue.sound_end or newest.any())
            patience_s = _ONLY_SILENCE_S if queue.end else _NEVER_QUEUED_S
            is_missing = not self._reference_has_sounded
        else:
            patience_s = _BROKEN_OFF_S
            is_missing = queue.end == before and not queue.waiting and self._broke_off()
        self._unreferenced_s = self._unreferenced_s + CHECK_S * mic_sounds if is_missing else 0.0
        return self._unreferenced_s >= patience_s

    def _broke_off(self) -> bool:
        """An answer ends in silence, or in a clear."""
        queue, length = self._queue, self._queue.sample_rate // 100
        last = np.clip(queue.read(queue.end - length, length), -1, 1)
        return queue.cleared_at != queue.end and float(last @ last) > _SOUND_POWER * len(last)

    def _queue_grows(self) -> bool:
        queue, levels = self._queue, self._levels
        levels.append(queue.waiting)
        if len(levels) != levels.maxlen or queue.waiting < _GROWTH_WINDOW_S * queue.sample_rate:
            return False
        # The lowest level in each window, which a burst does not raise.
        lows = np.reshape(levels, (-1, round(_GROWTH_WINDOW_S / CHECK_S))).min(axis=1)
        return bool(np.all(np.diff(lows) > 0) or lows.min() > _NEARLY_FULL_S * queue.sample_rate)
