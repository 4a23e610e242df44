"""The gain control lifts a quiet talker and nothing else, and its limiter holds."""

import numba
import numpy as np
import pytest

from echocanceller import EchoCanceller, load_config
from echocanceller.engine.suppression import gain_control
from tests.engine.calls import RATE, clean, echo, noise, only, ratio_db, span, speech

LIFT = {"gain_control.enabled": True}
CEILING = 10 ** (-1 / 20)


def at_level(x, dbfs):
    return x * np.float32(10 ** (dbfs / 20) / x.std())


def lift_db(mic, reference, from_s, to_s=None, *settings, rate=RATE):
    lifted, plain = (clean(mic, reference, *settings, more, rate=rate) for more in (LIFT, {}))
    return ratio_db(lifted, plain, from_s, to_s, rate)


@pytest.mark.parametrize(
    ("rate", "level_dbfs", "target_dbfs"), [(16000, -38, -24), (48000, -34, -24), (8000, -42, -30)]
)
def test_a_quiet_talker_reaches_the_target(rate, level_dbfs, target_dbfs):
    mic = at_level(speech("near", 14, rate), level_dbfs)
    out = clean(mic, 0 * mic, LIFT, {"gain_control.target_dbfs": target_dbfs}, rate=rate)
    assert 20 * np.log10(span(out, 9, rate=rate).std()) == pytest.approx(target_dbfs, abs=3)


def test_the_lift_comes_slowly_and_stops_at_its_limit():
    mic = at_level(speech("near", 10), -50)
    assert lift_db(mic, 0 * mic, 0, 1) < 3
    assert lift_db(mic, 0 * mic, 7, None, {"gain_control.max_gain_db": 9}) == pytest.approx(9, abs=0.3)


def test_a_loud_talker_is_left_alone():
    mic = at_level(speech("near", 6), -22)
    assert lift_db(mic, 0 * mic, 3) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("remove_noise", [False, True])
def test_echo_and_noise_are_not_lifted_after_a_quiet_talker(remove_noise):
    near, far = only(at_level(speech("near", 16), -42), 0, 8), only(speech("far", 16), 11, 16)
    mic, settings = (
        near + echo(np.tanh(4 * far) / 4) + noise(len(far), -70),
        {"suppressor.remove_noise": remove_noise},
    )
    assert lift_db(mic, far, 6, 8, settings) > 8
    assert lift_db(mic, far, 9, 11, settings) == pytest.approx(0, abs=0.1)
    assert lift_db(mic, far, 11, 16, settings) < 1


def test_a_voice_is_not_lifted_with_loud_noise_under_it():
    mic = np.pad(at_level(speech("near", 8), -36), (3 * RATE, 0)) + noise(11 * RATE, -50)
    assert lift_db(mic, 0 * mic, 8) < 1
    assert lift_db(mic, 0 * mic, 8, None, {"suppressor.remove_noise": True}) > 8


def test_a_shout_after_a_whisper_stays_under_the_ceiling():
    talk = speech("near", 12)
    mic = np.concatenate([at_level(span(talk, 0, 8), -45), np.clip(at_level(span(talk, 8), -14), -1, 1)])
    out = clean(mic, 0 * mic, LIFT)
    assert 0.8 < np.abs(out).max() <= CEILING + 1e-5


def test_the_limiter_holds_any_peak_and_the_gain_has_no_steps_without_one():
    random, control = np.random.default_rng(0), gain_control.create(load_config(None, LIFT).gain_control)
    apply, last_gain = numba.njit(lambda *arguments: gain_control.apply(*arguments)), 1.0
    for _ in range(3000):
        hop, peaks = noise(120, -45, random.integers(1000)) + np.float32(1e-9), random.random() < 0.01
        hop[random.integers(120)] *= 10 ** random.uniform(2, 4) if peaks else 1
        out = hop.copy()
        apply(control, float(random.random() < 0.9), out)
        assert np.abs(out).max() <= CEILING + 1e-5
        assert peaks or np.abs(np.diff(out / hop, prepend=last_gain)).max() < 0.06
        last_gain = out[-1] / hop[-1]


def test_switching_it_off_gives_the_plain_output_again():
    mic = at_level(speech("near", 8), -42)
    switched, plain = EchoCanceller(RATE, load_config(None, LIFT)), EchoCanceller(RATE)
    first, second = np.split(mic, [6 * RATE])
    assert ratio_db(switched.process(first, 0 * first), plain.process(first, 0 * first), 4) > 8
    switched.reconfigure(load_config())
    assert np.array_equal(*(span(each.process(second, 0 * second), 0.2) for each in (switched, plain)))
