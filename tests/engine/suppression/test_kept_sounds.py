"""The suppressor is not worse than none for what the user says, sings or plays."""

import numpy as np
import pytest
from pystoi import stoi
from scipy import signal

from tests.engine.calls import FILTER_ALONE, RATE, clean, echo, noise, only, ratio_db, span, speech, voice_db

TIME_S = np.arange(12 * RATE) / RATE


def harmonics(pitch_hz, count):
    return sum(np.sin(2 * np.pi * k * np.cumsum(pitch_hz) / RATE) / k for k in range(1, count + 1))


def tune(lowest_hz, note_s):
    return lowest_hz * 2 ** (np.resize([0, 4, 7, 5, 9, 2, 11], 100)[(TIME_S / note_s).astype(int)] / 12)


SOUNDS = {
    "key tones": (np.sin(2 * np.pi * 770 * TIME_S) + np.sin(2 * np.pi * 1477 * TIME_S))
    * (TIME_S % 0.3 < 0.15),
    "whistle": harmonics(tune(900, 0.6), 1),
    "held notes": harmonics(tune(180, 1.5), 6),
    "plucked notes": harmonics(tune(130, 0.5), 10) * np.exp(-5 * (TIME_S % 0.5)),
    "singing": signal.lfilter(
        [1], [1, -1.8, 0.9], harmonics(tune(200, 1) * (1 + 0.02 * np.sin(35 * TIME_S)), 15)
    ),
}


@pytest.fixture(params=["small", "large"])
def network(request):
    return {"suppressor.network": request.param}


@pytest.mark.parametrize("sound", SOUNDS.values(), ids=SOUNDS)
def test_what_is_not_speech_is_kept_as_well_as_by_the_filter_alone(sound, network):
    far, near = speech("far", 12), only((0.04 * sound / sound.std()).astype(np.float32), 5, 12)
    mic = echo(far) + near
    suppressed, filtered = clean(mic, far, network), clean(mic, far, FILTER_ALONE)
    assert voice_db(near, suppressed, 5) > min(voice_db(near, filtered, 5), 25) - 1
    assert ratio_db(filtered, suppressed, 5, 5.1) < 3


def stoi_over_the_filters(mic, far, near, network):
    suppressed, filtered = (
        stoi(span(near, 6), span(clean(mic, far, s), 6), RATE) for s in (network, FILTER_ALONE)
    )
    return suppressed - filtered


@pytest.mark.parametrize("played", ["key tones", "plucked notes", "singing"])
def test_a_voice_under_loud_music_or_beeps_is_as_clear_as_after_the_filter_alone(played, network):
    far, near = (
        (0.1 * SOUNDS[played] / SOUNDS[played].std()).astype(np.float32),
        0.2 * only(speech("near", 12), 6, 12),
    )
    assert stoi_over_the_filters(echo(far, rt60_s=0.6) + near, far, near, network) > -0.01


@pytest.mark.parametrize(("rt60_s", "direct_db"), [(0.8, 0), (1.4, -6)])
def test_a_voice_20_db_under_a_song_in_a_ringing_room_is_as_clear_as_after_the_filter_alone(
    rt60_s, direct_db, network
):
    far = sum(0.05 * x / x.std() for x in (SOUNDS["plucked notes"], SOUNDS["singing"], speech("far", 12)))
    far, near = far.astype(np.float32), only(speech("near", 12), 6, 12)
    song = echo(far, rt60_s=rt60_s, direct_to_reverberant_db=direct_db)
    near *= 0.1 * song.std() / span(near, 6).std()
    assert stoi_over_the_filters(song + near, far, near, network) > -0.01


def test_the_voice_floor_acts_only_while_the_near_end_talks():
    far, near = speech("far", 12), only(speech("near", 12), 6, 8)
    mic, quiet = echo(far) + near + noise(len(far), -45, 2), {"suppressor.comfort_noise": False}
    filtered = clean(mic, far, FILTER_ALONE)
    deep, shallow = (clean(mic, far, quiet, {"suppressor.voice_floor_db": db}) for db in (-80, -6))
    assert ratio_db(filtered, shallow, 2, 5.9) > 30
    # A gap between two words.
    assert ratio_db(filtered, shallow, 8.1, 8.3) == pytest.approx(6, abs=3)
    assert ratio_db(filtered, deep, 8.1, 8.3) > 20
    assert ratio_db(filtered, shallow, 10.5) > 30


def test_at_half_rate_the_network_does_nearly_as_well():
    far, near = speech("far", 10), only(speech("near", 10), 6, 10)
    mic = echo(np.tanh(8 * far) / 6) + near
    full, half = (clean(mic, far, {"suppressor.half_rate": half_rate}) for half_rate in (False, True))
    assert not np.array_equal(full, half)
    assert ratio_db(mic, half, 3, 5.9) > 35
    assert voice_db(near, half, 6) > voice_db(near, full, 6) - 1.5
