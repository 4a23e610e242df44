"""NLMS in each band, the system that Ono's paper analyses: w += μ e x* / (xᴴx + δ)."""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import CORE_BINS, TINY_POWER
from echocanceller.engine.linear.subband import Subband
from echocanceller.jit.kernel import Floats, Spectrum, kernel, smooth, spectra, zeros
from echocanceller.jit.lanes import (
    LANES,
    complex_of,
    conj,
    load,
    maximum,
    minimum,
    power,
    splat,
    store,
)

_ERROR_SMOOTHING = 0.4
# δ, for each tap and band, as a share of the whole reference's usual power.
REGULARIZATION = 1e-7
_MARGIN = 4.0


class SubbandNlms(NamedTuple):
    step: float
    weights: Spectrum
    saved_weights: Spectrum
    error_power: Floats


def create(step: float, rows: int) -> SubbandNlms:
    return SubbandNlms(step, spectra(rows, CORE_BINS), spectra(rows, CORE_BINS), zeros(CORE_BINS))


@kernel
def cancel(
    nlms: SubbandNlms, history: Spectrum, usual_power: float, mic: Spectrum, subband: Subband, echo: Spectrum
) -> None:
    weights = nlms.weights
    for first in range(0, CORE_BINS, LANES):
        estimate, energy = complex_of(0, 0), splat(REGULARIZATION * len(weights) * usual_power)
        for row in range(len(weights)):
            x = load(history, (row, first))
            estimate += load(weights, (row, first)) * x
            energy += power(x)
        store(echo, first, estimate)
        error = load(mic, first) - estimate
        error_power = smooth(load(nlms.error_power, first), power(error), _ERROR_SMOOTHING)
        store(nlms.error_power, first, error_power)

        # Double-talk protection as in `step_control`, for each band.
        subband_error = minimum(
            load(subband.main.error_power, first), load(subband.shadow.error_power, first)
        )
        expected = load(subband.main.residual_power, first) + maximum(error_power - 2 * subband_error, 0)
        share = minimum(_MARGIN * expected / (error_power + TINY_POWER), 1)
        correction = error * (nlms.step * share / energy)
        for row in range(len(weights)):
            store(
                weights,
                (row, first),
                load(weights, (row, first)) + conj(load(history, (row, first))) * correction,
            )
