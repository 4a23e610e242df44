"""Which recordings go where, and what is made of speech."""

import numpy as np
import pytest
import soundfile

from tests.engine.calls import RATE, noise, only, ratio_db, speech
from training import corpus


def speech_from(folder, *utterances, length=6 * RATE):
    files = [folder / f"{number}.wav" for number in range(len(utterances))]
    for file, utterance in zip(files, utterances, strict=True):
        soundfile.write(file, utterance, RATE, "FLOAT")
    talkers = [corpus.Talker([file], 3) for file in files]
    return corpus.speech(np.random.default_rng(0), corpus.Corpus(talkers, [], [], []), length)


def test_all_of_a_talker_or_a_room_is_on_one_side_of_the_split(tmp_path):
    for number in range(24):
        (tmp_path / str(number) / "chapter").mkdir(parents=True)
        for name in (f"{number}a.wav", f"chapter/{number}b.WAV", f"chapter/{number}c.flac"):
            soundfile.write(tmp_path / str(number) / name, noise(RATE + 160 * number, -30), RATE)
    soundfile.write(tmp_path / "alone.wav", noise(2 * RATE, -30), RATE)
    (tmp_path / "index.csv").write_text("not a sound")
    training, validation = (corpus.read([tmp_path], [], [], [tmp_path], side) for side in (False, True))
    assert 0 < len(validation.talkers) < len(training.talkers)
    assert sorted(len(x.files) for x in training.talkers + validation.talkers) == [1] + 24 * [3]
    assert len(validation.rooms) == sum(len(x.files) for x in validation.talkers)


def test_noise_with_a_pitch_is_told_from_other_noise(tmp_path):
    time_s = np.arange(2 * RATE) / RATE
    cry = sum(np.sin(2 * np.pi * n * (420 * time_s + 3 * np.sin(5 * time_s))) / n for n in range(1, 6))
    soundfile.write(tmp_path / "cry.wav", 0.1 * cry + noise(len(cry), -40), RATE)
    soundfile.write(tmp_path / "hiss.wav", noise(3 * RATE, -20), RATE)
    soundfile.write(tmp_path / "roar.wav", np.convolve(noise(3 * RATE, -40), np.hanning(12)), RATE)
    recordings = corpus.read([tmp_path], [], [tmp_path], [], held_out=False)
    assert len(recordings.noise) == 3
    assert [len(x) for x in recordings.pitched_noise] == [len(cry)]


def test_speech_without_a_talker_is_refused(tmp_path):
    with pytest.raises(corpus.CorpusError, match="no talker for training"):
        corpus.read([tmp_path], [], [], [], held_out=False)


def test_speech_loses_its_hiss_and_the_pauses_at_its_ends(tmp_path):
    talk = only(noise(6 * RATE, -25), 2, 3) + only(noise(6 * RATE, -25), 3.5, 4.5)
    cleaned = speech_from(tmp_path, talk + noise(len(talk), -65, 1))
    blocks = sorted(cleaned.reshape(-1, 800), key=np.std)
    assert ratio_db(blocks[-1], blocks[10]) > 50
    assert np.mean(np.std(blocks, axis=1) > 0.5) > 0.65


def test_noisy_speech_is_never_drawn(tmp_path):
    talk = only(speech("near", 3), 1, 3)
    noisy = talk + noise(len(talk), -30)
    assert np.quantile(np.abs(speech_from(tmp_path, *9 * [noisy], talk)), 0.1) < 0.01
    with pytest.raises(corpus.CorpusError, match="24 dB over its noise"):
        speech_from(tmp_path, noisy)


def test_a_file_that_is_damaged_past_its_header_is_named(tmp_path):
    file = tmp_path / "damaged.flac"
    soundfile.write(file, speech("near", 3), RATE)
    file.write_bytes(file.read_bytes()[:9000] + bytes(9000))
    recordings = corpus.Corpus([corpus.Talker([file], 3)], [], [], [])
    with pytest.raises(corpus.CorpusError, match=r"cannot read .*damaged\.flac"):
        corpus.speech(np.random.default_rng(0), recordings, 6 * RATE)
