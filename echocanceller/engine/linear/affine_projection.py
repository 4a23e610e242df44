"""Regularised affine projection of order p, in an exact fast form that costs 2N + O(p²) a sample.

    ε = μ (XᵀX + δI)⁻¹ e        w += X ε        X holds the last p input vectors

`weights` is not w itself: each input vector is added to it once, when it leaves X, with the sum of the p
coefficients that it collected. The system is solved through a Cholesky factor that slides along with X;
unlike a sliding inverse, it keeps no rounding error for longer than p samples.
"""

from typing import NamedTuple

import numpy as np

from echocanceller.config.settings import AffineProjectionSettings
from echocanceller.engine.linear.vectors import add_scaled, dot
from echocanceller.jit.kernel import Doubles, Floats, clear, kernel, zeros


class AffineProjection(NamedTuple):
    """Vectors of length p run from the oldest input vector to the newest."""

    step: float
    regularization: float
    correlations: Doubles
    """The newest input vector's products with the others."""
    factor: Doubles
    """Lower triangular L, with L Lᵀ = XᵀX + δI."""
    loading: Doubles
    """The diagonal loading δ that each input vector entered with."""
    errors: Doubles
    pending: Doubles
    """The coefficients that `weights` has yet to receive."""
    scratch: Doubles


def create(settings: AffineProjectionSettings) -> AffineProjection:
    order = settings.order
    correlations, loading, errors, pending, scratch = zeros(5, order, dtype=np.float64)
    factor = zeros(order, order, dtype=np.float64)
    np.fill_diagonal(factor, 1)
    return AffineProjection(
        settings.step, settings.regularization, correlations, factor, loading, errors, pending, scratch
    )


@kernel
def restart(projection: AffineProjection, taps: int, x: Floats) -> None:
    """Take up a history that does not continue the last. `x` starts with its newest sample."""
    order = len(projection.errors)
    clear(projection.errors)
    clear(projection.pending)
    clear(projection.factor)
    for i in range(order):
        # A huge diagonal takes the vectors from before the restart out of the projection.
        projection.factor[i, i], projection.correlations[i] = 1e15, 0
        for tap in range(taps):
            projection.correlations[i] += np.float64(x[tap]) * x[tap + order - 1 - i]


@kernel
def _slide_factor(projection: AffineProjection, loading: float) -> None:
    factor, column, last = projection.factor, projection.scratch, len(projection.errors) - 1
    # Dropping the oldest vector is a rank-one update of the rest, by Givens rotations.
    for i in range(last):
        column[i] = factor[i + 1, 0]
    for j in range(last):
        pivot = np.sqrt(factor[j + 1, j + 1] ** 2 + column[j] ** 2)
        cosine, sine = factor[j + 1, j + 1] / pivot, column[j] / pivot
        for i in range(j, last):
            old = factor[i + 1, j + 1]
            factor[i, j], column[i] = cosine * old + sine * column[i], cosine * column[i] - sine * old
    # The newest vector is one more row, by forward substitution.
    remainder = projection.correlations[last] + loading
    for j in range(last):
        value = projection.correlations[j]
        for k in range(j):
            value -= factor[last, k] * factor[j, k]
        factor[last, j] = value / factor[j, j]
        remainder -= factor[last, j] ** 2
    factor[last, last] = np.sqrt(max(remainder, loading))


@kernel
def _solve(factor: Doubles, right: Doubles, solution: Doubles) -> None:
    for i in range(len(right)):
        value = right[i]
        for k in range(i):
            value -= factor[i, k] * solution[k]
        solution[i] = value / factor[i, i]
    for i in range(len(right) - 1, -1, -1):
        solution[i] /= factor[i, i]
        for k in range(i):
            solution[k] -= factor[i, k] * solution[i]


@kernel
def cancel(
    projection: AffineProjection,
    weights: Floats,
    reference: Floats,
    usual_power: float,
    mic: Floats,
    step_fraction: float,
    echo: Floats,
) -> None:
    taps, hop, last = len(weights), len(mic), len(projection.errors) - 1
    errors, pending, solution = projection.errors, projection.pending, projection.scratch
    correlations, loading = projection.correlations, projection.loading
    step, delta = projection.step * step_fraction, projection.regularization * taps * usual_power
    for i in range(hop):
        x = reference[hop - 1 - i :]
        for j in range(last + 1):
            correlations[j] += np.float64(x[0]) * x[last - j] - np.float64(x[taps]) * x[taps + last - j]
        estimate = float(dot(weights, x))
        for j in range(last):
            errors[j], pending[j], loading[j] = errors[j + 1], pending[j + 1], loading[j + 1]
            estimate += pending[j] * correlations[j]
        echo[i] = estimate
        errors[last], pending[last], loading[last] = mic[i] - estimate, 0, delta

        _slide_factor(projection, delta)
        _solve(projection.factor, errors, solution)
        # What the new weights leave of each error: e − XᵀX ε = (1 − μ) e + δ ε
        for j in range(last + 1):
            pending[j] += step * solution[j]
            errors[j] += step * (loading[j] * solution[j] - errors[j])
        add_scaled(weights, x[last:], pending[0])


@kernel
def add_pending(projection: AffineProjection, reference: Floats, scale: float, target: Floats) -> None:
    """After a hop, add `scale` times what `weights` still lacks of w."""
    last = len(projection.pending) - 1
    for j in range(1, last + 1):
        add_scaled(target, reference[last - j :], scale * projection.pending[j])
