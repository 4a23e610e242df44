"""NLMS in each band, the system that Ono's paper analyses: w += μ e x* / (xᴴx + δ)."""

from typing import NamedTuple

from echocanceller.engine.dsp.framing import CORE_BINS, TINY_POWER
from echocanceller.engine.linear.adaptation import STEP, Adaptation
from echocanceller.jit.kernel import Floats, Spectrum, kernel, smooth, spectra, zeros
from echocanceller.jit.lanes import LANES, complex_of, conj, load, minimum, power, splat, store, total

_POWER_SMOOTHING = 0.4  # For the powers that set each band's step.
REGULARIZATION = 1e-7  # δ for each tap and band, over the whole reference's usual power.


class SubbandNlms(NamedTuple):
    step: float
    weights: Spectrum
    saved_weights: Spectrum
    powers: Floats
    """The error's and the residual echo's, in each band."""


def create(step: float, rows: int) -> SubbandNlms:
    return SubbandNlms(step, spectra(rows, CORE_BINS), spectra(rows, CORE_BINS), zeros(2, CORE_BINS))


@kernel
def cancel(
    nlms: SubbandNlms,
    history: Spectrum,
    usual_power: float,
    mic: Spectrum,
    adaptation: Adaptation,
    kalman_error: Spectrum,
    echo: Spectrum,
) -> float:
    """Returns the fraction of its step that it took, as a mean in which each band counts by its error."""
    weights, stepped_power, whole_power = nlms.weights, splat(0), splat(0)
    for first in range(0, CORE_BINS, LANES):
        estimate, energy = complex_of(0, 0), splat(REGULARIZATION * len(weights) * usual_power)
        for row in range(len(weights)):
            x = load(history, (row, first))
            estimate += load(weights, (row, first)) * x
            energy += power(x)
        store(echo, first, estimate)
        error = load(mic, first) - estimate
        residual = error - load(kalman_error, first)
        error_power = smooth(load(nlms.powers, (0, first)), power(error) + TINY_POWER, _POWER_SMOOTHING)
        residual_power = smooth(load(nlms.powers, (1, first)), power(residual), _POWER_SMOOTHING)
        store(nlms.powers, (0, first), error_power)
        store(nlms.powers, (1, first), residual_power)

        # The controls of `adaptation.py`, of which `step` acts in each band by itself.
        step_fraction = splat(0.0 if adaptation.now[0].hold_frames else 1.0)
        if adaptation.control == STEP:
            step_fraction = minimum(adaptation.now[0].step_gain * residual_power / error_power, 1)
        stepped_power += step_fraction * error_power
        whole_power += error_power
        correction = error * (nlms.step * step_fraction / energy)
        for row in range(len(weights)):
            place = (row, first)
            store(weights, place, load(weights, place) + conj(load(history, place)) * correction)
    return float(total(stepped_power) / total(whole_power))
