"""Tests whether the filter's echo estimate ŷ fits the microphone y, in a way that a near voice cannot sway.

The regression coefficient of the microphone on the estimate,

    c = Σ w Re(y ŷ*) / Σ w |ŷ|²

is near 1 while the filter models the echo, and near 0 once the reference has slipped or the path has changed.
A voice is uncorrelated with ŷ, so it adds only variance, which the weights w = 1 / (|y|² + |ŷ|²) keep small.
Page's CUSUM test watches for c to fall under a threshold.
"""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import HOP_S, TINY_POWER
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, smooth, zeros
from echocanceller.jit.lanes import LANES, load, power, splat, store, total

# About 200 Hz.
_FIRST_BIN = 6
# Up to about 4 kHz.
_BINS = 7 * LANES
# A bin's mean power is taken over a second.
_MEAN_SMOOTHING = HOP_S / 1.0
# A bin 20 dB under its mean power has little weight.
_QUIET_RATIO = 0.01
# On real devices c is usually 0.3 to 1, and about 0.1 after a slip. So the threshold follows its usual value.
_THRESHOLD_OVER_USUAL = 0.45
_LOWEST_THRESHOLD = 0.25
# The usual c is taken over two seconds.
_USUAL_SMOOTHING = HOP_S / 2.0
_REMOVED_SMOOTHING = HOP_S / 0.5
# The usual c starts at 0 with this weight, so that a filter that is still converging raises no alarm.
_INITIAL_WEIGHT = 0.2
# The CUSUM reaches this about 0.15 s after a slip, and raises the alarm.
_ALARM_CUSUM = 0.02
# Its ceiling bounds how long the alarm outlasts its cause.
_LARGEST_CUSUM = 0.03


class Fit(NamedTuple):
    mean_mic_power: Floats
    now: Scalars
    """`cusum` is above 0 while a misfit is suspected. `fails` holds from the alarm until it is 0 again.

    The usual c is `usual_cross / usual_estimate`.
    `removed_fraction` is the mean of w (|y|² − |e|²). A voice lowers it only in the bins that it fills.
    """


def create() -> Fit:
    now = scalars(
        fails=False, cusum=0.0, usual_cross=0.0, usual_estimate=_INITIAL_WEIGHT, removed_fraction=0.0
    )
    return Fit(zeros(_BINS), now)


@kernel
def clear_alarm(fit: Fit) -> None:
    fit.now[0].fails, fit.now[0].cusum = False, 0.0


@kernel
def restart(fit: Fit) -> None:
    now = fit.now[0]
    now.fails, now.cusum, now.removed_fraction = False, 0.0, 0.0
    now.usual_cross, now.usual_estimate = 0.0, _INITIAL_WEIGHT


@kernel
def update(fit: Fit, linear: FilterOutput) -> None:
    """Call for the frames in which the reference plays."""
    cross_sum, estimate_sum = splat(0), splat(0)
    for offset in range(0, _BINS, LANES):
        y, e = load(linear.mic, _FIRST_BIN + offset), load(linear.main_error, _FIRST_BIN + offset)
        mic_power, estimate_power = power(y), power(y - e)
        mean_power = smooth(load(fit.mean_mic_power, offset), mic_power, _MEAN_SMOOTHING)
        store(fit.mean_mic_power, offset, mean_power)
        weight = 1 / (mic_power + estimate_power + _QUIET_RATIO * mean_power + TINY_POWER)
        # 2 Re(y ŷ*) = |y|² + |ŷ|² − |e|²
        cross_sum += weight * (mic_power + estimate_power - power(e))
        estimate_sum += weight * estimate_power
    now, cross, estimate = fit.now[0], total(cross_sum) / (2 * _BINS), total(estimate_sum) / _BINS
    now.removed_fraction = smooth(now.removed_fraction, 2 * cross - estimate, _REMOVED_SMOOTHING)

    usual = min(now.usual_cross / (now.usual_estimate + TINY_POWER), 1.0)
    threshold = max(_THRESHOLD_OVER_USUAL * usual, _LOWEST_THRESHOLD)
    now.cusum = min(max(now.cusum + HOP_S * (threshold * estimate - cross), 0.0), _LARGEST_CUSUM)
    now.fails = now.cusum > _ALARM_CUSUM or (now.fails and now.cusum > 0)
    if not now.fails:
        now.usual_cross = smooth(now.usual_cross, cross, _USUAL_SMOOTHING)
        now.usual_estimate = smooth(now.usual_estimate, estimate, _USUAL_SMOOTHING)
