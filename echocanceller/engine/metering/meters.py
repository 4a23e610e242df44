"""The running powers and counts behind `Stats`."""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp import filter_bank
from echocanceller.engine.dsp.far_end import FarEnd
from echocanceller.engine.dsp.filter_bank import FilterBank, total_power
from echocanceller.engine.dsp.framing import HOP_S, HOPS_PER_WINDOW, Framing
from echocanceller.engine.health.monitor import Monitor, echo_gets_through, is_searching
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.metering import erle
from echocanceller.engine.metering.double_talk import DoubleTalk
from echocanceller.engine.metering.erle import Erle
from echocanceller.jit.kernel import (
    Doubles,
    Floats,
    Scalars,
    Spectrum,
    clear,
    kernel,
    scalars,
    zeros,
)
from echocanceller.jit.lanes import LANES, load, minimum, power, splat, total

MIC, OUT, REFERENCE, RESIDUAL_ECHO = range(4)  # The columns of `powers`.
# A window, not an exponential average, which would take most of a second to follow a fall of 30 dB.
_LEVEL_FRAMES = round(0.1 / HOP_S)
FULL_SCALE = 0.999  # A sample this large counts as clipped.


class Meters(NamedTuple):
    powers: Doubles
    """A ring of the last frames, with a column for each signal."""
    step_fractions: Doubles
    """Likewise, how much of its step the filter took."""
    error_bank: FilterBank
    """Much of what a filter leaves in the bands is aliasing that cancels in synthesis: measure after it."""
    error_hop: Floats
    erle: Erle
    now: Scalars


def create(framing: Framing, low_latency: bool) -> Meters:
    return Meters(
        zeros(_LEVEL_FRAMES, 4, dtype=np.float64),
        zeros(_LEVEL_FRAMES, dtype=np.float64),
        filter_bank.create(framing.hop, low_latency),
        zeros(framing.hop),
        erle.create(),
        scalars(head=0, far_active_s=0.0, synthesised_frames=0, clipped_samples=0, recoveries=0, bad_until=0),
    )


@kernel
def count_input(meters: Meters, framing: Framing, samples: int, mic: Floats, repaired: bool) -> None:
    """Count a hop's clipped samples, and a run of hops with unusable ones as one recovery."""
    now, clipped = meters.now[0], 0
    for sample in mic:
        clipped += FULL_SCALE <= abs(sample) < np.inf
    now.clipped_samples += clipped
    if repaired:
        now.recoveries += samples > now.bad_until
        now.bad_until = samples + framing.hop


@kernel
def count_recovery(meters: Meters, recovered: bool) -> None:
    meters.now[0].recoveries += recovered


@kernel
def count_step(meters: Meters, step_fraction: float) -> None:
    """Call after `update`."""
    meters.step_fractions[meters.now[0].head] = step_fraction


@kernel
def _echo_left(linear: FilterOutput, out: Spectrum, misadjustment: Floats, error_ratio: float) -> float:
    """The echo under a near voice: what the linear filter is expected to leave, times the suppressor's gain.

    The filter's own expectation has a margin, so it is held to `error_ratio`, the fraction of the echo that
    it left when the far end last talked alone. The suppressor's estimate would grow with the voice.
    """
    left = splat(0)
    for first in range(0, len(out), LANES):
        error = load(linear.error, first)
        gain = minimum(power(load(out, first)) / (power(error) + 1e-30), 1)
        missed = minimum(load(misadjustment, first), error_ratio * power(load(linear.mic, first) - error))
        # Another algorithm leaves, besides, what its estimate differs by from the subband filter's.
        expected = missed + power(error - load(linear.subband_error, first))
        left += gain * minimum(expected, power(error))
    return total(left)


@kernel
def _mean_square(samples: Floats) -> float:
    squares = np.float32(0)
    for i in range(len(samples)):
        squares += samples[i] * samples[i]
    return np.float64(squares) / len(samples)


@kernel
def _error_power(meters: Meters, error: Spectrum, far_alone: bool) -> float:
    """After synthesis while the far end talks alone. Otherwise the error is far above its aliasing."""
    now = meters.now[0]
    if far_alone:
        filter_bank.synthesise(meters.error_bank, error, meters.error_hop)
    elif now.synthesised_frames:
        clear(meters.error_bank.overlap)
    now.synthesised_frames = now.synthesised_frames + 1 if far_alone else 0
    if now.synthesised_frames >= HOPS_PER_WINDOW:
        return _mean_square(meters.error_hop)
    return np.float64(total_power(error, len(error)))


@kernel
def update(
    meters: Meters,
    framing: Framing,
    far: FarEnd,
    talk: DoubleTalk,
    health: Monitor,
    mic: Spectrum,
    linear: FilterOutput,
    out: Spectrum,
    out_hop: Floats,
    misadjustment: Floats,
) -> None:
    """`mic` still has the tones that the line canceller took out of `linear`. They do not count as echo.

    `misadjustment` is the echo power that the main filter expects to leave in each bin.
    """
    now, playing, found = meters.now[0], talk.now[0].far, health.now[0].found
    now.far_active_s += framing.hop_s * playing
    erle.observe(meters.erle, talk.now[0].sound_probability, found, is_searching(health))
    far_alone, out_power = playing and not erle.voice_is_heard(meters.erle), _mean_square(out_hop)
    mic_power = np.float64(total_power(linear.mic, len(mic)))
    error_power = _error_power(meters, linear.error, far_alone)
    erle.add(meters.erle, health, playing, (mic_power, error_power, out_power))

    now.head = (now.head + 1) % _LEVEL_FRAMES
    powers = meters.powers[now.head]
    powers[MIC], powers[OUT] = total_power(mic, len(mic)), out_power
    powers[REFERENCE] = far.now[0].power / len(far.line.samples)
    if (found and far_alone) or (playing and echo_gets_through(health)):
        powers[RESIDUAL_ECHO] = out_power
    elif found:
        left = _echo_left(linear, out, misadjustment, erle.filter_error_ratio(meters.erle))
        powers[RESIDUAL_ECHO] = min(left, out_power)
    else:
        powers[RESIDUAL_ECHO] = 0.0


@kernel
def idle(meters: Meters, mic: Spectrum, out_hop: Floats) -> None:
    """In place of `update`, for a frame with nothing playing and nothing heard."""
    now = meters.now[0]
    now.head = (now.head + 1) % _LEVEL_FRAMES
    powers = meters.powers[now.head]
    powers[MIC], powers[OUT] = total_power(mic, len(mic)), _mean_square(out_hop)
    powers[REFERENCE] = powers[RESIDUAL_ECHO] = meters.step_fractions[now.head] = 0.0
