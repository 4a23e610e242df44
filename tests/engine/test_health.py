"""`stats.health` through calls whose truth is known."""

from itertools import groupby

import numpy as np
import pytest

from echocanceller import Health, load_config
from tests.engine.calls import FILTER_ALONE, RATE, echo, join, noise, only, scrambled, speech, watch

FAR, NEAR = speech("far", 12), speech("near", 12)


def states(mic, reference):
    """Each state in turn, with the time at which it began."""
    runs = groupby(watch(mic, reference), key=lambda stats: stats.health)
    return [(state, next(run).time_s) for state, run in runs]


def names(history):
    return [state for state, _ in history]


@pytest.mark.parametrize("voice_gain", [0, 0.5, 1.5])
def test_a_voice_does_not_disturb_cancelling(voice_gain):
    history = states(echo(FAR) + voice_gain * only(NEAR, 3, 12), FAR)
    assert names(history)[-2:] == [Health.LEARNING, Health.CANCELLING] and len(history) <= 3
    assert history[-1][1] < 1.5


def test_cancelling_is_reached_under_a_voice_that_never_stops():
    state, since_s = states(echo(FAR) + NEAR / 2, FAR)[-1]
    assert state == Health.CANCELLING and since_s < 4


def test_headphones_have_no_echo():
    assert names(states(NEAR + noise(len(FAR)), FAR))[-2:] == [Health.LEARNING, Health.NO_ECHO]
    assert names(states(NEAR, 0 * FAR)) == [Health.NO_ECHO]


@pytest.mark.parametrize(
    ("at_s", "voice_gain", "voice_from_s"), [(4, 1, 0), (8, 0.3, 0), (6, 0.5, 9), (10, 0.3, 20)]
)
def test_headphones_plugged_in_under_a_voice_are_no_leak(at_s, voice_gain, voice_from_s):
    far, near = speech("far", at_s + 16), voice_gain * speech("near", at_s + 16, from_s=voice_from_s)
    history = states(only(echo(far), 0, at_s) + only(near, at_s, None) + noise(len(far)), far)
    assert names(history)[-3:] == [Health.CANCELLING, Health.LOST, Health.NO_ECHO]


def test_another_reference_loses_the_echo_at_once():
    history = dict(states(echo(FAR)[: 8 * RATE], join(FAR, NEAR, 6)[: 8 * RATE]))
    assert 6 < history[Health.LOST] < 6.5


def test_an_output_that_follows_the_reference_is_a_leak():
    """With no suppressor, an echo whose phases are scrambled cannot be removed."""
    history = watch(scrambled(echo(FAR)), FAR, load_config(None, FILTER_ALONE))
    assert all(stats.health == Health.LEAKING for stats in history[500:])


@pytest.mark.parametrize("missed_ms", [400, 900])
def test_an_arrival_that_the_filter_misses_is_a_leak(missed_ms):
    missed = scrambled(np.roll(FAR, missed_ms * RATE // 1000))
    history = watch(
        echo(FAR) + missed * (0.7 * echo(FAR).std() / missed.std()), FAR, load_config(None, FILTER_ALONE)
    )
    assert all(stats.health == Health.LEAKING for stats in history[600:])


@pytest.mark.parametrize("round_trip_ms", [80, 120, 200, 350])
def test_a_voice_that_the_far_end_sends_back_is_no_leak(round_trip_ms):
    near = only(NEAR, 3, 12)
    reference = only(FAR, 0, 4) + 0.3 * np.roll(np.pad(near, (0, RATE)), round_trip_ms * RATE // 1000)[:-RATE]
    assert Health.LEAKING not in names(states(echo(reference) + near, reference))


@pytest.mark.parametrize("noise_dbfs", [-50, -90])
def test_a_leak_is_not_reported_through_a_long_silence_and_returns_with_the_sound(noise_dbfs):
    far = np.r_[FAR[: 6 * RATE], np.zeros(12 * RATE, np.float32), FAR[: 2 * RATE]]
    mic = scrambled(np.roll(far, 800)) / 2 + noise(len(far), noise_dbfs)
    history = watch(mic, far, load_config(None, FILTER_ALONE))
    assert [history[100 * at_s].health == Health.LEAKING for at_s in (9, 17, 19)] == [True, False, True]
    assert [history[100 * at_s].problem is not None for at_s in (9, 17, 19)] == [True, False, True]
