"""Brings the reference to the microphone's rate.

soxr hands its output over in bursts, so the echo's delay would depend on how the reference was cut. Here each
output sample falls at an exact, whole-number ratio of the input's count.
"""

import math

import numpy as np

from echocanceller.engine.dsp.interpolation import interpolate, sinc_table
from echocanceller.jit.kernel import Floats, entry_point

_ZERO_CROSSINGS = 24
_KAISER_BETA = 7.0
_BANDWIDTH = 0.95  # Of the lower Nyquist frequency. Echo above it cannot be subtracted, only suppressed.
# Two signals that cover the same time can differ by the rounding of each, in samples of the lower rate.
_ROUNDING_SAMPLES = 2


class Resampler:
    """Interleaved samples in and out, `delay_samples` of output late. One thread at a time may use it."""

    def __init__(self, rate_in: int, rate_out: int, channels: int) -> None:
        common = math.gcd(rate_in, rate_out)
        # Time is counted in ticks, of which both sample periods are a whole number.
        self._ticks_in, self._ticks_out = rate_out // common, rate_in // common
        self._channels = channels
        cutoff = _BANDWIDTH * min(rate_out / rate_in, 1)
        self._half_width = math.ceil(_ZERO_CROSSINGS / cutoff)
        self._weights = sinc_table(self._half_width, cutoff, _KAISER_BETA)
        self._rounding_ticks = _ROUNDING_SAMPLES * max(self._ticks_in, self._ticks_out)
        half_width_ticks = self._half_width * self._ticks_in
        self.delay_samples = math.ceil((half_width_ticks + self._rounding_ticks) / self._ticks_out)
        self.clear()
        self.convert(np.zeros(0, np.float32))  # Compile now, not amid the audio.

    def clear(self) -> None:
        """Start again from silence."""
        delay_ticks = self.delay_samples * self._ticks_out
        before = math.ceil(delay_ticks / self._ticks_in)
        past = self._weights.shape[1] - self._half_width - 1
        self._held = np.zeros((self._channels, before + past), np.float32)
        # Where the next output's window starts, counted from the start of what is held.
        self._position_ticks = before * self._ticks_in - delay_ticks
        self._ahead_ticks = 0  # How much more time has gone in than has come out.
        self._tail_samples = 0

    def covers(self, samples_in: int, samples_out: int) -> bool:
        """Whether, after chunks of these lengths, as much time has gone in as has come out."""
        ahead_ticks = self._ahead_ticks + samples_in * self._ticks_in - samples_out * self._ticks_out
        return abs(ahead_ticks) <= self._rounding_ticks

    def convert(self, samples: Floats, samples_out: int | None = None) -> Floats:
        """As much time as `samples` covers, or exactly `samples_out` for each channel if `covers` agrees."""
        block = samples.reshape(-1, self._channels).T
        self._ahead_ticks += block.shape[1] * self._ticks_in
        if samples_out is None:
            samples_out = max(-(-self._ahead_ticks // self._ticks_out), 0)
        held = np.ascontiguousarray(np.concatenate([self._held, block], axis=1))
        out = np.empty((samples_out, self._channels), np.float32)
        _convolve(held, self._weights, self._position_ticks, self._ticks_in, self._ticks_out, out)
        used, self._position_ticks = divmod(
            self._position_ticks + samples_out * self._ticks_out, self._ticks_in
        )
        self._held = held[:, used:].copy()
        self._ahead_ticks -= samples_out * self._ticks_out
        if len(samples):
            self._tail_samples = 2 * self.delay_samples
        return out.ravel()

    def flush(self, at_most: int) -> Floats:
        """What the filter still holds when silence follows, up to `at_most` samples for each channel."""
        count = min(at_most, self._tail_samples)
        if not count:
            return np.zeros(0, np.float32)
        left = self._tail_samples - count
        silence = max(-(-(count * self._ticks_out - self._ahead_ticks) // self._ticks_in), 0)
        tail = self.convert(np.zeros(silence * self._channels, np.float32), count)
        self._tail_samples = left
        if not left:
            self.clear()  # So that every answer starts on a sample, and has the same delay.
        return tail


class Delay:
    """Holds the microphone back by as much as the resampler does the reference, which must not come late."""

    def __init__(self, samples: int) -> None:
        self._held = np.zeros((samples, 1), np.float32)

    def __call__(self, samples: Floats, channels: int) -> Floats:
        """`samples` are interleaved. If their channels change, the first of those held stands for all."""
        if self._held.shape[1] != channels:
            self._held = self._held[:, :1].repeat(channels, axis=1)
        joined = np.concatenate([self._held.ravel(), samples])
        self._held = joined[len(samples) :].reshape(-1, channels).copy()
        return joined[: len(samples)]


@entry_point
def _convolve(
    held: Floats, weights: Floats, position_ticks: int, ticks_in: int, ticks_out: int, out: Floats
) -> None:
    for n in range(len(out)):
        first, ticks = divmod(position_ticks + n * ticks_out, ticks_in)
        for channel in range(len(held)):
            out[n, channel] = interpolate(held[channel], weights, first, ticks / ticks_in)
