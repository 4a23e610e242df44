"""NLMS in each band, the system that Ono's paper analyses: w += μ e x* / (xᴴx + δ)."""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Floats, Spectrum, follow, kernel, spectra, zeros
from echocanceller.engine.compiled.lanes import (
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
from echocanceller.engine.dsp.framing import CORE_BINS, TINY_POWER
from echocanceller.engine.linear.subband import Subband

_ERROR_SHARE = 0.4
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
    nlms: SubbandNlms, history: Spectrum, usual_power: float, mic: Spectrum, guide: Subband, echo: Spectrum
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
        error_power = follow(load(nlms.error_power, first), power(error), _ERROR_SHARE)
        store(nlms.error_power, first, error_power)

        # The reasoning of `step_control`, band by band.
        guide_error = minimum(load(guide.steady.error_power, first), load(guide.agile.error_power, first))
        expected = load(guide.steady.residual_power, first) + maximum(error_power - 2 * guide_error, 0)
        share = minimum(_MARGIN * expected / (error_power + TINY_POWER), 1)
        correction = error * (nlms.step * share / energy)
        for row in range(len(weights)):
            store(
                weights,
                (row, first),
                load(weights, (row, first)) + conj(load(history, (row, first))) * correction,
            )
