import numpy as np
import pytest

from benchmarks.papers import nishiyama


@pytest.fixture(autouse=True)
def uncompiled(monkeypatch):
    """A few hundred steps take less time than compiling them would."""
    for name in ("fast", "riccati"):
        monkeypatch.setattr(nishiyama, name, getattr(nishiyama, name).py_func)


@pytest.mark.parametrize("gamma", [2.0, 1e5])
def test_the_fast_form_equals_the_riccati_form(gamma):
    from_riccati, from_path = nishiyama.fast_against_riccati(gamma)
    assert from_riccati < 1e-8
    assert from_path < 0.005


def test_it_becomes_the_kalman_filter_as_gamma_grows():
    distances = [nishiyama.distance_from_kalman(gamma) for gamma in (10.0, 100.0, 1000.0)]
    assert np.diff(np.log10(distances)) == pytest.approx([-2, -2], abs=0.2)
    assert nishiyama.distance_from_kalman(np.inf) < 1e-12


def test_only_the_h_infinity_filter_follows_a_changed_path():
    curves = nishiyama.tracking(trials=3, steps=180)
    for name, curve in curves.items():
        assert np.median(curve[-20:]) < -10 if "H∞" in name else np.median(curve[-20:]) > -5, name
