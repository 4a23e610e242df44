"""The part of the training recipe that needs no PyTorch."""

import numpy as np
import pytest

from echocanceller.engine.suppression.features import UNIT_DB
from tests.engine.calls import RATE, noise, only, speech
from training import examples, scenes, sources


@pytest.fixture(scope="module")
def corpus():
    return sources.Corpus([speech("far", 15), speech("near", 15)], [])


def test_examples_follow_their_seed_on_any_number_of_cores(corpus, tmp_path):
    examples.write(tmp_path / "examples.npy", corpus, 4, seed=7, cores=2)
    stored = np.load(tmp_path / "examples.npy")
    assert np.array_equal(stored[3], examples.make((7, 3), corpus))
    assert not np.array_equal(stored[3], stored[2])


@pytest.mark.parametrize("low_latency", [False, True])
def test_the_targets_line_up_with_the_engines_frames(corpus, monkeypatch, low_latency):
    """A microphone that holds only the voice must call for a gain of 1, and one without it for none."""
    voice = only(noise(examples.FRAMES * 120, -25), 0, 7)
    mic = voice + only(noise(len(voice), -25, 1), 8, 15)
    scene = scenes.Scene(mic, 0 * mic, voice, RATE, {"filter_bank.low_latency": low_latency})
    monkeypatch.setattr(scenes, "draw", lambda *_: scene)
    example = examples.make((0, 0), corpus)
    wanted_db = example[:, examples.VOICE_RATIO] * (UNIT_DB / examples.STEPS_PER_UNIT)
    assert np.abs(wanted_db[10:900, 1:]).max() <= 0.5
    assert wanted_db[1100:].max() < -60
    assert example[10:900, examples.FRAME, examples.SPEAKING].all()
    assert not example[1100:, examples.FRAME, examples.SPEAKING].any()
