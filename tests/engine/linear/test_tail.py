"""The tail that fits itself to the room, and what it tells of the room."""

import numpy as np
import pytest
from scipy import signal

from echocanceller import Config, EchoCanceller, load_config
from echocanceller.config.loading import dump_changes
from echocanceller.simulation.rooms import convolve, ringing_room_response, room_response
from tests.engine.calls import (
    FILTER_ALONE,
    RATE,
    clean,
    echo,
    join,
    noise,
    only,
    ratio_db,
    span,
    speech,
    watch,
)

FAR = speech("far", 14)


def ringing(far, seed=0, **room):
    return convolve(far, ringing_room_response(RATE, seed, **room)) + noise(len(far))


def settled(mic, reference, settings=None, rate=RATE):
    canceller = EchoCanceller(rate, load_config(None, settings), reference_channels=reference.ndim)
    canceller.process(mic, reference)
    return canceller


@pytest.mark.parametrize(("rt60_s", "least_db"), [(0.5, 33), (1.0, 28)])
def test_a_ringing_room_is_cancelled_far_better_than_with_a_fixed_tail(rt60_s, least_db):
    mic = ringing(FAR, rt60_s=rt60_s)
    fitted_db, fixed_db = (
        ratio_db(mic, clean(mic, FAR, FILTER_ALONE, s), 8) for s in ({}, {"filter.tail_ms": 192})
    )
    assert fitted_db > max(least_db, fixed_db + 8)


@pytest.mark.parametrize("rt60_s", [0.3, 0.6, 1.2])
def test_the_tail_and_the_reverberation_time_follow_the_room(rt60_s):
    stats = settled(echo(FAR, rt60_s=rt60_s), FAR).stats
    assert stats.reverberation_time_s == pytest.approx(rt60_s, rel=0.25)
    assert 0.55 < stats.tail_ms / 1000 / rt60_s < 1.3


def test_the_tail_shrinks_in_a_dry_room_and_grows_again_without_a_relapse():
    far = speech("far", 30)
    rooms = ringing(far, rt60_s=1.0), echo(far, rt60_s=0.08)
    history = watch(join(join(*rooms, 8), rooms[0], 22), far, load_config(None, FILTER_ALONE))
    assert history[790].tail_ms > 550 and history[2190].tail_ms < 350 and history[-1].tail_ms > 550
    assert min(stats.filter_erle_db for stats in history[1200:2190]) > 25
    assert history[-1].delay_jumps == 0


def test_the_tail_outlasts_long_double_talk():
    far = speech("far", 30)
    mic = ringing(far) + only(2 * speech("near", 30), 8, 28)
    assert ratio_db(mic, clean(mic, far, FILTER_ALONE), 28.3) > 22


def test_an_echo_that_swells_is_modelled_from_its_start():
    """Its strongest arrival comes 60 ms after its first."""
    response = room_response(RATE, 1, delay_ms=100) + 0.6 * np.pad(
        room_response(RATE, 2, delay_ms=40), (0, 960)
    )
    mic = convolve(FAR, response) + noise(len(FAR))
    assert ratio_db(mic, clean(mic, FAR, FILTER_ALONE), 8) > 25


def test_a_named_tail_keeps_its_length(tmp_path):
    mic = ringing(FAR)
    assert settled(mic, FAR, {"filter.tail_ms": 150}).stats.tail_ms == 150
    assert settled(mic, FAR, {"filter.tail_ms": 150, "filter.auto_tail": True}).stats.tail_ms > 400
    for named in (load_config(Config(), {"filter.tail_ms": 192}), Config(filter={"tail_ms": 192})):
        assert not named.filter.auto_tail
    assert not load_config("large-room").filter.auto_tail and load_config("subband") == Config()
    both = load_config(None, {"filter.tail_ms": 300, "filter.auto_tail": True})
    (tmp_path / "saved.yaml").write_text(dump_changes(both))
    assert load_config(tmp_path / "saved.yaml") == both


def in_speech_band(response, rate):
    return signal.sosfilt(signal.butter(4, (200, 3500), "bandpass", fs=rate, output="sos"), response, axis=0)


@pytest.mark.parametrize(
    ("rate", "channels", "settings"),
    [(16000, 1, {}), (16000, 2, {}), (44100, 1, {"filter_bank.low_latency": True})],
)
def test_the_echo_path_is_the_rooms_response(rate, channels, settings):
    played = np.stack([noise(8 * rate, -26, seed) for seed in range(channels)], axis=1)
    truth = np.stack([room_response(rate, seed, delay_ms=70.3) for seed in range(channels)], axis=1)
    mic = sum(convolve(x, h) for x, h in zip(played.T, truth.T, strict=True)) + noise(len(played), seed=9)
    found = settled(mic, played.squeeze(), settings, rate).echo_path()
    assert found.shape[1] == channels
    miss = np.pad(found, ((0, len(truth)), (0, 0)))[: len(truth)] - truth
    assert ratio_db(in_speech_band(truth, rate), in_speech_band(miss, rate)) > 20


def test_there_is_no_echo_path_without_an_echo():
    assert settled(speech("near", 4), span(FAR, 0, 4)).echo_path().shape == (0, 1)


def test_stereo_that_turns_mono_and_back_keeps_both_paths():
    left, right = speech("far", 20), speech("near", 20)
    span(right, 8, 16)[:] = span(left, 8, 16)
    mic = echo(left, 1) + echo(right, 2, delay_ms=41)
    out = clean(mic, np.c_[left, right], FILTER_ALONE)
    assert min(ratio_db(mic, out, 10, 16), ratio_db(mic, out, 16, 17)) > 20
