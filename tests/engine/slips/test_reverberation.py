"""An echo with no direct sound, as from round a corner in a stairwell, leaves no peak to be found by."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, ProblemCause
from echocanceller.simulation.rooms import convolve
from tests.engine.calls import RATE, noise, speech
from tests.engine.slips.plumbing import Call, blocks, lost

# Most of this echo lies beyond the filter's tail. Unfound, it loses 0 dB.
ENOUGH_DB = 15


def stairwell(far, delay_ms, seed=0):
    """The response swells for 80 ms, and has an RT60 of 2 s."""
    time_s = np.arange(RATE) / RATE
    response = noise(RATE, 0, seed) * np.minimum(time_s / 0.08, 1) * 10 ** (-3 * time_s / 2)
    response = np.pad(0.5 * response / np.linalg.norm(response), (delay_ms * RATE // 1000, 0))
    return convolve(far, response).astype(np.float32) + noise(len(far), seed=seed + 1)


def call(*streams):
    return Call(*streams, canceller=EchoCanceller(RATE))


@pytest.mark.parametrize(("voice", "delay_ms"), [("far", 40), ("near", 500)])
def test_it_is_found_and_held(voice, delay_ms):
    far = speech(voice, 20)
    heard = call(blocks("play", far), blocks("hear", stairwell(far, delay_ms, seed=delay_ms)))
    assert min(heard.removed_db(t, t + 2) for t in range(6, 20, 2)) > ENOUGH_DB
    assert (heard.moves, heard.problems) == (0, {})
    assert heard.canceller.stats.delay_ms == pytest.approx(delay_ms + 60, abs=70)


@pytest.mark.parametrize(("kind", "from_s", "to_s"), [("hear", 0, 2), ("hear", 6, 6.4), ("play", 6, 6.3)])
def test_it_is_found_again_after_a_slip(kind, from_s, to_s):
    far = speech("far", to_s + 9)
    when = {"play": lambda t: t, "hear": lambda t: t, kind: lost(from_s, to_s)}
    mic = stairwell(far, 100)
    # Without the rest of the reference in hand, lost reference is no slip.
    ahead_s = 1 if kind == "play" else 0
    played = blocks("play", far, lambda t: when["play"](t) and max(t - ahead_s, 0))
    assert call(played, blocks("hear", mic, when["hear"])).removed_db(to_s + 6) > ENOUGH_DB


def test_a_reference_that_comes_after_it_is_named():
    far = speech("far", 14)
    heard = call(blocks("play", far, lambda t: t + 0.4), blocks("hear", stairwell(far, 100)))
    assert heard.problems[ProblemCause.REFERENCE_LATE][1].delay_ms == pytest.approx(-300, abs=70)


def test_unrelated_sound_in_such_a_room_is_no_echo():
    far = speech("far", 14)
    heard = call([(0, "play", far)], blocks("hear", stairwell(speech("far", 14, from_s=25), 100)))
    assert (heard.moves, heard.problems, heard.canceller.stats.delay_ms) == (0, {}, None)
