"""Normalised least mean squares: w += μ e x / (xᵀx + δ).

The reference and the microphone both pass through 1 − a z⁻¹ first, which leaves the echo path between them as
it is. This pre-emphasis flattens speech, whose spread of eigenvalues is what makes NLMS slow. In each hop, a
is the reference's own first-order predictor, up to a limit. So white noise passes unchanged.
"""

from typing import NamedTuple

from echocanceller.config.settings import NlmsSettings
from echocanceller.engine.dsp.framing import TINY_POWER
from echocanceller.engine.linear.vectors import add_scaled, dot
from echocanceller.jit.kernel import Floats, Scalars, kernel, scalars, zeros

# δ over the energy in a filter's length of usual reference. A tiny fixed δ diverges on the hiss of a pause.
REGULARIZATION = 1e-3


class Nlms(NamedTuple):
    step: float
    pre_emphasis: float
    """The limit on a."""
    emphasised: Floats
    """The reference, newest first."""
    now: Scalars


def create(settings: NlmsSettings, taps: int, hop: int) -> Nlms:
    return Nlms(
        settings.step, settings.pre_emphasis, zeros(taps + hop), scalars(last_error=0.0, last_mic=0.0)
    )


@kernel
def restart(nlms: Nlms) -> None:
    nlms.now[0].last_error = nlms.now[0].last_mic = 0.0


@kernel
def cancel(
    nlms: Nlms,
    weights: Floats,
    reference: Floats,
    usual_power: float,
    mic: Floats,
    step_fraction: float,
    echo: Floats,
) -> None:
    now, taps, hop, emphasised = nlms.now[0], len(weights), len(mic), nlms.emphasised
    predictor = dot(reference[:taps], reference[1:]) / (dot(reference[:taps], reference) + TINY_POWER)
    a = min(max(predictor, 0.0), nlms.pre_emphasis)
    for i in range(len(emphasised)):
        emphasised[i] = reference[i] - a * reference[i + 1]
    step, delta = nlms.step * step_fraction, REGULARIZATION * taps * usual_power
    energy = float(dot(emphasised[hop:], emphasised[hop:]))
    for i in range(hop):
        x = emphasised[hop - 1 - i :]
        energy = max(energy + x[0] ** 2 - x[taps] ** 2, 0.0)
        error = mic[i] - a * now.last_mic - dot(weights, x)
        add_scaled(weights, x, step * error / (energy + delta))
        # De-emphasis, 1 / (1 − a z⁻¹), gives the error in the microphone's own terms.
        now.last_mic, now.last_error = mic[i], error + a * now.last_error
        echo[i] = mic[i] - now.last_error
