"""The two passes over the taps that the time-domain filters share. Lengths are multiples of `LANES`."""

from echocanceller.jit.kernel import Floats, kernel
from echocanceller.jit.lanes import LANES, load, splat, store, total


@kernel
def dot(weights: Floats, samples: Floats) -> float:
    products = splat(0)
    for first in range(0, len(weights), LANES):
        products += load(weights, first) * load(samples, first)
    return total(products)


@kernel
def add_scaled(weights: Floats, samples: Floats, scale: float) -> None:
    for first in range(0, len(weights), LANES):
        store(weights, first, load(weights, first) + load(samples, first) * scale)
