"""A second loudspeaker that plays the same sound much later or earlier."""

import numpy as np
import pytest

from echocanceller import EchoCanceller, load_config
from tests.engine.calls import FILTER_ALONE, RATE, drifted, echo, join, only, ratio_db, speech, voice_db


def two_speakers(far, delay_ms=440, gain=0.6, ppm=0):
    return echo(far, 0, delay_ms=40, rt60_s=0.15), gain * drifted(
        echo(far, 1, delay_ms=delay_ms, rt60_s=0.15), ppm
    )


def run(mic, far, settings=FILTER_ALONE):
    canceller = EchoCanceller(RATE, load_config(None, settings))
    out = canceller.process(mic, far)[canceller.latency_samples :]
    return out, bool(canceller._state.second.now["active"][0])


@pytest.mark.parametrize(
    ("delay_ms", "gain", "ppm"), [(440, 0.6, 0), (280, 0.15, 0), (900, 2, 0), (500, 1, 100)]
)
def test_the_filter_removes_both(delay_ms, gain, ppm):
    far = speech("far", 16)
    mic = sum(two_speakers(far, delay_ms, gain, ppm))
    assert ratio_db(mic, run(mic, far)[0], 10, 15) > 25


@pytest.mark.parametrize(("after_ms", "from_s"), [(150, 0), (120, 4), (190, 4)])
def test_one_that_the_first_filter_spans_and_does_not_learn_is_removed_too(after_ms, from_s):
    far = speech("far", 14)
    first, second = two_speakers(far, 40 + after_ms, 0.7)
    mic = first + only(second, from_s, None)
    assert ratio_db(mic, run(mic, far)[0], 9, 13) > 30


def test_a_voice_is_kept_over_both():
    far, near = speech("far", 16), only(speech("near", 16), 8, 16)
    out, _ = run(sum(two_speakers(far)) + near, far)
    assert voice_db(near, out, 9, 15) > 20


def test_both_are_followed_through_a_jump():
    far = speech("far", 16)
    mic = sum(two_speakers(far))
    mic = join(mic, np.roll(mic, 900), 10)
    assert ratio_db(mic, run(mic, far)[0], 12, 15) > 22


def test_the_second_filter_stops_when_its_speaker_does():
    far = speech("far", 18)
    first, second = two_speakers(far)
    mic = first + only(second, 0, 8)
    out, is_active = run(mic, far)
    assert ratio_db(mic, out, 10, 17) > 25
    assert not is_active


@pytest.mark.parametrize("kind", ["reverberant", "loop", "jump"])
def test_one_speaker_costs_one_filter(kind):
    far = np.resize(speech("far", 0.5 if kind == "loop" else 8), 8 * RATE)
    mic = echo(far, rt60_s=1.0 if kind == "reverberant" else 0.2)
    assert not run(join(mic, np.roll(mic, RATE // 2), 6) if kind == "jump" else mic, far)[1]
