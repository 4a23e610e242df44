"""A 2-D state-space filter that learns by LMS, in the second Fornasini-Marchesini model (Doi, chapter 5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.design.checks import finite_array, whole_numbers
from echocanceller.errors import InputError


@dataclass(frozen=True, eq=False)
class FornasiniMarchesini:
    """x(i, j) = a[0] x(i−1, j) + a[1] x(i, j−1) + b[0] u(i−1, j) + b[1] u(i, j−1) and y = c x + d u."""

    a: NDArray[np.float64]
    b: NDArray[np.float64]
    c: NDArray[np.float64]
    d: float

    @classmethod
    def from_taps(cls, taps: ArrayLike) -> Self:
        """The filter of order m + n whose impulse response is these (m + 1) × (n + 1) taps."""
        taps = _as_2d("taps", taps)
        down, states = len(taps) - 1, sum(taps.shape) - 2
        a, b = np.zeros((2, states, states)), np.zeros((2, states))
        a[0, :down] = np.hstack([np.eye(down, k=1), taps[1:, 1:]])
        a[1, down:, down:] = np.eye(states - down, k=-1)
        b[0, :down], b[1, down] = taps[1:, 0], 1
        return cls(a, b, np.r_[np.eye(down)[0], taps[0, 1:]], float(taps[0, 0]))

    def impulse_response(self, shape: Sequence[int]) -> NDArray[np.float64]:
        sizes = whole_numbers("shape", shape)
        if len(sizes) != 2:
            raise InputError(f"shape is {sizes}, but the filter has 2 dimensions")
        # Index −1 reads an extra row or column of zeros: the boundary condition.
        x, u = np.zeros((sizes[0] + 1, sizes[1] + 1, len(self.c))), np.zeros(np.add(sizes, 1))
        u[0, 0] = 1
        for i, j in np.ndindex(sizes):
            for a, b, earlier in zip(self.a, self.b, ((i - 1, j), (i, j - 1)), strict=True):
                x[i, j] += a @ x[earlier] + b * u[earlier]
        return (x @ self.c + self.d * u)[:-1, :-1]


def adapt_state_space(
    start: FornasiniMarchesini,
    signal: ArrayLike,
    desired: ArrayLike,
    step: float,
    passes: int = 1,
    *,
    reduced: bool = False,
) -> FornasiniMarchesini:
    """Adapt `start` to turn `signal` into `desired`, scanning them row by row `passes` times.

    With `reduced`, `desired` replaces a state (equation error), which costs less and fits less closely.
    Nothing here guarantees that the result is stable.
    """
    signal, desired = _as_2d("signal", signal), _as_2d("desired", desired)
    (passes,) = whole_numbers("passes", passes)
    if signal.shape != desired.shape:
        raise InputError(f"signal has shape {signal.shape}, but desired has {desired.shape}")
    if not 0 < step < np.inf or not start.c.any():
        raise InputError("step must be positive, and the starting filter's c must not be all zeros")
    states = len(start.c)
    # Both forms work on s = [x; u]. Row k of `output` weighs s here, one row up and one column left.
    output, trainable = np.zeros((2, 3, states + 1))
    if reduced:
        # Make the last state y − d u, then put `desired` in the place of y.
        basis = np.vstack([np.delete(np.eye(states), np.argmax(np.abs(start.c)), axis=0), start.c])
        a, b = basis @ start.a @ np.linalg.inv(basis), start.b @ basis.T
        rows = np.dstack([a, b - a[:, :, -1] * start.d])
        update, output[1:], output[0, -1] = rows[:, :-1].copy(), rows[:, -1], start.d
        trainable[1:] = trainable[0, -1] = 1
        _run_lms(update, output, trainable, np.dstack([desired, signal]), desired, step, passes)
        rows, d = np.hstack([update, output[1:, None]]), float(output[0, -1])
        a, b, c = rows[:, :, :-1], rows[:, :, -1] + rows[:, :, -2] * d, np.eye(states)[-1]
    else:
        update, output[0], trainable[0] = np.dstack([start.a, start.b]), np.r_[start.c, start.d], 1
        _run_lms(update, output, trainable, np.dstack([signal]).copy(), desired, step, passes)
        a, b, c, d = update[:, :, :-1], update[:, :, -1], output[0, :-1], float(output[0, -1])
    if not (np.isfinite(update).all() and np.isfinite(output).all()):
        raise InputError(f"the filter diverged with step {step}: use a smaller one")
    return FornasiniMarchesini(a, b, c, d)


def _as_2d(name: str, values: ArrayLike) -> np.ndarray:
    array = finite_array(name, values)
    if array.ndim != 2 or min(array.shape) < 2:
        raise InputError(f"{name} has shape {array.shape}, but needs two axes of two or more")
    return np.ascontiguousarray(array)


@numba.njit(error_model="numpy")
def _run_lms(
    update: np.ndarray,
    output: np.ndarray,
    trainable: np.ndarray,
    inputs: np.ndarray,
    desired: np.ndarray,
    step: float,
    passes: int,
) -> None:
    (height, width), (states, size) = desired.shape, update.shape[1:]
    # Only the current and the previous row are kept, and column 0 is the boundary of zeros.
    s, w = np.zeros((2, width + 1, size)), np.zeros((2, width + 1, states, size))
    for scanned in range(passes * height):
        i, row, up = scanned % height, scanned % 2, 1 - scanned % 2
        if i == 0:
            s[up], w[up] = 0.0, 0.0
        for j in range(1, width + 1):
            error = desired[i, j - 1]
            for p in range(size):
                value = 0.0 if p < states else inputs[i, j - 1, p - states]
                for q in range(size if p < states else 0):
                    value += update[0, p, q] * s[up, j, q] + update[1, p, q] * s[row, j - 1, q]
                s[row, j, p] = value
                error -= output[0, p] * value + output[1, p] * s[up, j, p] + output[2, p] * s[row, j - 1, p]
            # W(i, j) = A₁ᵀ W(i−1, j) + A₂ᵀ W(i, j−1) + c sᵀ, and ∂y/∂[Aₖ bₖ] is W one step back along axis k.
            for q in range(size):
                here, above, left = s[row, j, q], s[up, j, q], s[row, j - 1, q]
                for p in range(states):
                    value = output[0, p] * here + output[1, p] * above + output[2, p] * left
                    for r in range(states):
                        value += update[0, r, p] * w[up, j, r, q] + update[1, r, p] * w[row, j - 1, r, q]
                    w[row, j, p, q] = value
            change = 2 * step * error
            for q in range(size):
                output[0, q] += change * trainable[0, q] * s[row, j, q]
                output[1, q] += change * trainable[1, q] * s[up, j, q]
                output[2, q] += change * trainable[2, q] * s[row, j - 1, q]
                for p in range(states):
                    update[0, p, q] += change * w[up, j, p, q]
                    update[1, p, q] += change * w[row, j - 1, p, q]
