"""The part of the validation that needs no recogniser."""

import numpy as np
import pytest

from echocanceller.engine.suppression.network import weights_file
from tests.engine.calls import RATE, echo, noise, only, ratio_db, speech
from training import lines
from training.scenes import Scene
from training.validation import measures, product


def test_the_given_weights_are_the_ones_that_run(tmp_path):
    arrays = dict(np.load(weights_file("large")))
    arrays["answer.bias"][:, 0] -= 100
    np.savez(tmp_path / "mute.npz", **arrays)
    far, near = speech("far", 6), only(speech("near", 6), 3, 6)
    scene = Scene(echo(far) + near, far, near, RATE, {}, "speech")
    muted, shipped = (product.run(scene, None, x).out for x in (tmp_path / "mute.npz", weights_file("large")))
    assert ratio_db(near, muted, 3) > 20
    assert ratio_db(near, shipped - near, 3) > 10


def test_the_output_of_a_narrowband_call_lines_up_with_the_voice():
    voice = lines.in_telephone_band(lines.in_telephone_band(speech("near", 4)))
    mic = lines.narrowband(voice)
    result = product.run(Scene(mic, 0 * mic, mic, 8000, {}, "speech"), None, None)
    assert ratio_db(voice, result.out - voice) > 10


def test_each_figure_counts_only_its_own_stretch_of_a_call():
    far, near = noise(8 * RATE, -20), only(noise(8 * RATE, -20, 1), 4, 8)
    time_s = np.arange(200) * product.BLOCK_S
    result = product.Result(near + only(0.01 * far, 0, 4), (time_s < 0.96) | (time_s >= 6))
    scores = [measures.measure(Scene(far + near, far, near, RATE, {}, "speech"), result)]
    assert measures.figure(scores, "echo left dB") == pytest.approx(-40, abs=0.1)
    assert measures.figure(scores, "false talk %") == pytest.approx(25, abs=1)
    assert measures.figure(scores, "missed talk %") == pytest.approx(50, abs=1)
    assert measures.figure(scores, "STOI") > 0.98
    assert measures.figure(scores, "music kept dB") is None


def test_the_standard_error_is_of_the_difference_on_the_same_calls():
    difficulty, difference = np.random.default_rng(1).normal(0, [[10], [1]], (2, 400))
    first, second = ([{"x": (x, 1)} for x in values] for values in (difficulty, difficulty + difference))
    assert measures.standard_error(first, second, "x") == pytest.approx(1 / 20, rel=0.15)
