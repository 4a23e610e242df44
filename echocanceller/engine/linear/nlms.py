"""Normalised least mean squares: w += μ e x / (xᵀx + δ)."""

from typing import NamedTuple

from echocanceller.config.settings import NlmsSettings
from echocanceller.engine.linear.step_control import step_share
from echocanceller.engine.linear.vectors import add_scaled, dot
from echocanceller.jit.kernel import Floats, Scalars, kernel

# δ follows the reference's level: with a tiny fixed one, the filter diverges on the hiss of a pause.
REGULARIZATION = 1e-3


class Nlms(NamedTuple):
    step: float


def create(settings: NlmsSettings) -> Nlms:
    return Nlms(settings.step)


@kernel
def cancel(
    nlms: Nlms,
    weights: Floats,
    reference: Floats,
    usual_power: float,
    mic: Floats,
    control: Scalars,
    echo: Floats,
) -> None:
    taps, hop = len(weights), len(mic)
    energy = float(dot(reference[hop : hop + taps], reference[hop:]))
    for i in range(hop):
        x = reference[hop - 1 - i :]
        energy = max(energy + x[0] ** 2 - x[taps] ** 2, 0.0)
        echo[i] = dot(weights, x)
        error = mic[i] - echo[i]
        step = nlms.step * step_share(control, error, echo[i])
        add_scaled(weights, x, step * error / (energy + REGULARIZATION * taps * usual_power))
