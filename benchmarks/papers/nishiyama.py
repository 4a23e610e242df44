"""Nishiyama's experiments, with the recursions as the patent prints them: two columns, and no stabilising."""

import time

import numba
import numpy as np
from scipy.signal import lfilter

from echocanceller import EchoCanceller, load_config
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

# Figure 7.
PATH = np.array([
    0, 8, -12, 64, 13, -52, -7, 39, 11, 0, -2, -9, -16, -13, -1, 4, 15, 13, 7, 0, -1, -2, -1, 0
]) / 1000  # fmt: skip
START_VARIANCE, NOISE_LEVEL = 20.0, 1e-3
CHANGE_AT = 100
# Figures 13 and 9: seconds, by the number of taps.
FAST_SECONDS = {48: 8.82, 96: 14.9, 192: 27.3, 384: 51.7}
RICCATI_SECONDS = {48: 2.77, 96: 8.56, 192: 32.5, 384: 126.6}
# The length at which the canceller's own form is tried for stability, and on what.
CANCELLER_TAPS = 2048
INPUTS = {"A woman's voice": "far", "A man's voice": "near", "White noise": None}


@numba.njit
def riccati(rows, heard, gamma):
    """Equations 12 to 15. Each filter takes a row H for each step, and returns its weights after each."""
    rho, taps = 1 - gamma**-2.0, rows.shape[1]
    covariance, weights, history = START_VARIANCE * np.eye(taps), np.zeros(taps), np.zeros(rows.shape)
    for k in range(len(rows)):
        column = covariance @ rows[k]
        power = rows[k] @ column
        weights += column * (heard[k] - rows[k] @ weights) / (power + rho)
        # [1 1] R_e⁻¹ [1 1]ᵀ
        shrink = np.linalg.inv(np.array([[power + rho, power], [power, power - rho * gamma**2]])).sum()
        for i in range(taps):
            for j in range(taps):
                covariance[i, j] = (covariance[i, j] - shrink * (column[i] * column[j])) / rho
        history[k] = weights
    return history


@numba.njit
def fast(rows, heard, gamma):
    """Steps 0 to 7. An infinite `gamma` leaves the second column unused: that is the fast Kalman filter."""
    taps, signs = rows.shape[1], np.array([1.0, -1 / gamma**2])
    rho, gain, extended = signs.sum(), np.zeros((2, taps)), np.zeros((2, taps + 1))
    forward, backward, weights, last = np.zeros(taps), np.zeros(taps), np.zeros(taps), np.zeros(taps)
    energy, history = rho / START_VARIANCE, np.zeros(rows.shape)
    for k in range(len(rows)):
        row = rows[k]
        before = row[0] + last @ forward
        forward -= before * (signs @ gain)
        after = row[0] + last @ forward
        energy = rho * energy + after * rho * before
        for column in range(2):
            extended[column, 0] = after / energy
            extended[column, 1:] = gain[column] + forward * (after / energy)
        eta, weighted = last[-1] + row @ backward, signs @ extended
        backward = (backward - weighted[:-1] * eta) / (1 - weighted[-1] * eta)
        for column in range(2):
            gain[column] = extended[column, :-1] - backward * extended[column, -1]
        scaled = rho * gain[0]
        weights += scaled * ((heard[k] - row @ weights) / (rho + row @ scaled / gamma**2))
        history[k], last = weights, row.copy()
    return history


def lms(rows, heard, step):
    weights, history = np.zeros(rows.shape[1]), []
    for row, sample in zip(rows, heard, strict=True):
        weights = weights + step * row * (sample - row @ weights)
        history.append(weights)
    return np.array(history)


def kalman(rows, heard):
    """What any Kalman filter must end at with no system noise: regularised least squares."""
    return np.linalg.solve(rows.T @ rows + np.eye(rows.shape[1]) / START_VARIANCE, rows.T @ heard)


def scene(taps, steps, seed=0, change_at=None):
    """The rows, what is heard, and the true path at each step. The change delays the path by 24 taps."""
    random = np.random.default_rng(seed)
    sent = lfilter([0.2], [1, -0.7, -0.1], random.standard_normal(steps))
    rows = np.lib.stride_tricks.sliding_window_view(np.pad(sent, (taps - 1, 0)), taps)[:, ::-1].copy()
    paths = np.tile(np.pad(PATH, (0, taps - len(PATH))), (steps, 1))
    if change_at is not None:
        paths[change_at:] = np.roll(paths[0], len(PATH))
    return rows, np.sum(rows * paths, axis=1) + NOISE_LEVEL * random.standard_normal(steps), paths


def fast_against_riccati(gamma, steps=100):
    """Figure 8: the largest difference between the two forms' taps, and of the fast form's from the path."""
    rows, heard, _ = scene(len(PATH), steps)
    found = fast(rows, heard, gamma)[-1]
    return np.abs(found - riccati(rows, heard, gamma)[-1]).max(), np.abs(found - PATH).max()


def distance_from_kalman(gamma):
    rows, heard, _ = scene(len(PATH), 100)
    return np.abs(fast(rows, heard, gamma)[-1] - kalman(rows, heard)).max()


def tracking(trials=20, steps=300):
    """Figures 10 and 11: for each filter, the median over the trials of |w − path|² / |path|² in dB."""
    curves = {}
    for seed in range(trials):
        rows, heard, paths = scene(48, steps, seed, CHANGE_AT)
        for name, history in {
            "fast H∞, γ = 2": fast(rows, heard, 2.0),
            "Riccati H∞, γ = 2": riccati(rows, heard, 2.0),
            "fast Kalman": fast(rows, heard, np.inf),
            "LMS, μ = 0.5": lms(rows, heard, 0.5),
            "LMS, μ = 0.15": lms(rows, heard, 0.15),
        }.items():
            errors = np.nan_to_num(np.sum((history - paths) ** 2, axis=1), nan=np.inf) / (PATH @ PATH)
            curves.setdefault(name, []).append(10 * np.log10(errors))
    return {name: np.median(each, axis=0) for name, each in curves.items()}


def _least_seconds(function, *arguments):
    times = []
    for _ in range(7):
        start = time.process_time()
        function(*arguments)
        times.append(time.process_time() - start)
    return min(times)


def microseconds_a_step(form, taps):
    rows, heard, _ = scene(taps, 300)
    return _least_seconds(form, rows, heard, 100.0) / 300 * 1e6


def canceller_microseconds_a_sample(tail_ms):
    """The whole canceller with its own, stabilised form, at 16 kHz."""
    reference = np.random.default_rng(0).normal(0, 0.05, 16000).astype(np.float32)
    settings = {"filter.tail_ms": tail_ms, "delay.fixed_ms": 0}
    canceller = EchoCanceller(16000, load_config("fast-hinf", settings))
    return _least_seconds(canceller.process, reference / 2, reference) / len(reference) * 1e6


def stability(gamma, name, seconds=16, rate=16000):
    """How often the canceller's own form restarts in a simulated room, and its ERLE in the second half."""
    random = np.random.default_rng(0)
    reference = (
        load_speech(INPUTS[name], rate, seconds) if INPUTS[name] else random.normal(0, 0.05, seconds * rate)
    )
    mic = convolve(reference, room_response(rate)) + random.normal(0, 10 ** (-70 / 20), len(reference))
    tail_ms = 1000 * CANCELLER_TAPS / rate
    settings = {"filter.fast_hinf.gamma": gamma, "filter.tail_ms": tail_ms, "suppressor.enabled": False}
    canceller = EchoCanceller(rate, load_config("fast-hinf", settings))
    out, late = canceller.process(mic, reference), slice(len(mic) // 2, None)
    return canceller.stats.recoveries, float(10 * np.log10(mic[late].var() / out[late].var()))
