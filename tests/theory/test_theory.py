import numpy as np
import pytest

from benchmarks.papers import ono, predictions, tanaka
from echocanceller.theory.composite_nlms import learning
from echocanceller.theory.equivalent_model import optimum


@pytest.mark.parametrize("name", tanaka.INPUTS)
@pytest.mark.parametrize("order", [3, 32])
def test_the_steady_error_is_within_3_db_of_affine_projection(name, order):
    simulated, model, _ = tanaka.steady_errors(name, order, settled=5000, longest=10_000)
    assert model == pytest.approx(simulated, abs=3)


@pytest.mark.parametrize(("name", "order"), [("white", 1), ("2nd order", 2), ("4th order", 4), ("white", 32)])
def test_the_learning_curve_is_within_3_db_of_affine_projection(name, order):
    _, simulated, model, _ = tanaka.learning_curves(name, order, trials=8)
    assert simulated[-1] < -5
    assert model == pytest.approx(simulated, abs=3)


def test_the_learning_curve_holds_for_a_voice_at_order_32():
    _, simulated, model, _ = tanaka.learning_curves("man's voice", 32)
    assert simulated[-1] < -25
    assert model == pytest.approx(simulated, abs=3)


def test_independent_filters_give_equation_48():
    # For x(n) = 0.8 x(n−1) + noise, of unit power, every predictor but f₀ is [1, −0.8] and leaves 0.36.
    spectrum = 0.36 / np.abs(1 - 0.8 * np.exp(-1j * np.linspace(0, np.pi, 513))) ** 2
    model = learning(spectrum, 128, 0.25, 4, independent=True)
    assert model.noise_gain.mean() == pytest.approx(0.25 / 1.75 * (1 + 3 * 1.64 / 0.36), rel=1e-3)


def test_the_equivalent_model_agrees_with_the_four_band_bank():
    best, (bands, phases, filters) = ono.theory(), ono.simulation(200)

    def misses_db(curves, theory):
        return np.abs(10 * np.log10(curves[..., ono.SETTLED].mean(axis=-1) / theory))

    assert filters == pytest.approx(best.filters.real, abs=0.03)
    for found, theory in zip((bands, phases), ono.with_excess_error(best), strict=True):
        assert misses_db(found, theory).max() < 1
    # With nothing adapting there is no misadjustment, and the model is exact.
    bands, phases, _ = ono.simulation(200, frozen=best.filters.real)
    assert misses_db(bands, best.least_errors).max() < 0.3
    assert misses_db(phases, best.output_errors).max() < 0.3


def test_without_decimation_the_optimal_filter_is_the_path():
    path = np.array([0.5, -0.3, 0.2])
    best = optimum(np.array([[1, 0.5j]]), np.ones((1, 1)), 1, [4], path, np.linspace(2, 0, 9))
    assert best.filters[0] == pytest.approx([*path, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"filter.tail_ms": 64}, "filter's length"), ({"filter_bank.low_latency": True}, "filter bank")],
)
def test_the_canceller_comes_close_to_its_predicted_best(settings, cause):
    said, _, measured_db = predictions.predicted_and_measured("subband", settings, white=True, seconds=5)
    assert said["best_erle_db"] == pytest.approx(measured_db, abs=2)
    assert said["limited_by"] == cause


def test_the_canceller_follows_its_predicted_learning_curve():
    said, curve, _ = predictions.predicted_and_measured("nlms", {"filter.nlms.step": 0.1}, seconds=6)
    assert said["erle_by_second_db"][1:] == pytest.approx(curve[1:], abs=3)
