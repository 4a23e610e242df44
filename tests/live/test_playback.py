"""Items, tracks and volumes, against what a simulated room hears."""

from dataclasses import replace

import numpy as np
import pytest

from echocanceller.simulation.speech import load_speech
from tests.listening import level_db
from tests.live.simulated import CALL, MONITOR, PLAYING, RATE, Desk

LEVELS = {"a": 0.1, "b": 0.2, "c": 0.3}


def queue(desk, item, seconds, rate=24000, **options):
    """Each item is a steady level of its own, so that the room can tell how much of it came."""
    for chunk in np.array_split(np.full((round(seconds * rate), 1), LEVELS[item], np.float32), 7):
        desk.to_play.put(chunk, rate, item, **options)


def in_room_s(desk, item):
    return np.sum(np.abs(desk.heard("speaker") - LEVELS[item]) < 0.03) / RATE


@pytest.mark.parametrize("latency_s", [0.01, 0.25])
def test_what_was_heard_of_each_item_is_what_has_left_the_loudspeaker(monkeypatch, latency_s):
    desk = Desk(monkeypatch, PLAYING, speaker_latency_s=latency_s)
    # The queue runs dry in mid-item, rates change, and an item comes back after another.
    for chunks in [
        [("a", 0.2)],
        [],
        [("a", 0.3), ("b", 0.15, 44100), ("a", 0.1, 8000)],
        [("c", 0.2)],
        [],
        [],
    ]:
        for chunk in chunks:
            queue(desk, *chunk)
        for _ in range(10):
            desk.run(0.03)
            for item in LEVELS:
                assert desk.to_play.heard_s(item) == pytest.approx(in_room_s(desk, item), abs=0.015)
    assert [desk.to_play.heard_s(item) for item in "abcd"] == pytest.approx([0.6, 0.15, 0.2, 0])
    assert desk.to_play.stop() == {}


@pytest.mark.parametrize("latency_s", [0.01, 0.25])
def test_a_stop_names_each_item_that_was_cut_and_counts_what_the_device_still_plays(monkeypatch, latency_s):
    desk = Desk(monkeypatch, PLAYING, speaker_latency_s=latency_s)
    for item in "abc":
        queue(desk, item, 0.5)
    desk.run(0.63)
    cut = desk.to_play.stop()
    assert desk.to_play.queued_s() == 0
    desk.run(0.5)
    assert cut == {"b": pytest.approx(in_room_s(desk, "b"), abs=0.01), "c": 0}
    assert in_room_s(desk, "c") == 0 < cut["b"]
    assert [desk.to_play.heard_s(item) for item in "abc"] == pytest.approx([0.5, cut["b"], 0])
    queue(desk, "c", 0.2)
    desk.run(0.5)
    assert desk.to_play.heard_s("c") == pytest.approx(in_room_s(desk, "c"), abs=0.005) == 0.2


def test_stopping_the_speech_leaves_the_music_without_a_gap(monkeypatch):
    desk = Desk(monkeypatch, PLAYING)
    queue(desk, "a", 5, track="music")
    queue(desk, "b", 5)
    desk.run(0.3)
    assert desk.heard("speaker")[-1] == pytest.approx(0.3, abs=1e-3)
    start_s = desk.time_s
    assert desk.to_play.stop().keys() == {"b"}
    desk.run(0.3)
    assert desk.heard("speaker", start_s).min() > 0.099
    assert desk.heard("speaker", start_s + 0.05).max() < 0.101
    assert desk.to_play.stop("music").keys() == {"a"}


def removed_db(desk, last_s):
    frames = round(last_s * RATE)
    loudest_db = max(map(level_db, np.array_split(desk.heard("voice")[-frames:], round(10 * last_s))))
    return level_db(desk.heard("mic")[-frames:]) - loudest_db


def test_ducking_and_clipping_cost_no_echo(monkeypatch):
    desk = Desk(monkeypatch, PLAYING, "voice-agent")
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (10 * RATE, 1)).astype(np.float32)
    desk.to_play.put(noise, RATE, track="music")
    desk.run(3)
    for gain in (0.1, 1, 5, 0.1):
        desk.to_play.set_gain(gain, "music")
        desk.run(0.3)
    assert np.abs(desk.heard("speaker")).max() == 1
    assert desk.runner.canceller.stats.filter_erle_db > 30
    assert removed_db(desk, 1.2) > 35


@pytest.mark.parametrize(
    ("route", "source"),
    [
        (replace(PLAYING, reference=MONITOR, records_speaker=True), "speaker"),
        (replace(CALL, send=None), "reference"),
    ],
    ids=["monitor", "cable"],
)
def test_another_programs_sound_and_our_own_are_each_played_once_and_cancelled(monkeypatch, route, source):
    desk = Desk(monkeypatch, route)
    theirs, ours = load_speech("far", RATE, 5), load_speech("near", RATE, 5).astype(np.float32)
    desk.sound(source, theirs)
    desk.to_play.put(ours[:, None], RATE)
    desk.run(5)
    both_db = 10 * np.log10(10 ** (level_db(theirs) / 10) + 10 ** (level_db(ours) / 10))
    assert level_db(desk.heard("speaker", 0.5)) == pytest.approx(both_db, abs=0.5)
    assert removed_db(desk, 2) > 30
