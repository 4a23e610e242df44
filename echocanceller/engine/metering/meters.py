"""The running powers and counts behind `Stats`."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.compiled.kernel import (
    Doubles,
    Floats,
    Scalars,
    Spectrum,
    clear,
    kernel,
    scalars,
    smooth,
    zeros,
)
from echocanceller.engine.compiled.lanes import LANES, load, minimum, power, splat, total
from echocanceller.engine.dsp import filter_bank
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import HOP_S, Framing
from echocanceller.engine.linear.output import FilterOutput
from echocanceller.engine.metering.double_talk import DoubleTalk, far_talks_alone
from echocanceller.engine.signals.far_end import FarEnd

MIC, ERROR, OUT, REFERENCE, RESIDUAL_ECHO = range(5)
_LEVEL_SMOOTHING = HOP_S / 0.1
_ERLE_SMOOTHING = HOP_S / 0.3
_FULL_SCALE = 0.999
# A voice is detected a little after it begins, so a frame counts towards ERLE only after this many more.
_PENDING_FRAMES = 12


class Meters(NamedTuple):
    levels: Doubles
    error_bank: FilterBank
    """Much of what a filter leaves in the bands is aliasing that cancels in synthesis: measure after it."""
    error_hop: Floats
    pending: Doubles
    recent_far_alone: Doubles
    all_far_alone: Doubles
    now: Scalars


def create(framing: Framing, low_latency: bool) -> Meters:
    return Meters(
        zeros(5, dtype=np.float64),
        filter_bank.create(framing.hop, low_latency),
        zeros(framing.hop),
        zeros(_PENDING_FRAMES, 3, dtype=np.float64),
        zeros(3, dtype=np.float64),
        zeros(3, dtype=np.float64),
        scalars(far_active_s=0.0, far_alone_frames=0, clipped_samples=0, recoveries=0, bad_until=0),
    )


@kernel
def count_input(meters: Meters, framing: Framing, samples: int, mic: Floats, repaired: bool) -> None:
    """Count a hop's clipped samples, and a run of hops with unusable ones as one recovery."""
    now, clipped = meters.now[0], 0
    for sample in mic:
        clipped += _FULL_SCALE <= abs(sample) < np.inf
    now.clipped_samples += clipped
    if repaired:
        now.recoveries += samples > now.bad_until
        now.bad_until = samples + framing.hop


@kernel
def count_recovery(meters: Meters, recovered: bool) -> None:
    meters.now[0].recoveries += recovered


@kernel
def _echo_left(error: Spectrum, out: Spectrum, echo_power: Floats) -> float:
    """The estimated residual echo, times the suppressor's gain."""
    left = splat(0)
    for first in range(0, len(out), LANES):
        out_power = power(load(out, first))
        gain = minimum(out_power / (power(load(error, first)) + 1e-30), 1)
        left += minimum(gain * load(echo_power, first), out_power)
    return total(left)


@kernel
def _mean_square(samples: Floats) -> float:
    squares = np.float32(0)
    for i in range(len(samples)):
        squares += samples[i] * samples[i]
    return np.float64(squares) / len(samples)


@kernel
def update(
    meters: Meters,
    framing: Framing,
    far: FarEnd,
    talk: DoubleTalk,
    mic: Spectrum,
    linear: FilterOutput,
    out: Spectrum,
    out_hop: Floats,
    echo_power: Floats,
) -> None:
    """`mic` still has the tones that the line canceller took out of `linear`. They do not count as echo."""
    now, far_alone, error = meters.now[0], far_talks_alone(talk), linear.error
    now.far_active_s += framing.hop_s * talk.now[0].far
    if far_alone:
        filter_bank.synthesise(meters.error_bank, error, meters.error_hop)
    elif now.far_alone_frames:
        clear(meters.error_bank.overlap)
    powers = (
        np.float64(total_power(linear.mic, len(mic))),
        _mean_square(meters.error_hop),
        _mean_square(out_hop),
    )

    # While the far end talks alone, all that is left counts as echo.
    echo_left = powers[OUT] if far_alone else min(_echo_left(error, out, echo_power), powers[OUT])
    meters.levels[RESIDUAL_ECHO] = smooth(meters.levels[RESIDUAL_ECHO], echo_left, _LEVEL_SMOOTHING)
    meters.levels[REFERENCE] = smooth(
        meters.levels[REFERENCE], far.now[0].power / len(far.line.samples), _LEVEL_SMOOTHING
    )

    oldest = meters.pending[now.far_alone_frames % _PENDING_FRAMES]
    for signal in (MIC, ERROR, OUT):
        level = total_power(mic, len(mic)) if signal == MIC else powers[signal]
        meters.levels[signal] = smooth(meters.levels[signal], level, _LEVEL_SMOOTHING)
        if far_alone and now.far_alone_frames >= _PENDING_FRAMES:
            meters.recent_far_alone[signal] = smooth(
                meters.recent_far_alone[signal], oldest[signal], _ERLE_SMOOTHING
            )
            meters.all_far_alone[signal] += oldest[signal]
        oldest[signal] = powers[signal]
    now.far_alone_frames = now.far_alone_frames + 1 if far_alone else 0
