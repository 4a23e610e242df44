import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize
from scipy.signal import convolve2d

from benchmarks.papers import doi
from benchmarks.papers.prototype import bank_prototype
from echocanceller import InputError, design


@pytest.mark.parametrize("bound", [0.10, 0.13, 0.17])
def test_table_2_1(bound):
    squared, stopband, passband = doi.complex_low_pass(bound)
    assert squared == pytest.approx(doi.TABLE_2_1[bound], abs=0.02)
    assert stopband < bound * 1.001 and passband < 0.0925


@pytest.mark.parametrize(("table", "fixed_edge"), [(doi.TABLE_2_2, False), (doi.TABLE_2_3, True)])
def test_tables_2_2_and_2_3(table, fixed_edge):
    for bound, paper in table.items():
        squared, stopband, passband = doi.diamond(bound, fixed_edge)
        assert paper - 0.35 < squared < paper + 0.02
        assert stopband < bound * 1.001 and passband < 0.1191


def test_a_1d_design_is_the_optimum_that_a_general_solver_finds():
    frequencies = np.r_[np.linspace(0, 1, 40), np.linspace(1.5, np.pi, 60)]
    wanted, basis = 1.0 * (frequencies <= 1), np.cos(np.outer(frequencies, np.arange(-7, 8)))
    taps = design.peak_constrained_fir(15, frequencies, wanted, 0.07, linear_phase=True)
    free = design.peak_constrained_fir(15, frequencies, wanted, linear_phase=True)
    limits = LinearConstraint(basis, wanted - 0.07, wanted + 0.07)
    best = minimize(
        lambda h: np.sum((basis @ h - wanted) ** 2), np.zeros(15), constraints=limits, tol=1e-12
    ).x
    assert np.abs(basis @ free - wanted).max() > 0.08
    assert basis @ taps == pytest.approx(basis @ best, abs=1e-4)


def test_the_prototype_keeps_its_bound_and_leaks_less_than_a_hann_window():
    ours, hann = (
        np.abs(np.fft.rfft(w / w.sum(), 3840))[16:] for w in (bank_prototype(480, 2, -42), np.hanning(480))
    )
    assert 20 * np.log10(ours.max()) < -41.99
    assert ours @ ours < hann @ hann


@pytest.mark.parametrize(("kind", "order"), [("low-pass", (3, 3)), ("band-pass", 4)])
def test_tables_3_1_and_3_2(kind, order):
    points, magnitude, passband = doi.recursive_specification(kind)
    numerator, denominator = design.stable_recursive_filter(order, points, magnitude, (3, 3), passband)
    errors = doi.recursive_errors(numerator, denominator, points, magnitude, passband)
    assert np.square(errors) @ [2, 1, 1] < np.square(doi.TABLES_3[kind, order]) @ [2, 1, 1]
    # Huang's test: with either variable on the unit circle, every pole in the other lies inside it.
    for coefficients in (denominator, denominator.T):
        for row in np.fft.fft(coefficients, 64, axis=0):
            assert np.abs(np.roots(row)).max() < 1


@pytest.mark.parametrize("dimensions", [2, 3])
def test_tables_4_1_and_4_2(dimensions):
    squared, largest, lowest = doi.balanced(dimensions)
    paper = doi.TABLES_4[dimensions]
    assert (squared, largest) == pytest.approx(paper[:2], abs=0.01)
    assert lowest > 0 if paper[2] is None else lowest == pytest.approx(paper[2], abs=1e-4)


@pytest.mark.parametrize("shape", [(6,), (4, 5), (3, 4, 3), (3, 2, 3, 2), (2, 3, 2, 2, 3)])
def test_a_reduction_with_states_to_spare_is_exact(shape):
    taps = np.random.default_rng(0).standard_normal(shape)
    model = design.balanced_reduction(taps, [99] * len(shape))
    assert model.impulse_response(np.add(shape, 1).tolist()) == pytest.approx(np.pad(taps, (0, 1)), abs=1e-9)


def test_a_pure_delay_along_one_axis_needs_no_states_along_the_other():
    taps = np.array([[0, 0], [1, 0]])
    model = design.balanced_reduction(taps, (2, 2))
    assert model.orders == (1, 0)
    assert model.impulse_response((2, 2)) == pytest.approx(taps)


def test_chapter_5_starts_where_the_paper_does():
    start = design.FornasiniMarchesini.from_taps(doi.gaussian(2)[:3, :3])
    assert doi.percent(start.impulse_response((11, 11)), doi.gaussian(2)) == pytest.approx(98.67986, abs=1e-4)


@pytest.mark.parametrize("reduced", [False, True])
@pytest.mark.slow
def test_chapter_5_examples(reduced):
    assert doi.adaptive(reduced) == pytest.approx(doi.EXAMPLES_5[reduced], abs=0.03)


@pytest.mark.parametrize("reduced", [False, True])
def test_the_adaptive_filter_identifies_a_system_from_noise(reduced):
    taps, signal = np.array([[1, 0.5], [-0.4, 0.3]]), np.random.default_rng(0).standard_normal((30, 20))
    start = design.FornasiniMarchesini.from_taps(np.full((2, 2), 0.1))
    learned = design.adapt_state_space(
        start, signal, convolve2d(signal, taps)[:30, :20], 0.005, 300, reduced=reduced
    )
    assert learned.impulse_response((4, 4)) == pytest.approx(np.pad(taps, (0, 2)), abs=0.02)


START = design.FornasiniMarchesini.from_taps(np.ones((2, 2)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: design.peak_constrained_fir(3, [0, 0.1, 0.2, 0.3], [1, 0, 1, 0], 0.01), "allow more error"),
        (lambda: design.peak_constrained_fir((3, 3), [0, 1], [1, 0]), "frequencies has shape"),
        (lambda: design.peak_constrained_fir(2.5, [0], [1]), "whole numbers"),
        (lambda: design.stable_recursive_filter(2, [[0, 0]], [1], (1, 1), [False]), "passband"),
        (lambda: design.balanced_reduction([[1, np.nan], [0, 0]], (1, 1)), "NaN"),
        (lambda: design.balanced_reduction(np.ones((3, 3)), 2), "orders"),
        (lambda: design.adapt_state_space(START, np.ones((9, 9)), np.eye(9), 50), "diverged"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_canceller_imports_neither_design_nor_theory():
    code = "import sys, echocanceller.engine.canceller; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "echocanceller.engine.tones.line_canceller" in modules
    assert not {"echocanceller.design", "echocanceller.theory"} & set(modules)
