"""Estimates, in each bin, what the filter's error holds besides the voice: leftover echo and steady noise."""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import HOP_S, HOPS_PER_WINDOW, TINY_POWER, Framing
from echocanceller.engine.linear.interface import FilterOutput
from echocanceller.engine.linear.subband import Subband
from echocanceller.jit.kernel import (
    Floats,
    Scalars,
    Spectrum,
    kernel,
    scalars,
    smooth,
    spectra,
    zeros,
)
from echocanceller.jit.lanes import (
    LANES,
    Lanes,
    conj,
    is_positive,
    load,
    maximum,
    minimum,
    power,
    store,
)

_SMOOTHING = 0.15  # For the running powers.
_NONLINEAR_ECHO_FRACTION = 0.02  # The least of the echo's power that distortion leaves after the filter.
_RING_DECAY = 0.8  # Of that echo's power in a frame.
_FLOOR_RISE = 10 ** (0.4 * HOP_S)  # The noise floor is a tracked minimum, which climbs 4 dB a second.
NOISE_OVER_FLOOR = 3.0  # That minimum lies about 5 dB under the noise's mean.
# A floor far below the minimum over this window was set by a dropout or a fade-in, and is raised to meet it.
_FLOOR_WINDOW_FRAMES = int(1.2 / HOP_S)


class Residual(NamedTuple):
    echo_power: Floats
    """The residual echo."""
    floor_power: Floats
    window_floor_power: Floats
    error_power: Floats
    estimate_power: Floats
    """Of the main filter's echo estimate."""
    cross: Spectrum
    coherence: Floats
    """Between the error and the echo estimate: high when the path has changed, low under a near voice."""
    ringing_power: Floats
    """The echo estimate's, with a reverberant decay."""
    subband_power: Floats
    """Of the subband filters' error, whichever filter is selected."""
    now: Scalars


def create(framing: Framing) -> Residual:
    bins = framing.bins
    return Residual(
        echo_power=zeros(bins),
        floor_power=zeros(bins) + 1,
        window_floor_power=zeros(bins) + 1,
        error_power=zeros(bins),
        estimate_power=zeros(bins),
        cross=spectra(bins),
        coherence=zeros(bins),
        ringing_power=zeros(bins),
        subband_power=zeros(bins),
        now=scalars(frame=0),
    )


@kernel
def _average(averages: Floats | Spectrum, first: int, value: Lanes) -> Lanes:
    average = smooth(load(averages, first), value, _SMOOTHING)
    store(averages, first, average)
    return average


@kernel
def _track_floor(residual: Residual, first: int, level: Lanes, heard: Lanes) -> None:
    """Minimum statistics. `heard` is 1 in the bins that count, and 0 in those whose floor holds."""
    floor, least = load(residual.floor_power, first), minimum(load(residual.window_floor_power, first), level)
    # The compiler may reorder a blend by `heard` into a difference, which rounds a faint floor to 0.
    floor = minimum(floor * (1 + heard * (_FLOOR_RISE - 1)), maximum(level, floor * is_positive(0.5 - heard)))
    if residual.now[0].frame % _FLOOR_WINDOW_FRAMES == 0:
        floor, least = maximum(floor, 0.3 * least), level
    store(residual.floor_power, first, floor)
    store(residual.window_floor_power, first, least)


@kernel
def forget_floor(residual: Residual) -> None:
    """The next frames set it, as at the start."""
    residual.now[0].frame = 0
    for i in range(len(residual.floor_power)):
        residual.floor_power[i] = residual.window_floor_power[i] = 1


@kernel
def update(residual: Residual, linear: FilterOutput, subband: Subband, echo_found: bool) -> None:
    residual.now[0].frame += 1
    for first in range(0, len(linear.mic), LANES):
        y, e = load(linear.mic, first), load(linear.error, first)
        estimate = y - load(linear.main_error, first)
        error_power = _average(residual.error_power, first, power(e))
        estimate_power = _average(residual.estimate_power, first, power(estimate))
        cross = _average(residual.cross, first, e * conj(estimate))
        normalised = cross / (error_power + TINY_POWER)
        store(residual.coherence, first, power(normalised) * error_power / (estimate_power + TINY_POWER))

        ringing = maximum(power(estimate), load(residual.ringing_power, first) * _RING_DECAY)
        store(residual.ringing_power, first, ringing)
        # Whatever the subband pair removes and the selected filter does not is echo too.
        missed = maximum(
            error_power - _average(residual.subband_power, first, power(load(linear.subband_error, first))), 0
        )
        late = load(subband.tail.late_power, first)
        echo_power = (
            load(subband.shadow.residual_power, first)
            + maximum(_NONLINEAR_ECHO_FRACTION * ringing, late)
            + missed
        )
        store(residual.echo_power, first, echo_power * echo_found)

        # The floor holds in digital silence, as from a noise gate, and until the averages have settled.
        heard = is_positive(power(y) - TINY_POWER) * (residual.now[0].frame > 2 * HOPS_PER_WINDOW)
        _track_floor(residual, first, maximum(error_power, 0.5 * power(e)) + TINY_POWER, heard)
