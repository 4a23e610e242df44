"""Only a voice counts as someone talking."""

import numpy as np
import pytest
from scipy import signal

from echocanceller import load_config
from tests.engine.calls import RATE, echo, noise, only, speech, watch
from tests.engine.suppression.test_kept_sounds import SOUNDS, TIME_S

pytestmark = pytest.mark.parametrize("network", ["small", "large"])


def ringing(hits, hertz, decay_s):
    time_s = TIME_S[: RATE // 4]
    return signal.fftconvolve(hits, np.sin(2 * np.pi * hertz * time_s) * np.exp(-time_s / decay_s))[
        : len(hits)
    ]


def hits(per_s):
    random = np.random.default_rng(per_s)
    return (random.random(len(TIME_S)) < per_s / RATE) * random.exponential(size=len(TIME_S))


NOISES = {
    "rain": noise(len(TIME_S), -10) + ringing(hits(300), 3000, 0.001),
    "knocks": ringing(hits(4), 350, 0.015),
    "dishes": ringing(hits(3), 2700, 0.04) + ringing(hits(2), 4100, 0.03),
}
OTHER_SOUNDS = NOISES | {name: SOUNDS[name] for name in ("key tones", "whistle")}


def call(sound, network):
    """The stats for each 10 ms of 8 s, of which the last 4 have `sound` over the echo."""
    far = speech("far", 8)
    near = only((0.04 * sound / sound.std()).astype(np.float32)[: len(far)], 4, 8)
    return watch(echo(far) + near, far, load_config(None, {"suppressor.network": network}))


def talking(history):
    return np.array([stats.talk_state in ("near", "both") for stats in history])


@pytest.mark.parametrize("sound", OTHER_SOUNDS.values(), ids=OTHER_SOUNDS)
def test_a_sound_as_loud_as_a_voice_is_no_barge_in(sound, network):
    assert talking(call(sound, network))[400:].mean() < 0.1


@pytest.mark.parametrize("under", NOISES.values(), ids=NOISES)
def test_a_voice_in_noise_is_noticed_within_a_syllable(under, network, request):
    voice = speech("near", 12)
    voice = np.roll(voice, 6 * RATE - np.argmax(np.abs(voice) > voice.std()))
    voice = only(voice / voice.std(), 6, 12)
    alone, in_noise = (talking(call(voice + level * under / under.std(), network)) for level in (0, 0.2))
    assert alone[600:610].any()
    assert in_noise[600:625].any()
    if under is NOISES["rain"] and network == "small":
        request.applymarker(pytest.mark.xfail(strict=True, reason="The small network hears 83% of it."))
    assert in_noise[600:].sum() > 0.85 * alone[600:].sum()


def test_an_instrument_does_not_count_as_echo_left(network):
    last = call(SOUNDS["whistle"], network)[-1]
    assert last.mean_erle_db > 35
    assert last.residual_echo_dbfs < last.out_dbfs - 15
