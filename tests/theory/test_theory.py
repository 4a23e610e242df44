import numpy as np
import pytest

from benchmarks.papers import ono, predictions, tanaka, tanaka_equations
from echocanceller.theory.equivalent_model import optimum


@pytest.mark.parametrize("name", tanaka.INPUTS)
@pytest.mark.parametrize("order", [3, 32])
def test_the_steady_error_is_within_3_db_of_affine_projection(name, order):
    simulated, model = tanaka.steady_errors(name, order, samples=10_000, longest=10_000)
    assert model == pytest.approx(simulated, abs=3)


@pytest.mark.parametrize(("name", "order"), [("white", 1), ("2nd order", 2), ("4th order", 4), ("white", 32)])
def test_the_learning_curve_is_within_3_db_of_affine_projection(name, order):
    # The curves end at −30 dB, which order 32 reaches within 4000 samples.
    _, simulated, model = tanaka.learning_curves(name, order, 8, longest=20_000 if order < 32 else 5000)
    assert simulated[-1] < -5
    assert model == pytest.approx(simulated, abs=3)


@pytest.mark.parametrize("name", tanaka.VOICES)
@pytest.mark.parametrize(("order", "worst_db", "longest"), [(3, 1.5, 10_000), (32, 4.5, 5000)])
@pytest.mark.slow
def test_the_learning_curve_over_several_passages_of_speech(name, order, worst_db, longest):
    """The passages miss by 0.3 to 1.1 dB at order 3. At order 32 it is 2.4 to 3.7, past the aim of 3 dB."""
    misses_db = []
    for passage_s in tanaka.PASSAGES_S:
        _, simulated, model = tanaka.learning_curves(
            name, order, trials=8, passage_s=passage_s, longest=longest
        )
        assert simulated[-1] < -3
        misses_db.append(np.abs(model - simulated).max())
    assert max(misses_db) < worst_db, misses_db


@pytest.mark.parametrize("name", tanaka.VOICES)
def test_the_steady_error_over_several_passages_of_speech(name):
    """`predict`'s model is 1.2 to 2.6 dB too low, and equation 48 is 0.9 to 2.5 dB too high."""
    misses_db = []
    for passage_s in tanaka.PASSAGES_S:
        simulated, model = tanaka.steady_errors(name, 8, passage_s, longest=40_000)
        misses_db.append(np.array([model, tanaka_equations.equation_48(name, 8, passage_s)[-1]]) - simulated)
    assert np.abs(misses_db).max() < 3


def test_equation_48_for_a_known_predictor():
    # The input is x(n) = 0.98 x(n−1) − 0.9 x(n−2) + noise. By Yule and Walker, f₁ = [1, −ρ] leaves 1 − ρ² of
    # its power, and f₂ leaves 1 − 0.9² of that.
    rho = 0.98 / 1.9
    terms = [1, (1 + rho**2) / (1 - rho**2), (1 + 0.98**2 + 0.9**2) / ((1 - rho**2) * (1 - 0.9**2))]
    expected_db = 10 * np.log10(tanaka.NOISE_SHARE / 31 * np.cumsum(terms))
    assert tanaka_equations.equation_48("2nd order", 3) == pytest.approx(expected_db, abs=0.2)


@pytest.mark.parametrize(
    ("name", "passage_s"),
    [(name, 0) for name in tanaka.INPUTS]
    + [(name, start_s) for name in tanaka.VOICES for start_s in (0, 40)],
)
def test_equation_37_follows_affine_projection(name, passage_s):
    _, simulated, in_turn = tanaka_equations.equation_37(name, tanaka.paper_order(name), 2, passage_s, 8000)
    assert simulated[-1] < -4
    assert in_turn == pytest.approx(simulated, abs=1.5)


@pytest.mark.parametrize("name", tanaka.INPUTS)
def test_equation_38_holds_except_for_the_4th_order_noise_as_in_figure_7(name):
    _, simulated, composed = tanaka_equations.equation_38(name, tanaka.paper_order(name))
    assert (np.abs(composed - simulated).max() < 3) == (name != "4th order")


def test_equation_38_adds_the_slopes_of_exponential_curves():
    samples = np.arange(100)
    composed_db = tanaka_equations.compose([-0.1 * samples, -0.25 * samples], samples)
    assert composed_db == pytest.approx(-0.35 * samples)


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
