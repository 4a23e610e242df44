import numpy as np
import pytest
from scipy.signal import convolve2d

from benchmarks.papers import smoother_designs as design
from echocanceller import cancel, load_config
from echocanceller.engine.dsp import framing
from echocanceller.engine.suppression import smoother
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech

RATE = 16000


def test_the_stage_holds_the_designed_coefficients():
    numerator, denominator = design.by_balanced_reduction()
    assert numerator == pytest.approx(np.outer([1, 0], smoother.NUMERATOR), abs=1e-6)
    assert denominator == pytest.approx(np.outer([1, -smoother.POLE], [1, *smoother.DENOMINATOR]), abs=1e-6)


def test_the_stage_spreads_power_as_the_wanted_response_does():
    stage = smoother.create(framing.create(RATE), True)
    powers, found = np.random.default_rng(0).exponential(size=(20, len(stage.power))), []
    for frame in powers:
        smoother.update(stage, frame)
        found.append(stage.power.copy())
    wanted = convolve2d(powers, design.wanted_response())[:20, design.DELAY_BINS :][:, : powers.shape[1]]
    assert np.array(found) == pytest.approx(np.maximum(wanted, smoother.LEAST_SHARE * powers), abs=0.05)


def test_the_setting_reaches_the_classical_suppressor():
    reference = load_speech("far", RATE, 4)
    mic = convolve(reference, room_response(RATE))
    plain, smoothed = (
        cancel(
            mic,
            reference,
            RATE,
            load_config(None, {"suppressor.method": "classical", "suppressor.smoothing": on}),
        )
        for on in (False, True)
    )
    assert np.std(plain - smoothed) > 0.01 * plain.std()
    assert smoothed[-RATE:].std() < 0.02 * mic[-RATE:].std()
