"""A low-order recursive filter for an m-D impulse response, by balanced reduction (Doi, chapter 4).

The response is read as a 1-D filter with matrix taps along its middle axis. That filter is reduced, then
its input and output matrices along the other axes. The 1-D filters in series make a Roesser model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.design.checks import finite_array, whole_numbers
from echocanceller.errors import InputError

# Singular values under this ratio of the largest count as zero.
_RANK_TOLERANCE = 1e-10
# A, B, C and D of a 1-D filter.
_System = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Roesser:
    """x' = a x + b u and y = c x + d u. The first `orders[0]` states of x' step along axis 0, and so on."""

    a: NDArray[np.float64]
    b: NDArray[np.float64]
    c: NDArray[np.float64]
    d: float
    orders: tuple[int, ...]

    def impulse_response(self, shape: Sequence[int]) -> NDArray[np.float64]:
        sizes = whole_numbers("shape", shape)
        if len(sizes) != len(self.orders):
            raise InputError(f"shape is {sizes}, but the filter has {len(self.orders)} dimensions")
        states, response = np.zeros((*np.add(sizes, 1), len(self.a))), np.zeros(sizes)
        edges = np.cumsum([0, *self.orders])
        for index in np.ndindex(sizes):
            impulse = not any(index)
            response[index] = self.c @ states[index] + self.d * impulse
            following = self.a @ states[index] + self.b * impulse
            for axis in range(len(sizes)):
                own = slice(edges[axis], edges[axis + 1])
                states[(*index[:axis], index[axis] + 1, *index[axis + 1 :], own)] = following[own]
        return response


def balanced_reduction(impulse_response: ArrayLike, orders: int | Sequence[int]) -> Roesser:
    """A stable filter with a separable denominator. An axis that needs fewer states than asked gets fewer."""
    taps, wanted = finite_array("impulse_response", impulse_response), whole_numbers("orders", orders)
    if taps.ndim != len(wanted) or min(taps.shape) < 2 or not taps.any():
        raise InputError(
            f"impulse_response has shape {taps.shape}, but needs an axis of two taps or more for each of the "
            f"orders {wanted}, and a tap that is not zero"
        )
    chain = _reduce(taps[None, ..., None], wanted)
    a, b, c, d = reduce(_in_series, chain)
    return Roesser(a, b[:, 0], c[0], float(d[0, 0]), tuple(len(system[0]) for system in chain))


def _reduce(taps: np.ndarray, orders: tuple[int, ...]) -> list[_System]:
    """One 1-D filter for each of the inner axes of `taps`, whose outer axes are outputs and inputs."""
    middle = len(orders) // 2
    before, after = taps.shape[: middle + 1], taps.shape[middle + 2 :]
    matrices = taps.reshape(int(np.prod(before)), taps.shape[middle + 1], -1).swapaxes(0, 1)
    # If no axis follows, the singular values all go to the left factor, so that the right one is orthonormal.
    left_exponent = 1.0 if len(after) == 1 else 0.5
    a, b, c = _truncate(matrices, orders[middle], left_exponent)
    d_left, d_right = _factor(matrices[0], len(matrices[0]), left_exponent)

    # F(z) ≈ [C D₁] diag((zI − A)⁻¹, I) [B; D₂]
    left, right = np.hstack([c, d_left]), np.vstack([b, d_right])
    lefts = _reduce(left.reshape(*before, -1), orders[:middle]) if len(before) > 1 else []
    rights = _reduce(right.reshape(-1, *after), orders[middle + 1 :]) if len(after) > 1 else []
    outputs, inputs = np.eye(len(right)) if lefts else left, np.eye(len(right)) if rights else right
    states = len(a)
    return [*lefts, (a, inputs[:states], outputs[:, :states], outputs[:, states:] @ inputs[states:]), *rights]


def _factor(matrix: np.ndarray, max_rank: int, left_exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """A truncated SVD, with the singular values to the power `left_exponent` in the left factor."""
    u, values, v = np.linalg.svd(matrix, full_matrices=False)
    rank = min(max_rank, int(np.count_nonzero(values > _RANK_TOLERANCE * values[0])))
    return u[:, :rank] * values[:rank] ** left_exponent, values[:rank, None] ** (1 - left_exponent) * v[:rank]


def _truncate(
    taps: np.ndarray, order: int, left_exponent: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For an FIR filter the Hankel matrix's SVD is the balancing, and no Lyapunov equation need be solved."""
    count, outputs, inputs = len(taps) - 1, *taps.shape[1:]
    padded = np.concatenate([taps[1:], np.zeros_like(taps)])
    hankel = padded[np.add.outer(np.arange(count), np.arange(count))].swapaxes(1, 2)
    observability, controllability = _factor(hankel.reshape(count * outputs, -1), order, left_exponent)
    shift = observability[:-outputs].T @ observability[outputs:] / np.sum(observability**2, axis=0)[:, None]
    return shift, controllability[:, :inputs], observability[:outputs]


def _in_series(last: _System, first: _System) -> _System:
    (a1, b1, c1, d1), (a2, b2, c2, d2) = last, first
    a = np.block([[a1, b1 @ c2], [np.zeros((len(a2), len(a1))), a2]])
    return a, np.vstack([b1 @ d2, b2]), np.hstack([c1, d1 @ c2]), d1 @ d2
