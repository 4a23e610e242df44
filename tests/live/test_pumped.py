"""What the runner's thread does to an engine that the audio thread runs."""

import threading

import numpy as np

from echocanceller.engine.supervisor import Supervisor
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

    def search(*_):
        assert canceller._lock.acquire(0)
        canceller._lock.__exit__()
        return 800

    monkeypatch.setattr(Supervisor, "observe", search)
    canceller.observe(STRETCH)
    assert seen["reported_frames"] and seen["reported_delay"] == 800
