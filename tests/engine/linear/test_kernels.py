"""Each filter's kernel against its textbook form in NumPy."""

import numba
import numpy as np
import pytest
from scipy import signal

from echocanceller import load_config
from echocanceller.config.settings import AffineProjectionSettings, FastHinfSettings, NlmsSettings
from echocanceller.engine.dsp import framing
from echocanceller.engine.linear import (
    adaptation,
    affine_projection,
    fast_hinf,
    nlms,
    riccati,
    subband_nlms,
)
from echocanceller.jit.kernel import spectra, zeros
from echocanceller.jit.lanes import LANES, load, splat

TAPS, HOP, SAMPLES = 48, 20, 600


@numba.njit
def nlms_hop(state, weights, reference, mic, step_fraction, echo):
    nlms.cancel(state, weights, reference, 1.0, mic, step_fraction, echo)


@numba.njit
def projection_hop(state, weights, reference, mic, step_fraction, echo):
    affine_projection.cancel(state, weights, reference, 1.0, mic, step_fraction, echo)


@numba.njit
def hinf_restart(state):
    fast_hinf.restart(state, 1.0, 0.0)


@numba.njit
def hinf_hop(state, weights, reference, mic, step_fraction, echo):
    fast_hinf.cancel(state, weights, reference, 1.0, mic, step_fraction, echo)


@pytest.fixture
def system():
    """Coloured noise through a known path: the reference, its vectors, the microphone."""
    random = np.random.default_rng(0)
    x = signal.lfilter([0.6], [1, -0.8], random.standard_normal(SAMPLES)).astype(np.float32)
    vectors = np.lib.stride_tricks.sliding_window_view(np.pad(x, (TAPS - 1, 0)), TAPS)[:, ::-1].astype(float)
    mic = vectors @ (random.standard_normal(TAPS) * 0.9 ** np.arange(TAPS)) + 0.01 * random.normal(
        size=SAMPLES
    )
    return x, vectors, mic.astype(np.float32)


def estimates(hop_kernel, state, x, mic, step_fraction=1.0):
    weights, echo = zeros(TAPS), zeros(SAMPLES)
    newest_first = np.pad(x[::-1], (0, 3 * TAPS))
    for start in range(0, SAMPLES, HOP):
        hop = slice(start, start + HOP)
        hop_kernel(state, weights, newest_first[SAMPLES - hop.stop :], mic[hop], step_fraction, echo[hop])
    return echo, weights


@pytest.mark.parametrize("limit", [0, 0.5, 0.99])
def test_nlms(system, limit):
    x, vectors, mic = system
    w, expected, error = np.zeros(TAPS), [], 0
    for n, (u, y) in enumerate(zip(vectors, mic, strict=True)):
        if n % HOP == 0:
            newest = vectors[n + HOP - 1]
            a = np.clip(newest @ vectors[n + HOP - 2] / (newest @ newest), 0, limit)
        if n:
            u, y = u - a * vectors[n - 1], y - a * mic[n - 1]
        error = y - w @ u + a * error
        expected.append(mic[n] - error)
        w += 0.5 * 0.7 * (y - w @ u) * u / (u @ u + nlms.REGULARIZATION * TAPS)
    state = nlms.create(NlmsSettings(step=0.7, pre_emphasis=limit), TAPS, HOP)
    assert estimates(nlms_hop, state, x, mic, 0.5)[0] == pytest.approx(expected, abs=1e-4)


@numba.njit
def add_pending(state, reference, target):
    affine_projection.add_pending(state, reference, 1.0, target)


@pytest.mark.parametrize("order", [1, 2, 8, 32])
def test_affine_projection(system, order):
    x, vectors, mic = system
    w, expected = np.zeros(TAPS), []
    for n in range(SAMPLES):
        expected.append(w @ vectors[n])
        u, y = vectors[max(n + 1 - order, 0) : n + 1], mic[max(n + 1 - order, 0) : n + 1]
        w += 0.6 * u.T @ np.linalg.solve(u @ u.T + 0.02 * TAPS * np.eye(len(u)), y - u @ w)
    state = affine_projection.create(AffineProjectionSettings(order=order, step=0.6, regularization=0.02))
    echo, weights = estimates(projection_hop, state, x, mic)
    assert echo == pytest.approx(expected, abs=1e-4)
    add_pending(state, x[::-1].copy(), weights)
    assert weights == pytest.approx(w, abs=1e-4)


@pytest.mark.parametrize("gamma", [15, 30, 1000])
def test_fast_hinf_equals_the_papers_riccati_form(system, gamma):
    x, vectors, mic = system
    rho, start_energy = 1 - gamma**-2, fast_hinf.INITIAL_ENERGY_FRACTION * TAPS
    w, sigma, expected = np.zeros(TAPS), np.diag(rho ** np.arange(-1.0, TAPS - 1) / start_energy), []
    for u, y in zip(vectors, mic, strict=True):
        expected.append(w @ u)
        w += sigma @ u / (u @ sigma @ u + rho) * (y - w @ u)
        c = np.stack([u, u])
        r_e = np.diag([rho, -rho * gamma**2]) + c @ sigma @ c.T
        sigma = (sigma - sigma @ c.T @ np.linalg.solve(r_e, c @ sigma)) / rho

    state = fast_hinf.create(FastHinfSettings(gamma=gamma), TAPS, HOP)._replace(dither_fraction=0.0)
    hinf_restart(state)
    assert estimates(hinf_hop, state, x, mic)[0] == pytest.approx(expected, abs=1e-4)
    assert state.now["failures"] == 0


def complex_noise(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)


@numba.njit
def riccati_frame(state, planar, mic, profile, tracking, floor):
    riccati.observe(state, 0, planar, load(mic, 0))
    riccati.adapt(state, 0, planar, profile, 100.0, splat(tracking), splat(floor))


@pytest.mark.parametrize("gamma", [None, 30, 5, 3])
def test_subband_hinf_equals_the_papers_equations(gamma):
    """Equations 13 to 15 with their 2 × 2 matrix, for signals divided by the noise's amplitude."""
    random, taps, tracking, floor = np.random.default_rng(1), 6, 3e-3, 1e-4
    path, profile = complex_noise(random, taps, LANES), np.linspace(1, 0.2, taps, dtype=np.float32)
    state, bound = riccati.create([taps], taps, 1, gamma), (gamma or 1e5) ** 2
    w, p, s = np.zeros((LANES, taps), complex), np.zeros((LANES, taps, taps), complex), np.zeros(LANES)
    rho = 1 - 1 / bound
    for _ in range(80):
        x = complex_noise(random, taps, LANES)
        y = (path * x).sum(axis=0) + 0.1 * complex_noise(random, LANES)
        riccati_frame(state, np.hstack([x.real, x.imag]), y, profile, tracking, floor)
        for band, u in enumerate(x.T):
            e = y[band] - w[band] @ u
            s[band] = 0.6 * s[band] + 0.4 * abs(e) ** 2
            p[band] += np.diag(tracking * abs(w[band]) ** 2 + floor * 100 * profile)
            assert state.error[band] == pytest.approx(e, abs=3e-3)
            assert state.residual_power[band] == pytest.approx((u @ p[band] @ u.conj()).real, rel=5e-3)
            h, scaled_error = u / np.sqrt(2 * s[band]), e / np.sqrt(2 * s[band])
            w[band] += p[band] @ h.conj() / (h @ p[band] @ h.conj() + rho) * scaled_error
            c = np.stack([h, h])
            r_e = np.diag([rho, -rho * bound]) + c @ p[band] @ c.conj().T
            p[band] = (p[band] - p[band] @ c.conj().T @ np.linalg.solve(r_e, c @ p[band])) / rho
            p[band] = (p[band] + p[band].conj().T) / 2
    assert riccati.as_spectra(state.weights) == pytest.approx(w.T, abs=2e-3)


def test_past_its_head_the_covariance_is_diagonal():
    """A Kalman filter in NumPy whose P is masked after each update."""
    random, taps, head = np.random.default_rng(1), 20, riccati.HEAD_TAPS
    path, profile = complex_noise(random, taps, LANES), np.ones(taps, np.float32)
    state, mask = riccati.create([taps], taps, 1, None), np.eye(taps)
    state.variance[:], mask[:head, :head] = 1, 1
    w, p, s = np.zeros(taps, complex), np.eye(taps, dtype=complex), 0
    for _ in range(80):
        x = complex_noise(random, taps, LANES)
        y = (path * x).sum(axis=0) + 0.1 * complex_noise(random, LANES)
        riccati_frame(state, np.hstack([x.real, x.imag]), y, profile, 0.0, 0.0)
        e, g = y[0] - w @ x[:, 0], p @ x[:, 0].conj()
        s = 0.6 * s + 0.4 * abs(e) ** 2
        innovation_variance = (x[:, 0] @ g).real + 2 * s
        w += g * e / innovation_variance
        p = (p - np.outer(g, g.conj()) / innovation_variance) * mask
    assert riccati.as_spectra(state.weights)[:, 0] == pytest.approx(w, abs=2e-3)


@numba.njit
def set_stride(state, stride):
    riccati.set_stride(state, 0, stride)


def test_a_side_that_is_left_out_loses_only_its_covariance_with_other_rows():
    """A Kalman filter in NumPy whose side rows are masked for a while."""
    random, rows = np.random.default_rng(1), 2 * riccati.HEAD_TAPS
    path, profile = complex_noise(random, rows, LANES), np.ones(rows, np.float32)
    state, is_mid = riccati.create([rows // 2], rows // 2, 2, None), np.arange(rows) % 2 == 0
    state.variance[:] = 1
    w, p, s = np.zeros(rows, complex), np.eye(rows, dtype=complex), 0
    for stride in np.repeat([1, 2, 1, 2, 1], 9):
        x = complex_noise(random, rows, LANES)
        if stride > state.strides[0]:
            # The side's variances also miss the update that was still waiting.
            p = np.where(np.outer(is_mid, is_mid), p, np.diag(state.variance[0, :, 0]))
        x[~is_mid] *= stride == 1
        y = (path * x).sum(axis=0) + 0.1 * complex_noise(random, LANES)
        set_stride(state, stride)
        riccati_frame(state, np.hstack([x.real, x.imag]), y, profile, 0.0, 0.0)
        e, g = y[0] - w @ x[:, 0], p @ x[:, 0].conj()
        s = 0.6 * s + 0.4 * abs(e) ** 2
        innovation_variance = (x[:, 0] @ g).real + 2 * s
        w += g * e / innovation_variance
        p = p - np.outer(g, g.conj()) / innovation_variance
    assert riccati.as_spectra(state.weights)[:, 0] == pytest.approx(w, abs=2e-3)


@pytest.mark.parametrize("excitation", ["faint", "tone"])
def test_subband_hinf_does_not_wind_up_without_excitation(excitation):
    """Unguarded, P would grow by (4/3)^3000 in every direction that the reference does not reach."""
    random, taps = np.random.default_rng(3), 6
    path, profile = complex_noise(random, taps, LANES), np.ones(taps, np.float32)
    state = riccati.create([taps], taps, 1, 2.0)

    def run(x):
        y = (path * x).sum(axis=0) + 0.01 * complex_noise(random, LANES)
        riccati_frame(state, np.hstack([x.real, x.imag]), y, profile, 1e-6, 3e-6)  # The least process noise.

    for _ in range(150):
        run(complex_noise(random, taps, LANES))
    for frame in range(3000):
        tone = np.exp(0.7j * (frame - np.arange(taps)))[:, None] * np.ones(LANES)
        run(tone.astype(np.complex64) if excitation == "tone" else 1e-6 * complex_noise(random, taps, LANES))
    assert state.variance.max() < 1e3
    for _ in range(60):
        run(complex_noise(random, taps, LANES))
    assert riccati.as_spectra(state.weights) == pytest.approx(path, abs=0.1)


def test_subband_nlms():
    random, taps, bins = np.random.default_rng(2), 5, framing.CORE_BINS
    off = adaptation.create(load_config(None, {"double_talk.control": "off"}).double_talk)
    state, echo, w = subband_nlms.create(0.4, taps), spectra(bins), np.zeros((taps, bins), complex)
    frame = numba.njit(lambda state, x, y, off, echo: subband_nlms.cancel(state, x, 1.0, y, off, y, echo))
    for _ in range(30):
        x, y = complex_noise(random, taps, bins), complex_noise(random, bins)
        frame(state, x, y, off, echo)
        expected = (w * x).sum(axis=0)
        assert echo == pytest.approx(expected, abs=1e-4)
        w += 0.4 * (y - expected) * x.conj() / (abs(x) ** 2).sum(axis=0)
