"""2-D recursive filters that are stable by construction (Doi, chapter 3).

The denominator is det(I − F₁/z₁ − F₂/z₂), where F is a contraction built from rotations and sines. No choice
of the angles can then put a pole outside the unit bidisc, so the optimisation needs no constraints.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import least_squares

from echocanceller.design.checks import finite_array, whole_numbers
from echocanceller.errors import InputError

# A sine can reach 1, which would put a pole on the boundary.
_LARGEST_GAIN = 0.999
# Near the FIR filter that angles of 0 give, but off it, so that the rotations have a gradient.
_STARTING_ANGLE = 0.1
# For each of the two least-squares fits.
_MAX_EVALUATIONS = 80


def stable_recursive_filter(
    order: int | Sequence[int],
    frequencies: ArrayLike,
    magnitude: ArrayLike,
    delay: ArrayLike,
    passband: ArrayLike,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The numerator and denominator, indexed by powers of 1/z₁ and 1/z₂, that fit a magnitude and a delay.

    An `order` (m, n) gives a rectangle of coefficients (Roesser's model), and an order N the triangle
    k + l ≤ N (Fornasini and Marchesini's). `frequencies` has a row (ω₁, ω₂) for each point, in radians a
    sample. `delay` is the two group delays in samples, which count only where `passband` is true.
    """
    orders = whole_numbers("order", order)
    points, wanted = finite_array("frequencies", frequencies), finite_array("magnitude", magnitude)
    delays, passes = finite_array("delay", delay), finite_array("passband", passband) != 0
    if len(orders) > 2 or delays.shape != (2,):
        raise InputError("order must be one number or two, and delay two")
    if wanted.ndim != 1 or points.shape != (len(wanted), 2) or passes.shape != wanted.shape:
        raise InputError("frequencies must have shape (points, 2), and magnitude and passband (points,)")
    if wanted.min() < 0 or not wanted[passes].any():
        raise InputError("magnitude must be nowhere negative, and above zero somewhere in the passband")

    shape = orders[0] + 1, orders[-1] + 1
    mask = np.indices(shape).sum(axis=0) <= sum(orders)
    powers = np.argwhere(mask)
    basis = np.exp(-1j * points @ powers.T)
    target = wanted * np.exp(-1j * points @ delays)
    states = sum(orders)
    count = states**2 if len(orders) == 2 else states * (5 * states - 1) // 2

    def linear_fit(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # For a given denominator the numerator is a linear least-squares problem.
        terms = _stacked(basis / (basis @ _denominator(angles, orders)[mask])[:, None])
        numerator = np.linalg.lstsq(terms, _stacked(target), rcond=None)[0]
        return numerator, terms @ numerator - _stacked(target)

    def errors(unknowns: np.ndarray) -> np.ndarray:
        # E = ½ Σ (M − M_d)² / Σ M_d² + ¼ Σᵢ Σ (τᵢ − τ_dᵢ)² / Σ τ_dᵢ²
        numerator_terms, denominator_terms = (
            basis * unknowns[count:],
            basis * _denominator(unknowns[:count], orders)[mask],
        )
        gain = np.abs(numerator_terms.sum(axis=1) / denominator_terms.sum(axis=1))
        numerator_delay, denominator_delay = (
            terms[passes] @ powers / terms[passes].sum(axis=1)[:, None]
            for terms in (numerator_terms, denominator_terms)
        )
        delay_error = ((numerator_delay - denominator_delay).real - delays) / np.maximum(np.abs(delays), 1)
        return np.r_[
            (gain - wanted) / np.linalg.norm(wanted) / np.sqrt(2),
            delay_error.ravel() / np.sqrt(4 * len(delay_error)),
        ]

    angles = _minimise(lambda angles: linear_fit(angles)[1], np.full(count, _STARTING_ANGLE))
    unknowns = _minimise(errors, np.r_[angles, linear_fit(angles)[0]])
    numerator = np.zeros(shape)
    numerator[mask] = unknowns[count:]
    return numerator, _denominator(unknowns[:count], orders) * mask


def _minimise(residuals: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    return least_squares(residuals, start, max_nfev=_MAX_EVALUATIONS, ftol=1e-5).x


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _rotation(angles: np.ndarray, size: int) -> np.ndarray:
    """Cayley's transform, in place of a product of plane rotations: as many angles, and one solve."""
    skew = np.zeros((size, size))
    skew[np.tri(size, k=-1, dtype=bool)] = angles / 2
    skew = skew - skew.T
    return np.linalg.solve(np.eye(size) - skew, np.eye(size) + skew)


def _denominator(angles: np.ndarray, orders: tuple[int, ...]) -> NDArray[np.float64]:
    states = sum(orders)
    gains, left, right = np.split(angles, [states, states * (states + 1) // 2])
    contraction = _rotation(left, states) * (_LARGEST_GAIN * np.sin(gains))
    if len(orders) == 2:
        # A = U diag(sin θ) V, and each state is delayed along one axis.
        matrix, is_first = contraction @ _rotation(right, states), np.arange(states) < orders[0]
        first, second = matrix * is_first, matrix * ~is_first
    else:
        # [F₁ F₂] = R [diag(sin θ) / √2, 0] S
        first, second = np.hsplit(contraction @ _rotation(right, 2 * states)[:states] / np.sqrt(2), 2)
    return characteristic_polynomial(first, second, (orders[0] + 1, orders[-1] + 1))


def characteristic_polynomial(
    first: np.ndarray, second: np.ndarray, shape: tuple[int, int]
) -> NDArray[np.float64]:
    """The coefficients of det(I − first/z₁ − second/z₂), from its values on a DFT grid."""
    along, across = (np.exp(-2j * np.pi * np.arange(size) / size) for size in shape)
    matrices = np.eye(len(first)) - along[:, None, None, None] * first - across[:, None, None] * second
    return np.fft.ifft2(np.linalg.det(matrices)).real
