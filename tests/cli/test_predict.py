import json

import numpy as np
import pytest
import soundfile
from typer.testing import CliRunner

from echocanceller.cli.app import app
from echocanceller.simulation.rooms import convolve, room_response
from echocanceller.simulation.speech import load_speech


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", load_speech("far", 16000, 3), 16000)
    soundfile.write("room.wav", room_response(48000, rt60_s=0.4, delay_ms=5), 48000, "FLOAT")
    soundfile.write("silence.wav", np.zeros(32000), 16000)
    soundfile.write("short.wav", np.ones(100) / 2, 16000)
    soundfile.write("nan.wav", np.full(32000, np.nan), 16000, "FLOAT")


def predict(*arguments, status=0):
    result = CliRunner().invoke(app, ["predict", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


def test_a_response_at_another_rate_keeps_its_gain():
    echo = convolve(load_speech("far", 48000, 3), soundfile.read("room.wav")[0])
    summary = predict("speech.wav", "--response", "room.wav", "--algorithm", "fast-hinf", "--json")
    assert summary["echo_dbfs"] == pytest.approx(20 * np.log10(echo.std()), abs=1)


def test_a_longer_filter_is_promised_more_in_a_reverberant_room():
    short, long = (
        predict("speech.wav", "--response", "room.wav", "--set", f"filter.tail_ms={tail}", "--json")
        for tail in (64, 256)
    )
    assert long["best_erle_db"] > short["best_erle_db"] + 10


def test_each_band_has_its_optimal_filter():
    bands = predict("speech.wav", "--save-filters", "filters.npy", "--json")["bands"]
    assert np.count_nonzero(np.load("filters.npy"), axis=1).tolist() == [band["taps"] for band in bands]
    assert all(band["least_error_dbfs"] < band["echo_dbfs"] for band in bands)


@pytest.mark.parametrize(
    "options",
    [[], ["--noise-dbfs", "-40"], ["--noise-dbfs", "-120", "-c", "low-latency"], ["--response", "room.wav"]],
    ids=str,
)
def test_the_octaves_and_the_bands_add_up_to_the_best_case(options):
    summary = predict("speech.wav", *options, "--json")
    mic_db, erle_db = np.array([(octave["mic_dbfs"], octave["erle_db"]) for octave in summary["octaves"]]).T
    mic, out = np.sum(10 ** (mic_db / 10)), np.sum(10 ** ((mic_db - erle_db) / 10))
    assert 10 * np.log10(mic / out) == pytest.approx(summary["best_erle_db"], abs=0.2)
    assert sum(10 ** (band["out_dbfs"] / 10) for band in summary["bands"]) == pytest.approx(out, rel=1e-3)


def test_a_pause_in_the_reference_is_not_shown_as_a_failure_to_cancel():
    soundfile.write("pause.wav", np.insert(load_speech("far", 16000, 2), 16000, np.zeros(16000)), 16000)
    first, pause, last = predict("pause.wav", "-c", "nlms", "--json")["erle_by_second_db"]
    assert pause is None and min(first, last) > 3
    assert f"{round(first)}   -" in predict("pause.wav", "-c", "nlms")


def test_a_higher_order_is_promised_to_learn_sooner():
    first, eighth = (
        predict(
            "speech.wav", "-c", "affine-projection", "--set", f"filter.affine_projection.order={p}", "--json"
        )
        for p in (1, 8)
    )
    assert len(first["erle_by_second_db"]) == 3
    assert eighth["erle_by_second_db"][2] > first["erle_by_second_db"][2] + 3


@pytest.mark.parametrize(
    ("algorithm", "words"),
    [("subband", "In the bands"), ("nlms", "Settles at"), ("fast-hinf", "not predicted")],
)
def test_the_report_says_what_it_rests_on(algorithm, words):
    report = predict("speech.wav", "--algorithm", algorithm)
    assert words in report and "simulated" in report


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing.wav"], "no such file"),
        (["silence.wav"], "is silent"),
        (["short.wav"], "a second or more"),
        (["nan.wav"], "NaN"),
        (["speech.wav", "--response", "speech.wav"], "not an impulse response"),
        (["speech.wav", "--noise-dbfs", "nan"], "-200 to 0"),
        (["speech.wav", "--save-filters", "speech.wav"], "would overwrite"),
        (["speech.wav", "--save-filters", "f.npy", "--algorithm", "nlms"], "needs the subband filter"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    assert cause in predict(*arguments, status=2)
