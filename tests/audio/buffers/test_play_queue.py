"""The play queue and the mixer behind it, drawn from as a device would."""

import gc
import queue
import sys
import threading
import tracemalloc

import numpy as np
import pytest

from echocanceller import InputError
from echocanceller.audio.buffers import play_queue
from echocanceller.audio.buffers.mixer import add_mix
from echocanceller.audio.buffers.play_queue import PlayQueue
from echocanceller.jit.kernel import entry_point
from tests.listening import level_db


@entry_point
def _add_mix(mixer, block):
    add_mix(mixer, block)


def play(to_play, seconds, rate=48000, channels=1):
    mixer, out = (
        to_play.mixer.for_rate(rate),
        np.zeros((round(100 * seconds), rate // 100, channels), np.float32),
    )
    for block in out:
        to_play.top_up()
        _add_mix(mixer, block)
    return out.reshape(-1, channels).squeeze()


def tone(rate, frames):
    return np.sin(2 * np.pi * 440 * np.arange(frames) / rate).astype(np.float32)


def steady(frames, *levels):
    return np.full((frames, len(levels)), levels, np.float32)


@pytest.mark.parametrize("rate", [48000, 44100])
def test_chunks_play_without_a_gap_and_stop_within_a_block(rate):
    to_play = PlayQueue(1)
    for chunk in np.split(tone(24000, 48000), [1, 2, 700, 701, 5000]):
        to_play.put(chunk[:, None], 24000)
    played = play(to_play, 0.5, rate)
    assert level_db((played - tone(rate, len(played)))[200:]) < -70
    to_play.stop()
    ending = play(to_play, 0.03, rate)
    assert np.abs(np.diff(np.append(played[-1], ending))).max() < 0.07
    assert not ending[rate // 80 :].any()


def test_what_is_stopped_before_it_begins_makes_no_sound():
    to_play = PlayQueue(1)
    to_play.put(steady(4800, 0.5), 48000, "a")
    to_play.top_up()
    assert to_play.stop() == {"a": 0}
    assert not play(to_play, 0.05).any()


@pytest.mark.parametrize(
    ("queued", "mixed", "device", "expected"),
    [((0.1, 0.3), 2, 2, [0.1, 0.3]), ((0.1, 0.3), 2, 1, 0.2), ((0.1, 0.3), 1, 2, 0.2), ((0.1,), 2, 2, 0.1)],
)
def test_channels_are_kept_mixed_or_doubled(queued, mixed, device, expected):
    to_play = PlayQueue(mixed)
    to_play.put(steady(4800, *queued), 48000)
    assert np.allclose(play(to_play, 0.1, channels=device), expected)


def test_a_volume_fades_within_a_sixth_of_a_second_and_holds_from_the_start_if_set_before():
    to_play = PlayQueue(1)
    to_play.put(steady(48000, 1), 48000, track="music")
    to_play.set_gain(0.5, "music")
    assert np.all(play(to_play, 0.1) == 0.5)
    to_play.set_gain(0.05, "music")
    faded = play(to_play, 0.16)
    assert np.abs(np.diff(faded, prepend=0.5)).max() < 0.001
    assert faded[-1] == pytest.approx(0.05, rel=0.02)


def test_a_full_track_refuses_or_waits_until_a_stop_which_names_the_waiting_item_too():
    to_play, minute = PlayQueue(1), steady(60_000, 0.1)
    to_play.put(minute, 1000, "a")
    to_play.put(minute, 1000, track="music", block=False)
    with pytest.raises(queue.Full):
        to_play.put(minute, 1000, "b", block=False)
    waiting = threading.Thread(target=to_play.put, args=(minute, 1000, "c"))
    waiting.start()
    while to_play.queued_s() < 61:
        waiting.join(0.001)
    assert waiting.is_alive()
    assert to_play.stop() == {"a": 0, "c": 0}
    waiting.join()
    assert (to_play.queued_s(), to_play.queued_s("music")) == (0, 60)


def test_bad_items_and_tracks_are_refused_and_nothing_is_queued():
    to_play = PlayQueue(1)
    for number in range(8):
        to_play.set_gain(1, f"track {number}")
    for options, words in [
        ({"item": []}, "item is"),
        ({"track": 1}, "track is"),
        ({"track": "x"}, "no room"),
    ]:
        with pytest.raises(InputError, match=words):
            to_play.put(steady(480, 0.1), 48000, **{"track": "track 0"} | options)
    assert not play(to_play, 0.01).any()


def test_memory_stays_bounded_over_many_items(monkeypatch):
    monkeypatch.setattr(play_queue, "_REMEMBERED_ITEMS", 50)
    to_play, chunk, used_bytes = PlayQueue(1), steady(48, 0.1), []
    to_play.mixer.note_latency(0, 0)  # Long ago, so all that is mixed has been heard.
    play(to_play, 0.01)
    tracemalloc.start()
    for first in range(0, 2000, 100):
        for item in range(first, first + 100):
            to_play.put(chunk, 48000, item)
        play(to_play, 0.12)
        if first in (400, 1900):
            # Python's own caches are bounded too, but fill slowly with the names that numba looks up.
            (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
            gc.collect()
            used_bytes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used_bytes[1] - used_bytes[0] < 30_000  # Remembering all would take 150 kB.
    assert (to_play.heard_s(1999), to_play.heard_s(0)) == (0.001, 0)
