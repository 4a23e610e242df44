"""Reads a ring at another rate, from a fractional position, with an adjustable resampling ratio.

soxr would convert the rate, but it hands its output over in bursts and does not report its position in the
input. Keeping two clocks aligned needs that position exactly.
"""

import math
from functools import lru_cache

import numpy as np

from echocanceller.engine.compiled.kernel import entry_point
from echocanceller.engine.dsp.interpolation import kaiser_sinc_table
from echocanceller.streams.ring import Ring, Samples

_ZERO_CROSSINGS = 32
_PHASES = 256
_KAISER_BETA = 9.0
_BANDWIDTH = 0.92  # Of the lower Nyquist frequency: the transition band ends where aliasing would begin.


class ResamplingReader:
    """A reader of a ring. Frames that the ring does not hold, yet or any more, read as silence.

    At equal rates, a whole position and no trim, it returns the ring's samples exactly.
    """

    def __init__(self, ring: Ring, sample_rate: int) -> None:
        self.ring = ring
        self.position = 0.0
        """The frame of the ring on which the next output falls."""
        self.trim = 0.0
        """How much faster than nominal to read: 1e-6 is one ppm."""
        self._nominal_step = ring.sample_rate / sample_rate
        self._weights = _weights(ring.sample_rate, sample_rate)

    @property
    def backlog_s(self) -> float:
        return (self.ring.written - self.position) / self.ring.sample_rate

    def available(self, *, to_the_end: bool = False) -> int:
        """Frames ready to read. The filter's look-ahead holds back the last few, unless `to_the_end`."""
        look_ahead = 0 if to_the_end or self._is_exact() else self._weights.shape[1] // 2
        return max(math.ceil((self.ring.written - look_ahead - self.position) / self._step()), 0)

    def read(self, frames: int) -> Samples:
        out = np.empty((frames, self.ring.channels), np.float32)
        weights = _IDENTITY if self._is_exact() else self._weights
        step = self._step()
        unwrapped = np.empty(int(frames * step) + weights.shape[1] + 2, np.float32)
        _interpolate(self.ring.samples, self.ring.written, self.position, step, weights, unwrapped, out)
        self.position += frames * step
        return out

    def skip(self, seconds: float) -> None:
        self.position += round(seconds * self.ring.sample_rate)

    def _step(self) -> float:
        return self._nominal_step * (1 + self.trim)

    def _is_exact(self) -> bool:
        return self._step() == 1 and self.position.is_integer()


def compile_reader() -> None:
    """Compile or load the kernel now, so that no audio waits for it."""
    ResamplingReader(Ring(8000, 1, 0.01), 8000).read(1)


_IDENTITY = np.array([[1, 0], [0, 1]], np.float32)


@lru_cache(maxsize=16)
def _weights(rate_in: int, rate_out: int) -> Samples:
    """A Kaiser-windowed sinc, as a polyphase table: a row for each fractional delay from 0 to 1."""
    cutoff = 1.0 if rate_in == rate_out else _BANDWIDTH * min(rate_out / rate_in, 1)
    half = math.ceil(_ZERO_CROSSINGS / cutoff)
    return kaiser_sinc_table(half, _PHASES, cutoff, _KAISER_BETA).astype(np.float32)


@entry_point
def _interpolate(
    ring: Samples,
    written: int,
    position: float,
    step: float,
    weights: Samples,
    unwrapped: Samples,
    out: Samples,
) -> None:
    capacity, taps = len(ring), weights.shape[1]
    oldest = max(written - capacity, 0)
    # One channel's input is copied out of the ring, so that the inner loop is a plain dot product.
    first = math.floor(position) + 1 - taps // 2
    for channel in range(ring.shape[1]):
        for k in range(len(unwrapped)):
            frame = first + k
            unwrapped[k] = ring[frame % capacity, channel] if oldest <= frame < written else 0
        # out[n] = Σ x[k] h(k − t), t = position + n · step, with h interpolated between two phases
        for n in range(len(out)):
            t = position - math.floor(position) + n * step
            phase = (t - int(t)) * (len(weights) - 1)
            inputs, below, above = unwrapped[int(t) :], weights[int(phase)], weights[int(phase) + 1]
            low = high = np.float32(0)
            for k in range(taps):
                low += inputs[k] * below[k]
                high += inputs[k] * above[k]
            out[n, channel] = low + (high - low) * (phase - int(phase))
