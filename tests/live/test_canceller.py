"""What the runner's thread does to an engine that the audio thread runs."""

import threading

import numpy as np
import pytest

from echocanceller import load_config
from echocanceller.audio.graph.processor import ProcessedBlock
from echocanceller.engine.supervisor import Supervisor
from echocanceller.live.canceller import LiveCanceller
from echocanceller.simulation.rooms import room_response
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db

RATE = 16000
SILENCE = np.zeros(1600, np.float32)
BLOCK = ProcessedBlock(SILENCE[:, None], SILENCE[:, None], SILENCE, SILENCE, 0)


def test_observing_waits_until_the_engine_is_between_two_frames():
    canceller = LiveCanceller(16000, None, 1)
    observer = threading.Thread(target=canceller.observe, args=[BLOCK])
    with canceller._lock:
        observer.start()
        observer.join(0.2)
        assert observer.is_alive()
    observer.join(30)
    assert not observer.is_alive()


def test_the_search_leaves_the_audio_thread_free_and_still_reaches_the_engine(monkeypatch):
    canceller = LiveCanceller(16000, None, 1)
    seen = canceller._state.evidence.now

    def search(*_):
        assert canceller._lock.acquire(0)
        canceller._lock.__exit__()
        return 800

    monkeypatch.setattr(Supervisor, "observe", search)
    canceller.observe(BLOCK)
    assert seen["reported_frames"] and seen["reported_delay"] == 800


@pytest.mark.parametrize(("rooms_between", "is_remembered"), [(1, True), (5, True), (6, False)])
def test_a_pair_of_devices_that_returns_cancels_at_once_with_the_settings_of_now(
    rooms_between, is_remembered
):
    canceller, far = LiveCanceller(RATE, None, 1), load_speech("far", RATE, 6).astype(np.float32)

    def first_second_removed_db(pair):
        response = room_response(RATE, pair, rt60_s=0.25, delay_ms=30 + 20 * pair, gain_db=-6)
        played = np.pad(far, (0, RATE))
        mic = np.convolve(played, response)[: len(played)].astype(np.float32)
        canceller.use_room_of(pair)
        return level_db(mic[:RATE]) - level_db(canceller.process(mic, played)[:RATE])

    for pair in range(1 + rooms_between):
        first_second_removed_db(pair)
    canceller.reconfigure(load_config(None, {"suppressor.enabled": False}))
    removed_db = first_second_removed_db(0)
    assert 25 < removed_db < 60 if is_remembered else removed_db < 15
    assert canceller.stats.time_s == 7 * (rooms_between + 2)
