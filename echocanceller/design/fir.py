"""Least-squares FIR filters whose largest error is bounded, in any number of dimensions (Doi, chapter 2)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import nnls

from echocanceller.design.checks import finite_array, whole_numbers
from echocanceller.errors import InputError

# A bound that is still exceeded after this many rounds is taken to be out of reach.
_MAX_ITERATIONS = 200
# The error may exceed its bound by this fraction.
_TOLERANCE = 1e-4
# Wide transition bands make the normal equations singular. Diagonal loading picks the smallest solution.
_REGULARIZATION = 1e-12


def peak_constrained_fir(
    shape: int | Sequence[int],
    frequencies: ArrayLike,
    desired: ArrayLike,
    peak_error: ArrayLike = np.inf,
    *,
    linear_phase: bool = False,
) -> NDArray[np.inexact]:
    """The taps that minimise Σ |H − desired|² while |H − desired| ≤ peak_error at every frequency.

    `frequencies` has a row for each point and a column for each dimension, in radians a sample; transition
    bands are left out of it. `peak_error` is one number, or one for each point. With `linear_phase` the taps
    are real and symmetric about their centre, and `desired` is the amplitude; otherwise they are complex.
    """
    sizes = whole_numbers("shape", shape)
    points = finite_array("frequencies", frequencies)
    points = points[:, None] if points.ndim == 1 else points
    target = finite_array("desired", desired, allow_complex=not linear_phase)
    if target.ndim != 1 or points.shape != (len(target), len(sizes)):
        raise InputError(
            f"frequencies has shape {points.shape} and desired {target.shape}, "
            f"but a filter of shape {sizes} needs (points, {len(sizes)}) and (points,)"
        )
    bounds = np.asarray(peak_error, float)
    if bounds.shape not in ((), target.shape) or not np.all(bounds > 0):
        raise InputError("peak_error must be positive, and be one number or one for each frequency")
    bounds = np.broadcast_to(bounds, target.shape)

    positions = np.indices(sizes).reshape(len(sizes), -1)
    count = positions.shape[1]
    if linear_phase:
        centred = positions[:, : (count + 1) // 2] - (np.array(sizes)[:, None] - 1) / 2
        half = np.pad(_solve(np.cos(points @ centred), target, bounds), (0, count // 2))
        return ((half + half[::-1]) / 2).reshape(sizes)
    delays = np.exp(-1j * points @ positions)
    parts = _solve(np.hstack([delays, 1j * delays]), target, bounds)
    return (parts[:count] + 1j * parts[count:]).reshape(sizes)


def _solve(basis: np.ndarray, target: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """An active-set method: add a constraint for each point that exceeds its bound, until none does.

    Doi finds those points by reweighting, and uses equality constraints. An inequality can become inactive
    again, so it needs no such search and ends at the optimum.
    """
    # With a = a₀ + T z, the squared error is its least value plus |z|².
    gram = (basis.conj().T @ basis).real
    values, vectors = np.linalg.eigh(gram)
    whiten = vectors / np.sqrt(np.maximum(values, 0) + _REGULARIZATION * values[-1])
    basis = basis @ whiten
    unconstrained = (basis.conj().T @ target).real
    unconstrained_error = basis @ unconstrained - target
    shift, rows, limits = np.zeros_like(unconstrained), np.zeros((0, len(unconstrained))), np.zeros(0)
    for _ in range(_MAX_ITERATIONS):
        error = unconstrained_error + basis @ shift
        excess = np.abs(error) / bounds
        if excess.max() <= 1 + _TOLERANCE:
            return whiten @ (unconstrained + shift)
        # |ε| ≤ δ becomes Re(ε u*) ≤ δ, with u the direction in which ε now points.
        worst = np.argsort(-excess)[: min(np.count_nonzero(excess > 1), 2 * len(unconstrained))]
        phase_conjugate = error[worst].conj() / np.abs(error[worst])
        rows = np.vstack([rows, (phase_conjugate[:, None] * basis[worst]).real])
        limits = np.concatenate([limits, bounds[worst] - (phase_conjugate * unconstrained_error[worst]).real])
        # The shortest z with G z ≤ h follows from non-negative multipliers (Lawson and Hanson).
        scale = np.abs(limits).max()
        multipliers, distance = nnls(
            -np.vstack([rows.T, limits / scale]),
            np.r_[np.zeros(len(unconstrained)), 1],
            maxiter=30 * len(limits),
        )
        if distance < 1e-6:
            break
        shift = -scale * rows.T @ multipliers / distance**2
        rows, limits = rows[multipliers > 0], limits[multipliers > 0]
    raise InputError("no filter of this shape keeps within peak_error: allow more error, or use more taps")
