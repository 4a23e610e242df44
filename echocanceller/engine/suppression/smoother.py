"""Spreads the residual echo's estimate over neighbouring bins and later frames, for the classical suppressor.

It is a 2-D recursive filter of order (1, 3), designed by balanced reduction in
`benchmarks/papers/smoother_designs.py`.
"""

from typing import NamedTuple

from echocanceller.engine.compiled.kernel import Floats, kernel, zeros
from echocanceller.engine.dsp.framing import Framing

# H = Σ bₖ z₂⁻ᵏ / ((1 − p / z₁) (1 + Σ aₖ z₂⁻ᵏ)), with z₁ a frame and z₂ a bin.
NUMERATOR = (0.007266, 0.034118, 0.078754, 0.071301)
DENOMINATOR = (-0.993674, 0.494011, -0.117459)
POLE = 0.5
DELAY_BINS = 3
# The response dips a little under zero, so a loud neighbour could otherwise erase a bin's own estimate.
LEAST_SHARE = 0.25


class Smoother(NamedTuple):
    enabled: bool
    memory: Floats
    power: Floats


def create(framing: Framing, enabled: bool) -> Smoother:
    return Smoother(enabled, zeros(framing.bins), zeros(framing.bins))


@kernel
def update(smoother: Smoother, echo_power: Floats) -> None:
    (b0, b1, b2, b3), (a1, a2, a3) = NUMERATOR, DENOMINATOR
    first = second = third = 0.0
    for ahead in range(len(echo_power) + DELAY_BINS):
        x = echo_power[ahead] if ahead < len(echo_power) else 0.0
        y = b0 * x + first
        first, second, third = second + b1 * x - a1 * y, third + b2 * x - a2 * y, b3 * x - a3 * y
        k = ahead - DELAY_BINS
        if k >= 0:
            smoother.memory[k] = POLE * smoother.memory[k] + y
            smoother.power[k] = max(smoother.memory[k], LEAST_SHARE * echo_power[k])
