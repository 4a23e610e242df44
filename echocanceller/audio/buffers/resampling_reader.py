"""Reads a ring at another rate, from a fractional position, with an adjustable resampling ratio.

soxr would convert the rate, but it hands its output over in bursts and does not report its position in the
input. Keeping two clocks aligned needs that position exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from echocanceller.audio.buffers.ring import Ring, Samples, create_ring, fetch, frames_written
from echocanceller.engine.dsp.interpolation import interpolate, sinc_table
from echocanceller.jit.kernel import Floats, Scalars, entry_point, kernel, scalars, zeros
from echocanceller.jit.lanes import padded

_ZERO_CROSSINGS = 32  # Of the sinc, on each side.
_KAISER_BETA = 9.0  # About 90 dB in the stop band.
_BANDWIDTH = 0.92  # Of the lower Nyquist frequency: the transition band ends where aliasing would begin.
_PIECE_FRAMES = 512  # Interpolated at a time, which bounds the scratch arrays.


class ResamplingReader(NamedTuple):
    """A reader of a ring. Frames that the ring does not hold, yet or any more, read as silence.

    At equal rates, a whole position and no trim, it returns the ring's samples exactly.
    """

    ring: Ring
    nominal_step: float
    weights: Floats
    inputs: Samples
    one_channel: Floats
    now: Scalars
    """The next output falls on the ring's frame `position` + `shift`. The thread that reads moves `position`.
    One other may set `shift`, and `trim`, which is how much faster than nominal to read: 1e-6 is one ppm."""

    @property
    def backlog_s(self) -> float:
        position, shift, _ = self.now.item()
        return (self.ring.written - position - shift) / self.ring.sample_rate

    def read_available(self, *, to_the_end: bool = False) -> Samples:
        """All that is ready. See `available`."""
        most = math.ceil(max(self.backlog_s, 0) * self.ring.sample_rate / self.nominal_step) + 1
        out = np.empty((most, self.ring.channels), np.float32)
        return out[: _read_available(self, out, to_the_end)]


def create_reader(ring: Ring, sample_rate: int) -> ResamplingReader:
    weights, step = _weights(ring.sample_rate, sample_rate), ring.sample_rate / sample_rate
    span = math.ceil(1.01 * _PIECE_FRAMES * step) + weights.shape[1] + 2
    now = scalars(position=0.0, shift=0.0, trim=0.0)
    return ResamplingReader(ring, step, weights, zeros(span, ring.channels), zeros(span), now)


def compile_reader() -> None:
    """Compile or load the kernels now, so that no audio waits for them."""
    reader = create_reader(create_ring(8000, 1, 0.01), 8000)
    reader.ring.write(zeros(1))
    reader.read_available()


def _weights(rate_in: int, rate_out: int) -> Floats:
    cutoff = 1.0 if rate_in == rate_out else _BANDWIDTH * min(rate_out / rate_in, 1)
    return sinc_table(padded(2 * math.ceil(_ZERO_CROSSINGS / cutoff)) // 2, cutoff, _KAISER_BETA)


@kernel
def _step(reader: ResamplingReader) -> float:
    return reader.nominal_step * (1 + reader.now[0].trim)


@kernel
def backlog_frames(reader: ResamplingReader) -> float:
    """In the ring's frames. Negative while the reader is ahead of the writer."""
    return frames_written(reader.ring) - reader.now[0].position - reader.now[0].shift


@kernel
def _is_exact(step: float, position: float) -> bool:
    return step == 1 and position == math.floor(position)


@kernel
def available(reader: ResamplingReader, to_the_end: bool) -> int:
    """Frames ready to read. The filter's look-ahead holds back the last few, unless `to_the_end`."""
    step, backlog = _step(reader), backlog_frames(reader)
    look_ahead = 0 if to_the_end or _is_exact(step, backlog) else reader.weights.shape[1] // 2
    return max(math.ceil((backlog - look_ahead) / step), 0)


@kernel
def read(reader: ResamplingReader, out: Samples) -> None:
    """`out` has the ring's channels."""
    now, step = reader.now[0], _step(reader)
    position = now.position + now.shift
    if _is_exact(step, position):
        fetch(reader.ring, int(position), out)
    else:
        for done in range(0, len(out), _PIECE_FRAMES):
            _interpolate(reader, position + done * step, step, out[done : done + _PIECE_FRAMES])
    now.position += len(out) * step


@kernel
def _interpolate(reader: ResamplingReader, position: float, step: float, out: Samples) -> None:
    weights, taps, whole = reader.weights, reader.weights.shape[1], math.floor(position)
    inputs, one_channel = reader.inputs[: int(len(out) * step) + taps + 2], reader.one_channel
    fetch(reader.ring, whole + 1 - taps // 2, inputs)
    for channel in range(out.shape[1]):
        for k in range(len(inputs)):
            one_channel[k] = inputs[k, channel]
        for n in range(len(out)):
            t = position - whole + n * step
            out[n, channel] = interpolate(one_channel, weights, int(t), t - int(t))


@entry_point
def _read_available(reader: ResamplingReader, out: Samples, to_the_end: bool) -> int:
    frames = min(available(reader, to_the_end), len(out))
    read(reader, out[:frames])
    return frames
