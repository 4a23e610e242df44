"""What the runner's thread does to an engine that the audio thread runs."""

import threading

import numpy as np

from echocanceller.engine.slips.watch import Watch
from echocanceller.live.pumped import PumpedCanceller
from echocanceller.streams.pump.tap import Stretch

SILENCE = np.zeros(1600, np.float32)
STRETCH = Stretch(SILENCE, SILENCE[:, None], SILENCE, SILENCE, 0)


def test_observing_waits_until_the_engine_is_between_two_frames():
    canceller = PumpedCanceller(16000, None, 1)
    observer = threading.Thread(target=canceller.observe, args=[STRETCH])
    with canceller._lock:
        observer.start()
        observer.join(0.2)
        assert observer.is_alive()
    observer.join(30)
    assert not observer.is_alive()


def test_the_search_leaves_the_audio_thread_free_and_still_reaches_the_engine(monkeypatch):
    canceller = PumpedCanceller(16000, None, 1)
    seen = canceller._state.evidence.now

    def search(watch, state, *_):
        assert canceller._lock.acquire(0)
        canceller._lock.__exit__()
        state.evidence.now["sighted"], state.evidence.now["sighted_delay"] = True, 800
        assert not seen["sighted"]

    monkeypatch.setattr(Watch, "run", search)
    canceller.observe(STRETCH)
    assert seen["sighted"] and seen["sighted_delay"] == 800
