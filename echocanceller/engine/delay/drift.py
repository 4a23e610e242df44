"""Follows clock drift and a wandering delay, by steering where the reference is read.

An echo that comes τ later than its estimate ŷ leaves the error e ≈ −jωτ ŷ. All the bands together measure τ
far sooner than the filter could absorb it, and a Kalman filter turns that into a delay and a drift.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.engine.dsp.far_end import FarEnd, ReadPosition, within_line
from echocanceller.engine.dsp.framing import CORE_BINS, TINY_POWER, Framing
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, table
from echocanceller.jit.lanes import LANES, conj, imag, load, maximum, power, splat, total

# 1000 ppm, far more than two quartz clocks differ by.
_LARGEST_DRIFT = 1e-3
# Two clocks usually differ by under 200 ppm.
_INITIAL_DRIFT_VARIANCE = 2e-4**2
# The process noise of the delay: how far it is expected to wander in a second.
_DELAY_WANDER_S = 3e-5
# The process noise of the drift, likewise.
_DRIFT_WANDER = 4e-6
# Overlapping frames and neighbouring bins are not independent, so their information is divided by this.
_REDUNDANCY = 8.0
# A correction takes a few frames to show in the error, so a larger Kalman gain would overshoot.
_LARGEST_GAIN = 0.15
# How well the delay is known after a jump.
_JUMP_ERROR_S = 3e-5


class Drift(NamedTuple):
    enabled: bool
    radians_per_s: Floats
    now: Scalars
    """The covariance of the delay (in seconds) and the drift."""


def create(framing: Framing, enabled: bool) -> Drift:
    return Drift(
        enabled,
        table(2 * np.pi * np.arange(CORE_BINS) * framing.sample_rate / framing.window),
        scalars(delay_variance=0.0, covariance=0.0, drift_variance=_INITIAL_DRIFT_VARIANCE),
    )


@kernel
def _measure_lateness(drift: Drift, output: FilterOutput, error_power: Floats) -> tuple[float, float]:
    """τ in seconds, by weighted least squares, and the inverse of its variance."""
    slope, information = splat(0), splat(0)
    for first in range(0, CORE_BINS, LANES):
        error, omega = load(output.main_error, first), load(drift.radians_per_s, first)
        echo, noise = load(output.mic, first) - error, load(error_power, first) + TINY_POWER
        # Only bands where the estimate explains most of the microphone count.
        weight = maximum(1 - noise / (power(echo) + TINY_POWER), 0) / (noise + 1e-3 * power(echo))
        slope -= imag(error * conj(echo)) * weight * omega
        information += power(echo) * weight * omega * omega
    return total(slope) / (total(information) + 1.0), total(information) / _REDUNDANCY + 1.0


@kernel
def note_jump(drift: Drift) -> None:
    drift.now[0].delay_variance += _JUMP_ERROR_S**2


@kernel
def coast(drift: Drift, far: FarEnd, framing: Framing) -> ReadPosition:
    """Where to read the next frame, by the drift alone."""
    now, reader, dt = drift.now[0], far.now[0], framing.hop_s
    now.delay_variance += dt * (2 * now.covariance + dt * now.drift_variance + _DELAY_WANDER_S**2)
    now.covariance += dt * now.drift_variance
    now.drift_variance += dt * _DRIFT_WANDER**2
    return ReadPosition(within_line(reader.delay + reader.drift * framing.hop, framing), reader.drift)


@kernel
def track(
    drift: Drift, far: FarEnd, framing: Framing, output: FilterOutput, error_power: Floats, found: bool
) -> ReadPosition:
    """Where to read the next frame. `error_power` is the main filter's, smoothed."""
    now, reader, predicted = drift.now[0], far.now[0], coast(drift, far, framing)
    lateness_s, information = _measure_lateness(drift, output, error_power)
    # With no echo, or with a delay that cannot shrink further, the filter only predicts.
    if not found or (reader.delay <= 0 and lateness_s < 0):
        lateness_s, information = 0.0, 1.0
    innovation_variance = max(now.delay_variance + 1 / information, now.delay_variance / _LARGEST_GAIN)
    delay_gain, drift_gain = now.delay_variance / innovation_variance, now.covariance / innovation_variance
    now.drift_variance -= drift_gain * now.covariance
    now.covariance *= 1 - delay_gain
    now.delay_variance *= 1 - delay_gain

    rate = min(max(reader.drift + drift_gain * lateness_s, -_LARGEST_DRIFT), _LARGEST_DRIFT)
    return ReadPosition(
        within_line(predicted.delay + delay_gain * lateness_s * framing.sample_rate, framing), rate
    )
