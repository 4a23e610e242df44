"""Turns the capture times of the microphone's chunks into gaps, and keeps those out of the output."""

import math
from numbers import Real

import numpy as np

from echocanceller.errors import InputError
from echocanceller.jit.kernel import Floats

# A chunk this near the end of the last one follows it. The shortest packets are 10 ms long.
_TOLERANCE_S = 0.006


def check_capture_time(at_s: float) -> None:
    if not (isinstance(at_s, Real) and math.isfinite(at_s)):
        raise InputError(f"at_s is {at_s!r}, but must be a time in seconds")


class CaptureGaps:
    """A gap goes through the engine as silence, so that the reference keeps its time."""

    def __init__(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self._next_s: float | None = None
        self._silences: list[range] = []
        """Where each gap's silence will come out, counted from the engine's next output."""
        self._surplus = np.zeros(0, np.float32)

    def before_chunk(self, at_s: float | None, samples: int) -> int:
        """How many samples are missing before this chunk. Negative if it overlaps the last one."""
        start_s = self._next_s if at_s is None else at_s
        if start_s is None:
            return 0
        gap_s = 0.0 if self._next_s is None else start_s - self._next_s
        self._next_s = start_s + samples / self._rate
        return round(gap_s * self._rate) if abs(gap_s) > _TOLERANCE_S else 0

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
