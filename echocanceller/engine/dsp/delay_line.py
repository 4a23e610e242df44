"""A signal's recent past, high-passed on the way in, and readable at any fractional delay and rate."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.interpolation import PHASES, interpolate, sinc_table
from echocanceller.jit.kernel import (
    Doubles,
    Floats,
    Scalars,
    kernel,
    scalars,
    table,
    view_kernel,
    zeros,
)
from echocanceller.jit.lanes import LANES, load, splat, store

_KAISER_BETA = 6.0
# Switched off, the high-pass has zeros on its poles, so that what it held before fades without a click.
_IDLE_CUTOFF = 0.002
# Within this of 1, a step moves sixteen neighbours by a negligible fraction of a sample.
_NEARLY_ONE = 2e-3
# Far past full scale, so that unscaled integers pass, yet small enough to square twice in float32.
LARGEST_SAMPLE = 65536.0


class DelayLine(NamedTuple):
    samples: Floats
    """A ring for each channel. Its first `mirrored` samples repeat at its end, so that a read never wraps."""
    mirrored: int
    high_pass: Doubles
    high_pass_state: Doubles
    now: Scalars


def create(channels: int, length: int, longest_read: int, cutoff: float) -> DelayLine:
    """`cutoff` is the high-pass's corner as a fraction of the sample rate."""
    # Second-order Butterworth by the bilinear transform: (b0 + b1/z + b2/z²) / (1 + a1/z + a2/z²)
    k = np.tan(np.pi * (cutoff or _IDLE_CUTOFF))
    b0 = 1 / (1 + np.sqrt(2) * k + k * k)
    a1, a2 = 2 * (k * k - 1) * b0, (1 - np.sqrt(2) * k + k * k) * b0
    return DelayLine(
        zeros(channels, length + longest_read),
        longest_read,
        table([b0, -2 * b0, b0, a1, a2] if cutoff else [1, a1, a2, a1, a2], np.float64),
        zeros(channels, 2, dtype=np.float64),
        scalars(head=0, written=0),
    )


def sinc_kernels(half_width: int, step: float) -> Floats:
    """Windowed sincs, a row for each fraction of a sample, that cut off at Nyquist's frequency / `step`."""
    return sinc_table(half_width, 1 / step, _KAISER_BETA)


@kernel
def write(line: DelayLine, block: Floats) -> bool:
    """Append a (channels, samples) block. Unusable samples become zeros; returns whether there were any."""
    length = line.samples.shape[1] - line.mirrored
    b0, b1, b2, a1, a2 = line.high_pass
    repaired, head = False, 0
    for channel in range(len(block)):
        ring, head = line.samples[channel], line.now[0].head
        first, second = line.high_pass_state[channel, 0], line.high_pass_state[channel, 1]
        for i in range(block.shape[1]):
            x = np.float64(block[channel, i])
            if not abs(x) <= LARGEST_SAMPLE:
                x, repaired = np.float64(0), True
            y = b0 * x + first
            first, second = second + b1 * x - a1 * y, b2 * x - a2 * y
            ring[head] = y
            if head < line.mirrored:
                ring[head + length] = y
            head = head + 1 if head + 1 < length else 0
        line.high_pass_state[channel, 0], line.high_pass_state[channel, 1] = first, second
    line.now[0].head = head
    line.now[0].written += block.shape[1]
    return repaired


@view_kernel
def recent(line: DelayLine, channel: int, delay: int, count: int) -> Floats:
    """A view of `count` samples, the last of which is `delay` samples old."""
    start = (line.now[0].head - delay - count) % (line.samples.shape[1] - line.mirrored)
    return line.samples[channel, start : start + count]


@kernel
def _read_in_runs(
    source: Floats, kernels: Floats, half_width: int, start_position: float, step: float, out: Floats
) -> None:
    """With a step near 1, sixteen neighbours lie at nearly one fraction of a sample, and share a kernel."""
    taps = kernels.shape[1]
    for run in range(0, len(out), LANES):
        first = min(run, len(out) - LANES)
        position = start_position + first * step + (step - 1) * (LANES - 1) / 2
        start = max(int(position), 0)
        weights = kernels[min(max(int((position - start) * PHASES + 0.5), 0), PHASES)]
        even, odd = splat(0), splat(0)
        for tap in range(taps - 2 * half_width, taps, 2):
            even += load(source, start + tap) * weights[tap]
            odd += load(source, start + tap + 1) * weights[tap + 1]
        store(out, first, even + odd)


@kernel
def resample(
    line: DelayLine, channel: int, kernels: Floats, half_width: int, delay: float, step: float, out: Floats
) -> None:
    """Fill `out` with samples `step` apart, the last of which is `delay` old (at least `half_width`)."""
    taps = kernels.shape[1]
    span = (len(out) - 1) * step
    oldest, newest = int(delay + span) + 1, int(delay)
    source = recent(line, channel, newest - half_width, oldest - newest + taps)
    start_position = oldest - delay - span
    if abs(step - 1) < _NEARLY_ONE:
        _read_in_runs(source, kernels, half_width, start_position, step, out)
        return
    for i in range(len(out)):
        position = start_position + i * step
        out[i] = interpolate(source, kernels, int(position), position - int(position))
