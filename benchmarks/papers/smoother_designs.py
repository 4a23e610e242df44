"""The classical suppressor's smoother on the time-frequency plane, by each of Doi's recursive designs.

Axis 0 is frames and axis 1 is bins. `suppression/smoother.py` holds the coefficients of the balanced design,
which fits closely and has the fewest.
"""

import numpy as np
from numpy.typing import NDArray

from echocanceller.design.adaptive import FornasiniMarchesini, adapt_state_space
from echocanceller.design.balanced import balanced_reduction
from echocanceller.design.recursive import characteristic_polynomial, stable_recursive_filter

Fraction = tuple[NDArray[np.float64], NDArray[np.float64]]

ORDERS = (1, 3)
# A recursion runs one way, so the spread over bins is centred this far along, and the stage shifts it back.
DELAY_BINS = 3
_SHAPE = (16, 16)
_DECAY_PER_FRAME = 0.5
# About the width of the filter bank's main lobe.
_SPREAD_BINS = 1.2


def wanted_response() -> NDArray[np.float64]:
    frames, bins = np.indices(_SHAPE)
    response = _DECAY_PER_FRAME**frames * np.exp(-0.5 * ((bins - DELAY_BINS) / _SPREAD_BINS) ** 2)
    return response / response.sum()


def by_balanced_reduction() -> Fraction:
    model = balanced_reduction(wanted_response(), ORDERS)
    is_time = np.arange(len(model.a)) < ORDERS[0]
    return _fraction(
        model.a * is_time, model.a * ~is_time, model.impulse_response(np.add(ORDERS, 1).tolist())
    )


def by_stable_search() -> Fraction:
    points = np.stack(np.meshgrid(*(2 * np.pi * np.fft.fftfreq(size) for size in _SHAPE), indexing="ij"), -1)
    magnitude = np.abs(np.fft.fft2(wanted_response())).ravel()
    # This design wants one delay for the whole passband. A decay's falls with frequency, to a mean near 0.
    delay = 0, DELAY_BINS
    return _unit_gain(
        *stable_recursive_filter(ORDERS, points.reshape(-1, 2), magnitude, delay, magnitude > 0.4)
    )


def by_adaptation() -> Fraction:
    wanted = wanted_response() / wanted_response().max()
    start = FornasiniMarchesini.from_taps(wanted[: ORDERS[0] + 1, : ORDERS[1] + 1])
    model = adapt_state_space(start, np.pad([[1.0]], (0, _SHAPE[0] - 1)), wanted, 0.003, 5000)
    return _fraction(model.a[0], model.a[1], model.impulse_response([sum(ORDERS) + 1] * 2))


def _fraction(first: np.ndarray, second: np.ndarray, corner: np.ndarray) -> Fraction:
    """The numerator is the denominator convolved with the impulse response, of which a corner is enough."""
    rows, columns = corner.shape
    denominator, size = characteristic_polynomial(first, second, (rows, columns)), (2 * rows, 2 * columns)
    product = np.fft.irfft2(np.fft.rfft2(denominator, size) * np.fft.rfft2(corner, size))
    return _unit_gain(product[:rows, :columns], denominator)


def _unit_gain(numerator: np.ndarray, denominator: np.ndarray) -> Fraction:
    return numerator * denominator.sum() / numerator.sum(), denominator
