"""In silence on both sides most stages rest, and nothing shows of it."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, TalkState
from tests.engine.calls import RATE, clean, drifted, echo, noise, only, ratio_db, span, speech, watch


def test_a_quiet_microphone_passes_unchanged_and_a_voice_is_noticed_at_once():
    mic = noise(10 * RATE, -80) + only(speech("near", 10, from_s=-6), 6, 10)
    assert ratio_db(mic, clean(mic, 0 * mic, {"high_pass.cutoff_hz": 0}) - mic) > 80
    history = watch(mic, 0 * mic)
    assert history[500].mic_dbfs == pytest.approx(-80, abs=1) and history[500].talk_state == TalkState.SILENCE
    onset_s = np.argmax(np.abs(mic) > 0.02) / RATE
    assert next(stats.time_s for stats in history if stats.talk_state == TalkState.NEAR) < onset_s + 0.15


def test_the_echo_path_and_the_drift_outlast_a_long_silence():
    far = speech("far", 40)
    span(far, 15, 37)[:] = 0
    mic = drifted(echo(far), 100)
    assert ratio_db(mic, clean(mic, far, {"suppressor.enabled": False}), 37, 38) > 20


def test_noise_stays_removed():
    mic = noise(6 * RATE, -75)
    assert ratio_db(mic, EchoCanceller(RATE, "call").process(mic, 0 * mic), 4) > 15
