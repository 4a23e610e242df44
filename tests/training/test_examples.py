"""The part of the training recipe that needs no PyTorch."""

import numpy as np
import pytest
import soundfile

from echocanceller.engine.dsp.bands import WIDTHS
from tests.engine.calls import RATE, noise, only, speech
from training import corpus, examples, instruments, scenes
from training.signals import active_rms


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    files = [tmp_path_factory.mktemp("speech") / f"{name}.wav" for name in ("far", "near")]
    for file in files:
        soundfile.write(file, speech(file.stem, 15), RATE)
    room = noise(4000, 0) * np.exp(-np.arange(4000, dtype=np.float32) / 500)
    return corpus.Corpus([corpus.Talker([file], 15) for file in files], [], [noise(RATE, 0)], [room])


def test_examples_follow_their_seed_and_only_missing_ones_are_made(recordings, tmp_path):
    examples.write(tmp_path, recordings, 0, seed=(7,), cores=1)
    (tmp_path / "0.example").write_bytes(b"kept")
    (tmp_path / "2.part").write_bytes(b"cut short")
    examples.write(tmp_path, recordings, 3, seed=(7,), cores=2)
    kept, second, third = examples.files(tmp_path)
    assert kept.read_bytes() == b"kept"
    assert examples.read(third).tobytes() == examples.make((7, 2), recordings).tobytes()
    assert second.read_bytes() != third.read_bytes()
    assert np.isfinite(examples.read(second)["geometry"]).all()


@pytest.mark.parametrize("mark", [None, "another"])
def test_examples_in_another_format_are_refused_and_kept(recordings, tmp_path, mark):
    (tmp_path / "0.example").write_bytes(b"old")
    if mark:
        (tmp_path / "format").write_text(mark)
    with pytest.raises(corpus.CorpusError, match="other features or labels"):
        examples.write(tmp_path, recordings, 1, seed=(7,), cores=1)
    assert (tmp_path / "0.example").read_bytes() == b"old"


@pytest.mark.parametrize("low_latency", [False, True])
def test_the_targets_line_up_with_the_engines_frames(low_latency):
    """A microphone that holds only the voice must call for a gain of 1, and one without it for none."""
    voice = only(noise(examples.FRAMES * 240, -25), 0, 7)
    mic = voice + only(noise(len(voice), -25, 1), 8, 15)
    example = examples.record(
        scenes.Scene(mic, 0 * mic, voice, RATE, {"filter_bank.low_latency": low_latency}, "instrument")
    )
    error, _, _, voice_along_error, *_ = example["geometry"].astype(float).swapaxes(0, 1)
    assert voice_along_error[5:450, 1:] == pytest.approx(error[5:450, 1:], rel=0.02)
    assert not voice_along_error[550:].any()
    assert example["sounding"][5:450].all()
    assert not example["sounding"][550:].any()
    assert not example["is_voice"].any()


def test_the_geometry_gives_the_distance_from_the_voice():
    error, change, voice = np.random.default_rng(0).standard_normal((3, 5, 2 * WIDTHS.sum())).view(complex)
    e, c1, c2, v1, v2, v3 = examples.geometry(error, change, voice).swapaxes(0, 1)
    per_bin = np.abs(0.7 * (error + 0.4 * change) - voice) ** 2
    per_band = np.transpose([band.mean(axis=1) for band in np.split(per_bin, np.cumsum(WIDTHS)[:-1], axis=1)])
    assert (0.7 * (e + 0.4 * c1) - v1) ** 2 + (0.28 * c2 - v2) ** 2 + v3**2 == pytest.approx(
        per_band, abs=0.01
    )


@pytest.mark.parametrize("seed", range(4))
def test_instruments_fill_their_length_at_unit_level(seed):
    random, length = np.random.default_rng(seed), 4 * RATE
    for sound in (
        instruments.plucked(random, length),
        instruments.melody(random, length, sung=seed % 2 == 0),
        instruments.whistle(random, length),
        instruments.beeps(random, length),
    ):
        assert len(sound) == length
        assert 0.1 < sound.std() <= 1.01


def test_a_loud_noise_is_not_labelled_as_a_voice(recordings):
    drawn = (
        scenes.draw(np.random.default_rng(seed), recordings, examples.LENGTH, "noise") for seed in range(99)
    )
    scene = next(x for x in drawn if not x.voice.any() and x.mic.std() > 0.01)
    assert scene.sound == "silence"
    assert not examples.record(scene)["sounding"].any()


def test_a_voice_lies_far_under_a_song(recordings):
    drawn = [scenes.draw(np.random.default_rng(seed), recordings, 8 * RATE, "song") for seed in range(12)]
    under_db = [20 * np.log10(active_rms(x.mic) / active_rms(x.voice)) for x in drawn if x.voice.any()]
    assert np.median(under_db) > 10
    assert max(under_db) > 20


def test_the_far_end_often_first_answers_as_the_users_turn_ends(recordings):
    def sounds(x):
        levels = x.reshape(-1, RATE // 10).std(axis=1)
        return np.flatnonzero(levels > 0.2 * levels.max())

    drawn = [scenes.draw(np.random.default_rng(seed), recordings, 8 * RATE, "turns") for seed in range(12)]
    spoken = [(sounds(x.voice), sounds(x.reference)[0]) for x in drawn]
    assert sum(near[0] < answer - 5 and answer - 10 in range(near[-1]) for near, answer in spoken) >= 6
