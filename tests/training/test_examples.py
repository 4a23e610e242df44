"""The part of the training recipe that needs no PyTorch."""

import numpy as np
import pytest
import soundfile

from echocanceller.engine.dsp.bands import WIDTHS
from tests.engine.calls import RATE, noise, only, ratio_db, speech
from training import corpus, examples, instruments, scenes


@pytest.fixture(scope="module")
def recordings():
    room = noise(4000, 0) * np.exp(-np.arange(4000, dtype=np.float32) / 500)
    return corpus.Corpus([speech("far", 15), speech("near", 15)], [], [noise(RATE, 0)], [room])


def test_examples_follow_their_seed_and_only_missing_ones_are_made(recordings, tmp_path):
    (tmp_path / "0.example").write_bytes(b"kept")
    (tmp_path / "2.part").write_bytes(b"cut short")
    examples.write(tmp_path, recordings, 3, seed=(7,), cores=2)
    kept, second, third = examples.files(tmp_path)
    assert kept.read_bytes() == b"kept"
    assert examples.read(third).tobytes() == examples.make((7, 2), recordings).tobytes()
    assert second.read_bytes() != third.read_bytes()
    assert np.isfinite(examples.read(second)["geometry"]).all()


@pytest.mark.parametrize("low_latency", [False, True])
def test_the_targets_line_up_with_the_engines_frames(low_latency):
    """A microphone that holds only the voice must call for a gain of 1, and one without it for none."""
    voice = only(noise(examples.FRAMES * 240, -25), 0, 7)
    mic = voice + only(noise(len(voice), -25, 1), 8, 15)
    example = examples.record(
        scenes.Scene(mic, 0 * mic, voice, RATE, {"filter_bank.low_latency": low_latency})
    )
    error, _, _, voice_along_error, *_ = example["geometry"].astype(float).swapaxes(0, 1)
    assert voice_along_error[5:450, 1:] == pytest.approx(error[5:450, 1:], rel=0.02)
    assert not voice_along_error[550:].any()
    assert example["speaking"][5:450].all()
    assert not example["speaking"][550:].any()


def test_the_geometry_gives_the_distance_from_the_voice():
    error, change, voice = np.random.default_rng(0).standard_normal((3, 5, 2 * WIDTHS.sum())).view(complex)
    e, c1, c2, v1, v2, v3 = examples.geometry(error, change, voice).swapaxes(0, 1)
    per_bin = np.abs(0.7 * (error + 0.4 * change) - voice) ** 2
    per_band = np.transpose([band.mean(axis=1) for band in np.split(per_bin, np.cumsum(WIDTHS)[:-1], axis=1)])
    assert (0.7 * (e + 0.4 * c1) - v1) ** 2 + (0.28 * c2 - v2) ** 2 + v3**2 == pytest.approx(
        per_band, abs=0.01
    )


def test_talkers_are_split_cleaned_of_hiss_and_left_out_if_noisy(tmp_path):
    talk = only(speech("near", 3), 1, 3)
    for number in range(24):
        soundfile.write(
            tmp_path / f"{number}.wav", (talk + noise(len(talk), -65))[: len(talk) - 160 * number], RATE
        )
    soundfile.write(tmp_path / "noisy.wav", talk + noise(len(talk), -30), RATE)
    training, validation = (
        corpus.read([tmp_path], [], [], [], held_out).speech for held_out in (False, True)
    )
    assert 0 < len(validation) < len(training)
    assert sorted(map(len, training + validation)) == [len(talk) - 160 * n for n in range(23, -1, -1)]
    assert ratio_db(training[0][RATE:], training[0][: RATE // 2]) > ratio_db(talk, noise(RATE // 2, -65)) + 10


@pytest.mark.parametrize("seed", range(4))
def test_instruments_fill_their_length_at_unit_level(seed):
    random, length = np.random.default_rng(seed), 4 * RATE
    for sound in (
        instruments.plucked(random, length),
        instruments.melody(random, length, sung=seed % 2 == 0),
        instruments.beeps(random, length),
    ):
        assert len(sound) == length
        assert 0.1 < sound.std() <= 1.01
