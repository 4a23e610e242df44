"""The reference, read at the echo's delay: its recent spectra, its level, and whether it is active.

Stereo is kept as mid and side, (L + R) / √2 and (L − R) / √2. Much that is called stereo has no side, and
then costs no more than mono.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import delay_line, filter_bank
from echocanceller.engine.dsp.delay_line import DelayLine
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import HOP_S, Framing
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    clear,
    copy,
    kernel,
    multiply,
    scalars,
    spectra,
    view_kernel,
    zeros,
)

LONGEST_DELAY_S = 5.0
# Beyond the delay, the line holds the longest filter's worth of samples, to rebuild the spectra after a move.
_LONGEST_HISTORY_S = 1.5
# Of the sinc that reads between samples.
_LARGEST_HALF_WIDTH = 16
# A tail grows by less than a tap a frame, in steps of at most this many.
_SPARE_TAPS = 12
# -80 dBFS.
SILENT_POWER = 1e-8
# A level this far below the recent peak (35 dB) counts as a pause.
_PAUSE_RATIO = 3e-4
# The peak's time constant is 10 s.
_PEAK_DECAY_PER_FRAME = HOP_S / 10
# The level's is about 50 ms.
_LEVEL_DECAY = 0.85
# Line noise ("hiss") is below -50 dBFS.
_LOUDEST_HISS_POWER = 1e-5
# It also stays within 8 dB of the noise floor.
_HISS_OVER_FLOOR = 6.0
# That floor may rise by 20 dB a second.
_FLOOR_RISE = 10 ** (2 * HOP_S)
# A peak above full scale is a glitch, and is forgotten quickly.
_OVERLOAD_PEAK_DECAY = 0.95
# A side this far under the mid (60 dB) has no echo worth removing.
_NO_SIDE_RATIO = 1e-6
# Neither has one of dither alone.
_DITHER_POWER = 1e-9
_SQRT_HALF = np.float32(np.sqrt(0.5))


class ReadPosition(NamedTuple):
    """Where the reference's delay line is read."""

    delay: float
    """In samples."""
    drift: float
    """How many samples the delay grows by in each sample."""


class FarEnd(NamedTuple):
    line: DelayLine
    kernels: Floats
    half_width: int
    frame: Floats
    spectra: Spectrum
    """A ring, stored twice so that `history` is one slice."""
    reach: int
    """How many samples the longest filter spans."""
    written: Scalars
    """The counts of samples in `line` when it last had a side, and any sound. Readers share it."""
    now: Scalars
    """The read position, and the frame's `power` with its fast (`level`) and slow (`peak`) envelopes."""


def create(framing: Framing, channels: int, taps: int, cutoff_hz: float) -> FarEnd:
    half_width = min(framing.lookahead, _LARGEST_HALF_WIDTH)
    length = int((LONGEST_DELAY_S + _LONGEST_HISTORY_S) * framing.sample_rate)
    return FarEnd(
        delay_line.create(channels, length, 2 * framing.window, cutoff_hz / framing.sample_rate),
        delay_line.sinc_kernels(half_width, 1),
        half_width,
        zeros(framing.window),
        spectra(2 * taps * channels, framing.bins),
        taps * framing.hop + 2 * framing.window,
        scalars(side=-length, sound=-length),
        scalars(
            delay=0.0,
            drift=0.0,
            head=0,
            power=0.0,
            level=0.0,
            peak=0.0,
            activity=0.0,
            floor=_LOUDEST_HISS_POWER,
            above_hiss=False,
        ),
    )


def second_reader(far: FarEnd, taps: int) -> FarEnd:
    """One with a read position of its own, on the same delay line."""
    ring = spectra(2 * taps * len(far.line.samples), far.spectra.shape[1])
    return far._replace(frame=zeros(len(far.frame)), spectra=ring, now=far.now.copy())


@kernel
def write(far: FarEnd, block: Floats) -> bool:
    """Append a (channels, samples) block, which is overwritten. Returns whether any sample was unusable."""
    mid_energy = side_energy = np.float32(0)
    if len(block) == 2:
        for i in range(block.shape[1]):
            left, right = block[0, i] * _SQRT_HALF, block[1, i] * _SQRT_HALF
            block[0, i], block[1, i] = left + right, left - right
            side_energy += (left - right) ** 2
    for sample in block[0]:
        mid_energy += sample * sample
    repaired = delay_line.write(far.line, block)
    if not side_energy <= _NO_SIDE_RATIO * mid_energy + _DITHER_POWER * block.shape[1]:
        far.written[0].side = far.line.now[0].written
    if not mid_energy + side_energy <= SILENT_POWER * block.shape[1]:
        far.written[0].sound = far.line.now[0].written
    return repaired


@kernel
def has_side(far: FarEnd) -> bool:
    """Whether any of the side channel is still to pass through a filter at this read position."""
    return far.line.now[0].written - far.written[0].side < far.now[0].delay + far.reach


@kernel
def has_been_silent(far: FarEnd, longest_delay: float) -> bool:
    """Whether nothing is left to pass through a filter at this delay or less."""
    return far.line.now[0].written - far.written[0].sound > max(longest_delay, far.now[0].delay) + far.reach


@view_kernel
def history(far: FarEnd) -> Spectrum:
    """Row `tap * channels + channel` holds that channel's spectrum `tap` frames ago."""
    head = far.now[0].head
    return far.spectra[head : head + len(far.spectra) // 2]


@kernel
def read_frame(
    far: FarEnd,
    framing: Framing,
    bank: FilterBank,
    channel: int,
    delay: float,
    frame: Floats,
    spectrum: Spectrum,
) -> None:
    """One channel's frame at any delay, as samples and as a spectrum."""
    step = 1 - far.now[0].drift
    delay += framing.lookahead
    delay_line.resample(far.line, channel, far.kernels, far.half_width, delay, step, frame)
    filter_bank.analyse(bank, frame, spectrum)


@kernel
def _push(far: FarEnd, framing: Framing, bank: FilterBank, delay: float) -> None:
    now, rows, channels = far.now[0], len(far.spectra) // 2, len(far.line.samples)
    now.head = (now.head - channels) % rows
    now.power = 0
    for channel in range(channels):
        newest = far.spectra[now.head + channel]
        if channel and not has_side(far):
            clear(newest)
        else:
            read_frame(far, framing, bank, channel, delay, far.frame, newest)
        copy(newest, far.spectra[now.head + channel + rows])
        now.power += total_power(newest, len(newest))


@kernel
def advance(far: FarEnd, framing: Framing, bank: FilterBank) -> None:
    """Take the next frame. `activity` runs from 0 in a pause to 1 in sound."""
    now = far.now[0]
    _push(far, framing, bank, now.delay)
    now.level = max(now.power, now.level * _LEVEL_DECAY)
    now.activity = now.level / (now.level + _PAUSE_RATIO * now.peak + SILENT_POWER)
    now.above_hiss = now.level > min(_HISS_OVER_FLOOR * now.floor, _LOUDEST_HISS_POWER)
    if far.line.now[0].written > framing.window + framing.lookahead:
        now.floor = max(min(now.level, now.floor * _FLOOR_RISE), SILENT_POWER)
    # In a pause the peak hardly decays, or hiss would come to count as activity. It decays up to ten times
    # faster while a quiet sound follows a loud one, and faster still from above full scale.
    pace = 1 + 9 * (1 - now.activity) if now.above_hiss else max(now.activity, 0.05)
    decay = _OVERLOAD_PEAK_DECAY if now.peak > 1 else 1 - _PEAK_DECAY_PER_FRAME * pace
    now.peak = max(now.level, now.peak * decay)


@kernel
def within_line(delay: float, framing: Framing) -> float:
    """The nearest delay at which the line can be read."""
    return min(max(delay, 0.0), LONGEST_DELAY_S * framing.sample_rate)


@kernel
def steer(far: FarEnd, position: ReadPosition) -> None:
    """Read the next frame a fraction of a sample further on. The earlier spectra stay."""
    far.now[0].delay, far.now[0].drift = position


@kernel
def append_early(far: FarEnd, other_reader: FarEnd, block: Floats) -> None:
    """Take samples ahead of the microphone, and lengthen the delay by as many: the same is read next."""
    write(far, block)
    far.now[0].delay += block.shape[1]
    other_reader.now[0].delay += block.shape[1]


@kernel
def scale_past(far: FarEnd, first_tap: int, taps: int, gain: float) -> None:
    """Multiply the spectra from `first_tap` on, for a filter that may grow from `taps`."""
    rows, channels = len(far.spectra) // 2, len(far.line.samples)
    for row in range(first_tap * channels, min((taps + _SPARE_TAPS) * channels, rows)):
        first_copy = (far.now[0].head + row) % rows
        multiply(far.spectra[first_copy], gain)
        multiply(far.spectra[first_copy + rows], gain)


@kernel
def move(far: FarEnd, framing: Framing, bank: FilterBank, delay: float, taps: int) -> None:
    """Read at another delay, and compute the spectra again for a filter that may grow from `taps`."""
    now = far.now[0]
    now.delay = delay
    for age in range(min(taps + _SPARE_TAPS, len(history(far)) // len(far.line.samples)) - 1, -1, -1):
        _push(far, framing, bank, delay + age * framing.hop * (1 - now.drift))
