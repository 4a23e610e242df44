"""Removing only the noise. The truth is the known voice under it."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller import cancel
from echocanceller.simulation.speech import load_speech
from tests.engine.calls import ratio_db, voice_db

RATE = 16000
VOICE = np.r_[load_speech("near", RATE, 5), np.zeros(2 * RATE, np.float32)]
NOISY = VOICE + np.random.default_rng(0).normal(0, 0.01, len(VOICE)).astype(np.float32)


def test_the_noise_goes_and_the_voice_stays(cli, caplog):
    soundfile.write("voice.wav", NOISY, RATE, "FLOAT")
    result = cli("replay", "voice.wav", "--no-reference", "-o", "clean.wav", "--report", "clean.html")
    out = soundfile.read("clean.wav", dtype="float32")[0]
    assert ratio_db(NOISY, out, 5.5) > 15 and voice_db(VOICE, out) > voice_db(VOICE, NOISY) + 3
    assert result.stderr == "" and "noise only" in result.stdout
    assert Path("clean.html").read_text().count("<audio") == 2
    assert np.array_equal(cancel(NOISY, None, RATE), out) and not caplog.records


def test_a_folder_gives_a_file_for_each_microphone(cli):
    Path("in").mkdir()
    for name in ("a.wav", "b_mic.flac", "b_ref.flac"):
        soundfile.write(f"in/{name}", NOISY[:RATE], RATE)
    assert "Skipped b_ref.flac" in cli("replay", "in", "--no-reference", "-o", "out").stderr
    assert sorted(path.name for path in Path("out").iterdir()) == ["a_out.wav", "b_mic_out.flac"]


@pytest.mark.parametrize(
    "more", [["ref.wav"], ["--reference-channel", 2], ["--offset", 1], ["--set", "suppressor.enabled=false"]]
)
def test_what_contradicts_it_is_refused(cli, pair, more):
    assert "reference" in cli("replay", "mic.wav", "--no-reference", *more, status=2).stderr
