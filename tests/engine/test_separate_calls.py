"""The reference and the microphone in separate calls."""

import queue
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from echocanceller import EchoCanceller
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.listening import level_db

RATE = 16000


@pytest.mark.parametrize("channels", [1, 2])
def test_bursts_from_another_thread_give_the_output_of_paired_calls(channels):
    far = np.stack([load_speech(voice, RATE, 3) for voice in ("far", "near")[:channels]], axis=1)
    far[-RATE:] = 0  # Never queued: an empty queue is silence.
    mic = convolve(far.sum(axis=1), room_response(RATE))
    canceller, queued = EchoCanceller(RATE, reference_channels=channels), queue.SimpleQueue()

    def talk():
        for burst in np.split(far[:-RATE], [1, 7000, 7000, 7003, 20000]):
            scratch = burst.copy()
            canceller.queue_reference(scratch)
            scratch[:] = 1  # The caller may use its buffer again.
            queued.put(len(burst))
        queued.put(RATE)

    with ThreadPoolExecutor(1) as pool:
        talking, out, ready = pool.submit(talk), [], 0
        for block in mic.reshape(-1, 160):
            while ready < 160 * (len(out) + 1):
                ready += queued.get(timeout=60)
            out.append(canceller.process(block))
        talking.result()
    assert np.array_equal(
        np.concatenate(out), EchoCanceller(RATE, reference_channels=channels).process(mic, far)
    )


def test_a_player_that_starts_each_answer_a_little_late_is_still_cancelled():
    answers = load_speech("far", RATE, 20).reshape(5, -1)
    canceller, response, random = EchoCanceller(RATE), room_response(RATE), np.random.default_rng(0)
    erles_db = []
    for answer, late in zip(answers, (0, 130, 45, 300, 210), strict=True):
        mic = convolve(np.pad(answer, (late, RATE - late)), response) + random.normal(0, 1e-4, 5 * RATE)
        canceller.queue_reference(answer)
        erles_db.append(level_db(mic[RATE:]) - level_db(canceller.process(mic)[RATE:]))
    assert min(erles_db[1:]) > 20


def test_the_queue_is_bounded_and_can_be_cleared():
    canceller = EchoCanceller(RATE)
    canceller.queue_reference(load_speech("far", RATE, 60))
    with pytest.raises(queue.Full):
        canceller.queue_reference(np.zeros(1))
    canceller.clear_reference()
    canceller.process(np.zeros(RATE))
    assert canceller.stats.far_active_s == 0
    canceller.queue_reference(np.zeros(1))
