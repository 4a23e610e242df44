"""Tanaka and Kaneda's experiments: affine projection itself, and beside it the model that `predict` uses.

`tanaka_equations` has the paper's own approximations.
"""

from functools import cache

import numba
import numpy as np
from scipy.signal import lfilter

from echocanceller.simulation.speech import load_speech
from echocanceller.theory.composite_nlms import learning, local_spectra, mean_power

TAPS, STEP = 128, 1 / 16
HOP = TAPS // 2
NOISE_SHARE, LOADING_SHARE = 1e-3, 0.01
LOWEST_ERROR = 1e-3
INPUTS = {
    "white": [1],
    "2nd order": [1, -0.98, 0.9],
    "4th order": [1, -1, 0.620097, -0.429807, 0.627265],
    "8th order": [1, -0.8, 0.7, -0.6, 0.5, -0.4, 0.3, -0.2, 0.1],
}
# The paper's speaker is a man.
VOICES = {"man's voice": "near", "woman's voice": "far"}
# Where the passages of a voice begin. A passage's trials start a second apart.
PASSAGES_S = (0, 20, 40, 60)


@numba.njit(fastmath=True)
def _dot(a, b):
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@numba.njit(fastmath=True)
def affine_projection(x, desired, path, weights, step, order, delta):
    """The paper's equation 17, on signals that run newest first. Returns |w − path|² before each sample."""
    taps = len(path)
    gram, system = np.zeros((order, order)), np.zeros((order, order + 1))
    distances, gains = np.zeros(len(x) - taps - order), np.zeros(order)
    for n in range(-order, len(distances)):
        at = len(distances) - 1 - n
        for i in range(min(order - 1, n + order), -1, -1):
            for j in range(order - 1, 0 if i else order, -1):
                gram[i, j] = gram[i - 1, j - 1]
            gram[i, 0] = _dot(x[at : at + taps], x[at + i :])
        for j in range(order):
            gram[0, j] = gram[j, 0]
        if n < 0:
            continue
        distances[n] = _dot(weights, weights) - 2 * _dot(weights, path) + _dot(path, path)
        for i in range(order):
            for j in range(order):
                system[i, j] = gram[i, j] + delta * (i == j)
            system[i, order] = desired[at + i] - _dot(weights, x[at + i :])
        # Gaussian elimination by hand, since numba takes many seconds to compile LAPACK's solver. The matrix
        # is symmetric, so only its upper half is kept.
        for i in range(order):
            for row in range(i + 1, order):
                factor, pivots, reduced = system[i, row] / system[i, i], system[i, row:], system[row, row:]
                for j in range(len(reduced)):
                    reduced[j] -= factor * pivots[j]
        for i in range(order - 1, -1, -1):
            gains[i] = (system[i, order] - _dot(gains[i + 1 :], system[i, i + 1 :])) / system[i, i]
            gain, vector = step * gains[i], x[at + i :]
            for tap in range(taps):
                weights[tap] += gain * vector[tap]
    return distances


@cache
def _voice(name):
    return load_speech(VOICES[name], 8000)


def source(name, length, seed):
    """One of the paper's inputs at unit power. Its speech at 8 kHz is a bundled voice, over faint noise.

    For a voice the seed also picks the passage, which begins `seed` + 1 seconds in.
    """
    random = np.random.default_rng(seed)
    if name in VOICES:
        speech = np.resize(np.roll(_voice(name), -8000 * (seed + 1)), length)
        return speech / speech.std() + 0.01 * random.standard_normal(length)
    signal = lfilter([1], INPUTS[name], random.standard_normal(length + 50_000))
    return signal[-length:] / signal.std()


def random_path(seed):
    path = np.random.default_rng(1000 + seed).standard_normal(TAPS)
    return path / np.linalg.norm(path)


def simulate(x, order, seed, noise_power=0.0, loading=0.0, from_truth=False):
    """|w − path|² from sample `2 * TAPS` on, where the models start too."""
    random, path = np.random.default_rng(2000 + seed), random_path(seed)
    desired = lfilter(path, 1, x) + np.sqrt(noise_power) * random.standard_normal(len(x))
    x, desired = (signal[TAPS - order :][::-1].copy() for signal in (x, desired))
    return affine_projection(x, desired, path, path * from_truth, STEP, order, loading * TAPS)


def db(power):
    return 10 * np.log10(power)


def learning_curves(name, order, trials=20, passage_s=0, longest=20_000):
    """Down to −30 dB: the samples, then in dB the simulation and our model."""
    seeds = range(passage_s, passage_s + trials)
    inputs = {seed: source(name, 2 * TAPS + longest // HOP * HOP, seed) for seed in seeds}
    simulated = np.mean([simulate(x, order, seed) for seed, x in inputs.items()], axis=0)[::HOP]
    count = np.count_nonzero(simulated > LOWEST_ERROR)
    model = np.zeros(count)
    for seed, x in inputs.items():
        # Like `predict`, the model knows the path's magnitude response.
        error = np.abs(np.fft.rfft(random_path(seed), 2 * TAPS)) ** 2
        for block, spectrum in zip(range(count), local_spectra(x, TAPS, HOP, order), strict=False):
            model[block] += mean_power(error) / trials
            error = learning(spectrum, TAPS, STEP, order).advance(error, 0, HOP)
    return HOP * np.arange(count), db(simulated[:count]), db(model)


def paper_order(name):
    """The order of figures 6, 7 and 9b."""
    return 2 if name in ("white", "2nd order") else 3


def loading_for(name):
    """The paper's δ for the steady error, over `TAPS`."""
    return 3 * LOADING_SHARE if name in VOICES else LOADING_SHARE


def steady_errors(name, order, passage_s=0, samples=40_000, longest=1_000_000):
    """Figures 8 and 9c, in dB: the simulation and our model."""
    x, loading = source(name, samples, passage_s), loading_for(name)
    models = [
        learning(spectrum, TAPS, STEP, order, loading) for spectrum in local_spectra(x, TAPS, HOP, order)
    ]
    ours = sum(model.rate * model.noise_gain for model in models) / sum(model.rate for model in models)
    # Settling from the true path takes as long as the slowest frequency needs, which for NLMS is very long.
    settling = min(int(2 / np.mean([model.rate for model in models], axis=0).min()), longest)
    # A voice's steady error swings by several dB, so it is measured over the samples that were modelled.
    lead = source(name, settling, passage_s + 1)
    simulated = simulate(np.r_[lead, x], order, 0, NOISE_SHARE, loading, from_truth=True)[-len(x) :]
    return db([simulated.mean(), mean_power(ours) * NOISE_SHARE])
