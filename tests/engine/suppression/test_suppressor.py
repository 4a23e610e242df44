"""What the suppressor removes and keeps, and who is said to be talking."""

import numpy as np
import pytest

from echocanceller import load_config
from tests.engine.calls import (
    FILTER_ALONE,
    FILTERS,
    RATE,
    clean,
    echo,
    join,
    noise,
    only,
    ratio_db,
    span,
    speech,
    voice_db,
    watch,
)

METHODS = ["learned", "classical", "combined"]
DEVICES = {
    "overdriven speaker": lambda far: echo(np.tanh(8 * far) / 6),
    "clipping microphone": lambda far: np.clip(echo(far, gain_db=14), -1, 1),
    "long reverberation": lambda far: echo(far, rt60_s=0.9, direct_to_reverberant_db=0),
    "pumping gain": lambda far: echo(far) * (1 + 0.5 * np.sin(np.arange(len(far)) * 9 / RATE)),
    "gated microphone": lambda far: gate(echo(far)),
}


def gate(mic):
    return mic * np.repeat(mic.reshape(-1, 160).std(axis=1) > 0.4 * mic.std(), 160)


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_what_no_filter_can_model_is_removed(device):
    far = speech("far", 10)
    mic = device(far)
    assert ratio_db(mic, clean(mic, far), 4) > 35


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("settings", FILTERS.values(), ids=FILTERS)
def test_every_method_works_behind_every_filter(settings, method):
    far, near = speech("far", 9), only(speech("near", 9), 6, 9)
    mic = echo(np.tanh(3 * far) / 3) + near
    out = clean(mic, far, settings, {"suppressor.method": method})
    assert ratio_db(clean(mic, far, settings, FILTER_ALONE), out, 3, 5.9) > 10
    assert voice_db(near, out, 6) > (9 if method == "learned" else 6)


@pytest.mark.parametrize("method", METHODS)
def test_strength_trades_echo_against_voice(method):
    far, near = speech("far", 12), only(speech("near", 12), 7, 12)
    mic = echo(np.tanh(8 * far) / 6) + 0.5 * near
    weak, strong = (
        clean(
            mic,
            far,
            {"suppressor.method": method, "suppressor.strength": strength, "suppressor.comfort_noise": False},
        )
        for strength in (0.3, 4)
    )
    assert ratio_db(weak, strong, 0, 7) > 1
    assert voice_db(0.5 * near, weak, 7) > voice_db(0.5 * near, strong, 7)


@pytest.mark.parametrize("low_latency", [False, True])
def test_comfort_noise_has_the_level_that_was_set(low_latency):
    far = speech("far", 10)
    room_noise = noise(len(far), -55, 3)
    mic = echo(far) + room_noise
    for level_db in (0, -12):
        out = clean(
            mic, far, {"suppressor.comfort_noise_db": level_db, "filter_bank.low_latency": low_latency}
        )
        assert ratio_db(out, room_noise, 5) == pytest.approx(level_db, abs=2)
    assert ratio_db(clean(mic, far, {"suppressor.comfort_noise": False}), room_noise, 5) < -25


@pytest.mark.parametrize("method", METHODS)
def test_hiss_in_the_reference_does_not_cost_the_first_words(method):
    near = speech("near", 3)
    out = clean(near, noise(len(near), -68), {"suppressor.method": method})
    assert voice_db(near, out) > 35


@pytest.mark.parametrize("hiss_dbfs", [-51.5, -51, -50.5, -45])
def test_loud_hiss_with_no_echo_does_not_keep_the_suppressor_on(hiss_dbfs):
    near = speech("near", 10)
    assert voice_db(near, clean(near + noise(len(near), seed=1), noise(len(near), hiss_dbfs)), 6) > 40


def test_the_voice_is_untouched_again_once_the_far_end_stops():
    far, near = only(speech("far", 10), 0, 4), only(speech("near", 10), 7, 10)
    assert voice_db(near, clean(echo(far) + near, far), 7) > 40


@pytest.mark.parametrize("method", ["learned", "classical"])
def test_talk_state_under_an_echo_louder_than_the_voice(method):
    far, near = only(speech("far", 16), 1, 10), only(speech("near", 16), 7, 14)
    history = watch(echo(far, gain_db=0) + 0.4 * near, far, load_config(None, {"suppressor.method": method}))
    states = np.array([stats.talk_state for stats in history])
    for state, from_s, to_s in (("silence", 0, 1), ("far", 3, 7), ("both", 7.3, 10), ("near", 11, 14)):
        assert np.mean(span(states, from_s, to_s, rate=100) == state) > 0.6, state


def test_a_changed_path_is_not_taken_for_a_voice():
    far = speech("far", 10)
    history = watch(join(echo(far, 1), echo(far, 2, delay_ms=41, gain_db=-2), 6), far)
    assert np.mean([stats.near_probability > 0.5 for stats in history[600:]]) < 0.05
