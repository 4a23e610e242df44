"""ERLE, the plain ratio and the levels, against what the signals themselves show."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, load_config
from echocanceller.offline.metrics import measurements
from echocanceller.offline.steps import cancel_blocks
from echocanceller.simulation.story import tell
from tests.engine.calls import FILTER_ALONE, RATE, echo, join, noise, only, ratio_db, span, speech
from tests.listening import level_db

FAR = speech("far", 12)
ECHO = echo(FAR)
CLASSICAL = {"suppressor.method": "classical"}


def run(mic, reference, settings=None):
    """The output, lined up with the microphone, and each step of 0.1 s."""
    blocks = zip(*(signal.reshape(-1, RATE // 10) for signal in (mic, reference)), strict=True)
    steps = list(cancel_blocks(EchoCanceller(RATE, load_config(None, settings)), blocks))
    return np.concatenate([step.out for step in steps]), steps


@pytest.mark.parametrize("settings", [FILTER_ALONE, {**FILTER_ALONE, "filter.algorithm": "nlms"}], ids=str)
def test_with_no_voice_erle_is_the_ratio_of_the_signals_energies(settings):
    out, steps = run(ECHO, FAR, settings)
    stats = steps[-1].stats
    assert stats.mic_to_output_db == pytest.approx(ratio_db(ECHO, out), abs=0.5)
    assert stats.mean_erle_db == pytest.approx(ratio_db(ECHO, out), abs=3)
    assert stats.mean_filter_erle_db == pytest.approx(stats.mean_erle_db, abs=1)
    running_db = np.median([step.stats.erle_db for step in steps[80:]])
    assert running_db == pytest.approx(ratio_db(ECHO, out, 8), abs=3)


SLIPS = {
    "reference 0.3 s late": join(FAR, np.roll(FAR, int(0.3 * RATE)), 6),
    "reference 2 s early": join(FAR, np.roll(FAR, -2 * RATE), 6),
    "another reference": join(FAR, speech("near", 12), 6),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("settings", [{}, CLASSICAL, FILTER_ALONE], ids=str)
def test_erle_falls_when_echo_leaks(slip, settings):
    out, steps = run(ECHO, SLIPS[slip], settings)
    stats = steps[-1].stats
    assert stats.mean_erle_db == pytest.approx(ratio_db(ECHO, out), abs=3)
    assert stats.mean_filter_erle_db < 8 < 20 < steps[55].stats.filter_erle_db
    # The running figure is shown, and not held at its value from before the slip.
    shown = [step.stats.filter_erle_db for step in steps[70:] if step.stats.erle_is_current]
    assert len(shown) > 25 and np.median(shown) < 5


def test_a_short_leak_counts_from_its_start_and_erle_recovers():
    mic = join(ECHO, echo(FAR, delay_ms=300), 6)
    out, steps = run(mic, FAR, FILTER_ALONE)
    assert steps[-1].stats.mean_erle_db == pytest.approx(ratio_db(mic, out), abs=3)
    assert steps[-1].stats.erle_db > 25


def test_an_echo_that_is_found_late_counts_as_leaked_until_then():
    out, steps = run(ECHO, join(np.roll(FAR, RATE // 2), FAR, 7))
    assert steps[60].stats.mean_erle_db is None
    assert steps[-1].stats.mean_erle_db == pytest.approx(ratio_db(ECHO, out), abs=3)


@pytest.mark.parametrize("gain", [0.5, 1, 3])
def test_a_near_voice_lowers_the_plain_ratio_and_not_erle(gain):
    mic = ECHO + only(gain * speech("near", 12), 6, 10)
    out, steps = run(mic, FAR)
    stats = steps[-1].stats
    assert stats.mic_to_output_db == pytest.approx(ratio_db(mic, out), abs=1.5)
    assert stats.mean_erle_db > 30 > 15 > stats.mic_to_output_db
    assert np.mean([step.stats.erle_is_current for step in steps[62:100]]) < 0.3


@pytest.mark.parametrize("rt60_s", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("answer_s", [4, 5])
def test_erle_is_true_when_the_first_echo_comes_just_as_the_user_ends(answer_s, rt60_s):
    far = only(FAR, answer_s, 12)
    mic = echo(far, rt60_s=rt60_s) + only(speech("near", 12), 0, 5)
    out, steps = run(mic, far)
    assert steps[-1].stats.mean_erle_db == pytest.approx(ratio_db(mic, out, 5.25), abs=6)


def test_with_no_echo_there_is_no_erle_and_the_plain_ratio_says_that_nothing_went():
    stats = run(speech("near", 12), FAR, FILTER_ALONE)[1][-1].stats
    assert stats.mean_erle_db is stats.erle_db is None and not stats.erle_is_current
    assert stats.mic_to_output_db == pytest.approx(0, abs=0.5)


def test_a_digitally_silent_output_counts_as_the_floor():
    _, steps = run(ECHO, FAR, {"suppressor.comfort_noise": False, "suppressor.strength": 4})
    assert min(level_db(step.out) for step in steps[20:]) < -110
    loudest_dbfs = max(step.stats.mic_dbfs for step in steps)
    assert 50 < max(step.stats.erle_db for step in steps[20:]) < loudest_dbfs + 100


@pytest.mark.parametrize(("mic", "reference"), [(0 * FAR, FAR), (ECHO, 0 * FAR)], ids=["mic", "reference"])
def test_a_digitally_silent_input_gives_no_figure(mic, reference):
    stats = run(mic, reference)[1][-1].stats
    assert stats.mean_erle_db is stats.mic_to_output_db is None


def test_levels_follow_a_sudden_fall():
    sound = join(noise(2 * RATE, -20), noise(2 * RATE, -78), 1)
    _, steps = run(sound, sound[::-1].copy(), FILTER_ALONE)
    rows = [measurements(step) for step in steps]
    assert [row["mic_dbfs"] for row in rows] == pytest.approx([-20] * 10 + [-78] * 10, abs=0.5)
    assert [row["reference_dbfs"] for row in rows] == pytest.approx([-78] * 10 + [-20] * 10, abs=0.5)
    assert [row["out_dbfs"] for row in rows] == pytest.approx(
        [level_db(step.out) for step in steps], abs=0.01
    )
    assert (steps[11].stats.mic_dbfs, steps[11].stats.out_dbfs) == pytest.approx((-78, -78), abs=2)


@pytest.mark.parametrize("settings", [{}, CLASSICAL], ids=str)
def test_the_echo_left_in_double_talk_is_not_the_voice(settings):
    story, length = tell(), 20 * RATE
    mic, reference, near = story.mic[:length], story.reference[:length], story.near[:length]
    out, steps = run(mic, reference, settings)
    # With the voice's sign turned, half the sum of the two outputs is all that is not the voice.
    left = (out + run(mic - 2 * near, reference, settings)[0]) / 2
    shown = np.mean([10 ** (step.stats.residual_echo_dbfs / 10) for step in steps[110:175]])
    assert 10 * np.log10(shown) == pytest.approx(level_db(span(left, 11, 17.5)), abs=6)
    assert 10 * np.log10(shown) < level_db(span(out, 11, 17.5)) - 15
