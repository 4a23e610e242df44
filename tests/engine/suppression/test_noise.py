"""Removing the room's noise all the time."""

import numpy as np
import pytest
from scipy import signal

from echocanceller import cancel, load_config
from echocanceller.simulation.rooms import convolve, room_response
from tests.engine.calls import RATE, clean, echo, noise, only, ratio_db, span, speech, voice_db

REMOVE_NOISE = {"suppressor.remove_noise": True, "suppressor.comfort_noise": False}


def talk_after_a_pause(rate):
    return np.pad(speech("near", 4, rate), (3 * rate, 0))


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
@pytest.mark.parametrize(("method", "least_db"), [("learned", 25), ("classical", 12)])
def test_noise_goes_and_the_voice_stays_with_nothing_playing(rate, method, least_db):
    voice = talk_after_a_pause(rate)
    mic = voice + noise(len(voice), -32)
    out = clean(mic, 0 * mic, REMOVE_NOISE, {"suppressor.method": method}, rate=rate)
    assert ratio_db(mic, out, 1.5, 2.9, rate) > least_db
    assert voice_db(voice, out, 3, rate=rate) > voice_db(voice, mic, 3, rate=rate) + 1


def test_hiss_above_8_khz_does_not_come_through_with_the_voice():
    rate, treble = 48000, signal.butter(8, 12000, "highpass", fs=48000, output="sos")
    voice = talk_after_a_pause(rate)
    mic = voice + signal.sosfilt(treble, noise(len(voice), -45)).astype(np.float32)
    out = clean(mic, 0 * mic, REMOVE_NOISE, rate=rate)
    assert ratio_db(*signal.sosfilt(treble, [mic, out]), 3, rate=rate) > 15


def test_the_default_leaves_noise_alone_with_nothing_playing():
    mic = talk_after_a_pause(RATE) + noise(7 * RATE, -42)
    assert np.array_equal(clean(mic, 0 * mic), clean(mic, 0 * mic, {"suppressor.enabled": False}))


def test_a_suppressor_that_is_off_removes_no_noise():
    mic = noise(3 * RATE, -42)
    assert abs(ratio_db(mic, clean(mic, 0 * mic, REMOVE_NOISE, {"suppressor.enabled": False}))) < 0.1


def test_under_call_the_background_stays_level_when_playback_ends():
    far = only(speech("far", 14), 0, 8)
    out = cancel(echo(far) + noise(len(far), -48, 5), far, RATE, load_config("call")) + noise(
        len(far), -80, 6
    )
    assert abs(ratio_db(span(out, 4, 8), span(out, 10, 14))) < 5


def test_comfort_noise_does_not_bring_back_an_echo_that_never_pauses():
    far = noise(10 * RATE, -25, 7) * (1 + 0.3 * np.sin(np.arange(10 * RATE) * 7 / RATE)).astype(np.float32)
    mic = echo(far, rt60_s=1.2, direct_to_reverberant_db=0)
    short = {"filter.tail_ms": 192}  # So that the filter leaves a floor of echo.
    assert ratio_db(clean(mic, far, short, {"suppressor.enabled": False}), clean(mic, far, short), 5) > 20
    assert ratio_db(mic, clean(mic, far), 5) > ratio_db(mic, clean(mic, far, short), 5)


@pytest.mark.parametrize("room_dbfs", [-85, -70, -55])
def test_comfort_noise_lies_15_db_under_the_rooms_from_the_first_answer(room_dbfs):
    far = only(speech("far", 4), 0.8, 4)
    room = noise(len(far), room_dbfs, 3)
    out = clean(convolve(0.3 * far, room_response(RATE, 0)) + room, far)
    assert ratio_db(room, out, 1.5) == pytest.approx(15, abs=5)
