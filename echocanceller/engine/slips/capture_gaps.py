"""Turns the capture times of the microphone's chunks into gaps, and keeps those out of the output."""

import math
from numbers import Real

import numpy as np

from echocanceller.errors import InputError
from echocanceller.jit.kernel import Floats

# A chunk this near the end of the last one follows it. The shortest packets are 10 ms long.
_TOLERANCE_S = 0.006
# A gap of this many chunks is a pause if it comes once, and a clock in another unit if it comes again.
_LEAP_CHUNKS = 100
# A stream that catches up takes back earlier gaps. A step back beyond those and this much is a reset.
_LARGEST_OVERLAP_S = 0.25
# Capture times are ignored while over this fraction of the chunks fail to follow the one before.
_LARGEST_GAP_FRACTION = 0.75
# That fraction is taken over about this many chunks.
_JUDGED_CHUNKS = 16


def check_capture_time(at_s: float) -> None:
    if not (isinstance(at_s, Real) and math.isfinite(at_s)):
        raise InputError(f"at_s is {at_s!r}, but must be a time in seconds")


class CaptureGaps:
    """A gap goes through the engine as silence, so that the reference keeps its time."""

    def __init__(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self.next_s: float | None = None
        """When the next chunk should start. None until a capture time has been given."""
        self._last_length_s = self._gap_fraction = 0.0
        self._may_step_back_s = _LARGEST_OVERLAP_S
        self._has_leapt = True
        self._silences: list[range] = []
        """Where each gap's silence will come out, counted from the engine's next output."""
        self._surplus = np.zeros(0, np.float32)

    @property
    def is_ignored(self) -> bool:
        """Whether the capture times make no sense."""
        return self._gap_fraction > _LARGEST_GAP_FRACTION

    def before_chunk(self, at_s: float | None, samples: int) -> int:
        """How many samples are missing before this chunk. Negative if it overlaps the last one."""
        start_s = self.next_s if at_s is None else at_s
        if start_s is None:
            return 0
        gap_s = 0.0 if self.next_s is None else self._believed(start_s - self.next_s)
        self._last_length_s = samples / self._rate
        self.next_s = start_s + self._last_length_s
        return round(gap_s * self._rate)

    def _believed(self, gap_s: float) -> float:
        """This gap after the last chunk, or 0 if it is the clock's fault and not the stream's."""
        is_gap = abs(gap_s) > _TOLERANCE_S
        self._gap_fraction += (is_gap - self._gap_fraction) / _JUDGED_CHUNKS
        leaps = is_gap and self._last_length_s > 0 and not 0 < gap_s < _LEAP_CHUNKS * self._last_length_s
        leaps_again, self._has_leapt = leaps and self._has_leapt, leaps
        if not is_gap or leaps_again or self.is_ignored or gap_s < -self._may_step_back_s:
            return 0.0
        self._may_step_back_s += gap_s
        return gap_s

    def without_silences(self, out: Floats, filled: int, latency: int) -> Floats:
        """The output, at a chunk's own length, when `filled` samples of silence were put before it."""
        if filled:
            self._silences.append(range(latency, latency + filled))
        if not self._silences:
            return out
        is_kept = np.ones(len(out), bool)
        for silence in self._silences:
            is_kept[max(silence.start, 0) : silence.stop] = False
        self._silences = [
            range(f.start - len(out), f.stop - len(out)) for f in self._silences if f.stop > len(out)
        ]
        # Until a gap's silence has come out, the sound before it comes out ahead of time, and waits here.
        chunk, self._surplus = np.split(np.concatenate([self._surplus, out[is_kept]]), [len(out) - filled])
        return chunk
