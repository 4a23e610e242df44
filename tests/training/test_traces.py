"""The hand-written gradient of the bands' running averages."""

import numpy as np
import pytest
from scipy.special import expit

from training import traces


def averages(gates, first):
    logits, value = np.split(gates, 2)
    out = np.empty_like(value)
    traces.forward(expit(logits), value, first, out)
    return out


def test_a_steady_gate_gives_an_exponential_average():
    gates = np.stack([np.full((6, 1), np.log(3)), np.ones((6, 1))])
    assert averages(gates, np.zeros((1, 1))).ravel() == pytest.approx(1 - 0.75 ** np.arange(1, 7))


def test_the_gradient_matches_finite_differences():
    random = np.random.default_rng(0)
    gates, first, of_out = (random.normal(size=shape) for shape in ((4, 7, 3), (2, 3), (2, 7, 3)))
    of_gates = np.empty_like(gates)
    traces.backward(expit(gates[:2]), gates[2:], averages(gates, first), of_out, of_gates)
    for step in 1e-6 * np.eye(gates.size).reshape(-1, *gates.shape):
        change = np.sum(of_out * (averages(gates + step, first) - averages(gates - step, first))) / 2
        assert change == pytest.approx(np.sum(of_gates * step), rel=1e-5, abs=1e-12)
