"""Tracks that hear each other. The truth is each talker's known voice."""

import numpy as np
import pytest
import soxr

from echocanceller import cancel
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import ratio_db, voice_db
from tests.offline.takes import RATE, aligned, later, muted, noise, telephone, within

SECONDS = 20
# The first talks in 0-6 and 10-16 s, and the second in 5-11 and 15-20 s.
FIRST = muted(load_speech("near", RATE, SECONDS), (6, 4), (16, 4))
SECOND = muted(load_speech("far", RATE, SECONDS), (0, 5), (11, 4))


def bleed(voice, seed, level_db, delay_ms=4, rt60_s=0.3):
    heard = convolve(voice, room_response(RATE, seed=seed, delay_ms=delay_ms, rt60_s=rt60_s))
    return heard * voice.std() / heard.std() * 10 ** (level_db / 20) + noise(len(voice), seed=seed)


@pytest.mark.parametrize(
    "kind", ["table", "unequal levels", "live room", "two recorders", "stereo reference", "call"]
)
def test_the_other_talker_is_removed_and_the_own_is_kept(caplog, kind):
    first = FIRST * (0.4 if kind == "unequal levels" else 1)
    there, back = {
        "live room": ((-10, 6, 0.6), (-10, 6, 0.6)),
        "call": ((-14, 180, 0.02), (-14, 120, 0.02)),
    }.get(kind, ((-14,), (-14,)))
    mic, reference = first + bleed(SECOND, 1, *there), SECOND + bleed(first, 2, *back)
    if kind == "unequal levels":
        reference *= 2
    elif kind == "two recorders":
        reference = later(soxr.resample(reference, RATE, RATE * 1.00005), 2.3)
    elif kind == "stereo reference":
        reference = np.c_[reference, 0.7 * reference]
    out = cancel(mic, reference, RATE)
    assert voice_db(first, out, 11.5, 15) > 20
    # In a call the reference is left whole, and the suppressor is wary until it has heard the echo.
    assert voice_db(first, out, 0, 5) > (12 if kind == "call" else 20)
    assert ratio_db(mic, out, 16.5) > 25
    both = within([(10, 1), (15, 1)], len(mic))
    assert voice_db(first[both], out[both]) > voice_db(first[both], mic[both])
    assert "Each track hears the other" in caplog.text
    assert "jumps" not in caplog.text and "echocanceller.problem" not in caplog.text


@pytest.mark.parametrize("rt60_s", [0.05, 0.3, 0.6])
def test_one_turn_each_is_enough_to_keep_both_voices(rt60_s):
    question = muted(load_speech("near", RATE, 10), (5, 5))
    answer = muted(load_speech("far", RATE, 10), (0, 5))
    asker, answerer = question + bleed(answer, 1, -14, 5, rt60_s), answer + bleed(question, 2, -14, 5, rt60_s)
    out = cancel(asker, answerer, RATE)
    assert voice_db(question, out, 0, 5) > 20 and ratio_db(asker, out, 7) > 25
    out = cancel(answerer, asker, RATE)
    assert voice_db(answer, out, 5.5, 10) > 20 and ratio_db(answerer, out, 2, 5) > 25


@pytest.mark.parametrize("kind", ["ordinary call", "volume changes", "dry line", "unequal speakers"])
def test_an_echo_whose_level_varies_is_no_crosstalk(room, kind):
    played = load_speech("far", RATE, SECONDS)
    quieter = np.where(within([(4, 4), (12, 4)], len(played)), 0.15, 1).astype(np.float32)
    if kind == "ordinary call":
        mic, reference = FIRST + room(SECOND) / 4, SECOND + noise(len(SECOND))
    elif kind == "unequal speakers":
        left, right = played * (quieter == 1), played * (quieter < 1)
        mic, reference = bleed(left, 1, 0, 40) + bleed(right, 2, -12, 48), np.c_[left, right]
    else:
        echo = room(played) if kind == "volume changes" else telephone(later(played, 0.1))[: len(played)]
        mic, reference = echo * quieter, played
    timing = aligned(mic, reference).timing
    assert timing.echo and timing.crosstalk is None and timing.sent_back_s is None
