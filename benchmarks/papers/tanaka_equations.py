"""Tanaka and Kaneda's own approximations of affine projection, computed as their section 5 describes.

Each rests on the residuals uᵢ of the input's forward predictors fᵢ, of orders 0 to p − 1. For a Gaussian
input the predictors come from the whole signal's covariance. For speech they are found at every sample.
"""

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from benchmarks.papers.tanaka import (
    LOWEST_ERROR,
    NOISE_SHARE,
    STEP,
    TAPS,
    VOICES,
    db,
    loading_for,
    random_path,
    simulate,
    source,
)

_SAMPLES_AT_ONCE = 2000


def _predictors(covariance):
    """Row i is fᵢ, oldest sample first, so that it ends in 1 on the diagonal. Also the residuals' powers."""
    factor = np.linalg.cholesky(covariance)
    deviations = np.diagonal(factor, axis1=-2, axis2=-1)
    return np.linalg.inv(factor) * deviations[..., None], deviations**2


def _fixed_predictors(x, order):
    return _predictors(toeplitz([x[lag:] @ x[: len(x) - lag] / len(x) for lag in range(order)]))


def _fixed_residuals(x, order):
    predictors, _ = _fixed_predictors(x, order)
    return [lfilter(predictors[i, i::-1], 1, x) for i in range(order)]


def _input_matrices(x, order):
    """X(k) for each k, with a row for each of the `order` last input vectors, oldest first."""
    return sliding_window_view(sliding_window_view(x, TAPS)[:, ::-1], order, axis=0).swapaxes(1, 2)


def _time_average(values):
    """Over `TAPS` samples, which for speech stands in for the expectation."""
    sums = np.cumsum(values, axis=0)
    return (sums[TAPS:] - sums[:-TAPS]) / TAPS


def equation_48(name, order, passage_s=0, samples=40_000):
    """The steady error in dB for each order up to `order`: μ / (2 − μ) Σ E[n_fᵢ²] / (E[|uᵢ|²] / L).

    For speech the covariance has the δ of equation 17, or the pauses would outweigh all else.
    """
    x, delta = source(name, samples, passage_s), loading_for(name) * TAPS
    if name not in VOICES:
        predictors, powers = _fixed_predictors(x, order)
        terms = NOISE_SHARE * np.sum(predictors**2, axis=1) / powers  # Equation 49.
    else:
        noise = np.sqrt(NOISE_SHARE) * np.random.default_rng(0).standard_normal(len(x))
        matrices, noises = _input_matrices(x, order), sliding_window_view(noise, order)
        noise_powers, powers = np.zeros((2, len(matrices), order))
        for start in range(0, len(matrices), _SAMPLES_AT_ONCE):
            part = slice(start, min(start + _SAMPLES_AT_ONCE, len(matrices)))
            rows = matrices[part].copy()
            predictors, powers[part] = _predictors(
                (rows @ rows.swapaxes(1, 2) + delta * np.eye(order)) / TAPS
            )
            noise_powers[part] = np.einsum("kij,kj->ki", predictors, noises[part]) ** 2
        terms = np.mean(_time_average(noise_powers) / _time_average(powers), axis=0)
    return db(STEP / (2 - STEP) * np.cumsum(terms))


@numba.njit(fastmath=True)
def _nlms_in_turn(residuals, error):
    """`residuals[k, i]` is uᵢ(k) at unit length. Each order runs through all the samples before the next."""
    for i in range(residuals.shape[1]):
        for k in range(len(residuals)):
            along = 0.0
            for tap in range(len(error)):
                along += residuals[k, i, tap] * error[tap]
            for tap in range(len(error)):
                error[tap] -= STEP * along * residuals[k, i, tap]
    return np.sum(error**2)


def _unit_residuals(name, x, order):
    """From sample `2 * TAPS` on, as in the simulation."""
    if name in VOICES:
        # Orthogonalising the input vectors from the oldest on gives the residuals of orders 0 to p − 1.
        vectors = np.linalg.qr(_input_matrices(x[TAPS - order + 2 :], order).swapaxes(1, 2))[0].swapaxes(1, 2)
    else:
        residuals = _fixed_residuals(x, order)
        vectors = np.stack([sliding_window_view(u[TAPS + 1 :], TAPS)[:, ::-1] for u in residuals], axis=1)
    return np.ascontiguousarray(vectors / np.linalg.norm(vectors, axis=2, keepdims=True))


def equation_37(name, order, trials=20, passage_s=0, longest=20_000):
    """Figures 6 and 9b, down to −30 dB: the samples, then in dB the simulation and equation 37."""
    samples = np.linspace(0, longest, 21, dtype=int)[1:]
    simulated, in_turn = np.zeros((2, len(samples)))
    for seed in range(passage_s, passage_s + trials):
        x = source(name, 2 * TAPS + longest + 1, seed)
        simulated += simulate(x, order, seed)[samples] / trials
        residuals = _unit_residuals(name, x, order)
        in_turn += [_nlms_in_turn(residuals[:count], random_path(seed)) / trials for count in samples]
    shown = simulated > LOWEST_ERROR
    return samples[shown], db(simulated[shown]), db(in_turn[shown])


def compose(nlms_curves_db, samples):
    """Equation 38: J_AP,p(k) = J_p−1(J_p−1⁻¹(J_AP,p−1(k)) + k), where Jᵢ is NLMS's curve on the residual uᵢ.

    Past its end a curve goes on at the slope of its last quarter.
    """
    composed_db = np.zeros(len(samples))
    for curve_db in nlms_curves_db:
        quarter, far = len(curve_db) // 4, 1e9
        slope_db = (curve_db[-1] - curve_db[-1 - quarter]) / quarter
        times = np.r_[np.arange(len(curve_db)), len(curve_db) - 1 + far]
        levels_db = np.r_[curve_db, curve_db[-1] + slope_db * far]
        reached_at = np.interp(-composed_db, -levels_db, times)
        composed_db = np.interp(reached_at + samples, times, levels_db)
    return composed_db


def equation_38(name, order, trials=20, longest=20_000):
    """Figure 7, down to −30 dB: the samples, then in dB the simulation and equation 38."""
    simulated, nlms = np.zeros(longest), np.zeros((order, longest))
    for seed in range(trials):
        x = source(name, 2 * TAPS + longest, seed)
        simulated += simulate(x, order, seed) / trials
        nlms += [simulate(residual, 1, seed) / trials for residual in _fixed_residuals(x, order)]
    samples = np.flatnonzero(simulated > LOWEST_ERROR)
    # Below this the simulation's own rounding would flatten a curve.
    curves_db = [db(curve[curve > 1e-10]) for curve in nlms]
    return samples, db(simulated[samples]), compose(curves_db, samples)
