import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller import load_config
from echocanceller.offline import batch
from echocanceller.offline.compare.score import ProbeVoice, ratio_db, score
from echocanceller.simulation.speech import load_speech
from tests.files.media import Audio, write_media


def score_of(process, call):
    """Scores a made-up canceller, which is told the echo and the voice apart."""
    echoes = np.split(call.mic, 60)
    echo_dbfs = 20 * np.log10(np.std(call.mic))
    probe = ProbeVoice(load_speech("near", call.rate, 6), call.rate, np.ones(60, bool), echo_dbfs)
    for index, (mic, echo) in enumerate(probe.laid_over(zip(echoes, echoes, strict=True))):
        probe.listen(index, process(echo, mic - echo))
    left = process(call.mic, np.zeros_like(call.mic))
    return score(ratio_db(np.sum(call.mic**2), np.sum(left**2)), probe.voice_db)


def test_the_score_cannot_be_won_by_muting(call):
    assert score_of(lambda echo, voice: 0 * echo, call) == 0
    assert score_of(lambda echo, voice: echo + voice, call) == 0
    modest = score_of(lambda echo, voice: 0.3 * echo + voice, call)
    for gain in (0.5, 0.1, 0.01):
        assert score_of(lambda echo, voice, gain=gain: gain * (echo + voice), call) < modest
    assert score_of(lambda echo, voice: 0.1 * voice, call) < modest
    assert score_of(lambda echo, voice: 0.03 * echo + voice, call) > 2 * modest


def test_voice_is_the_ratio_to_the_damage(call):
    # No echo is left, and a tenth of the voice's amplitude is lost.
    assert score_of(lambda echo, voice: 0.9 * voice, call) == pytest.approx(np.sqrt(45 * 20), abs=0.01)


def test_inaudible_depth_does_not_make_up_for_a_damaged_voice():
    assert score(75, 10) < score(45, 11)


def test_the_four_algorithms_are_ranked_by_default(cli, pair):
    lines = cli("compare", *pair, "--plot", "curves.png").stdout.splitlines()
    rows = [line.split() for line in lines[2:6]]
    assert {row[0] for row in rows} == {"subband", "fast-hinf", "nlms", "affine-projection"}
    scores = [float(row[1]) for row in rows]
    assert scores == sorted(scores, reverse=True) and scores[-1] > 0
    assert Path("curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_sweep_saves_the_best(cli, pair):
    options = ["--sweep", "filter.tail_ms=16,160", "--set", "suppressor.enabled=off", "--save", "best.yaml"]
    best, worst = cli("compare", *pair, *options, "--json").summary["ranking"]
    assert (best["name"], worst["name"]) == ("tail_ms=160", "tail_ms=16")
    assert best["filter_erle_db"] == pytest.approx(best["erle_db"], abs=1)
    assert best["median_filter_erle_db"] > worst["median_filter_erle_db"] + 6
    assert 0 < best["converge_s"] < 3
    assert load_config("best.yaml") == load_config(None, {"filter.tail_ms": 160, "suppressor.enabled": False})


@pytest.mark.parametrize("preset", ["subband", "voice-agent", "nlms"])
def test_compare_and_replay_report_the_same_figures(cli, pair, preset):
    (entry,) = cli("compare", *pair, "-c", preset, "--json").summary["ranking"]
    replayed = cli("replay", *pair, "-c", preset, "-o", "out.wav", "--json").summary
    for key in ("erle_db", "filter_erle_db", "mic_to_output_db"):
        assert entry[key] == pytest.approx(replayed[key], abs=0.2), key


def test_a_suppressor_that_does_nothing_is_not_the_best(cli, pair):
    ranking = cli("compare", *pair, "--sweep", "suppressor.strength=0,0.5,1", "--json").summary["ranking"]
    assert ranking[-1]["name"] == "strength=0"


def test_tracks_of_one_file_can_be_chosen(cli, call):
    write_media("call.mkv", *(Audio(samples, "flac") for samples in (call.reference, 0 * call.mic, call.mic)))
    options = ["--mic-track", 3, "--reference-track", 1, "-c", "subband", "--json"]
    assert cli("compare", "call.mkv", *options).summary["ranking"][0]["median_filter_erle_db"] > 20


def test_every_core_takes_a_job_and_a_crash_stops_only_its_own(monkeypatch):
    monkeypatch.setattr(batch, "core_count", lambda: 3)
    together = threading.Barrier(3)

    def work(number, tick):
        together.wait(timeout=60)
        return 6 // number

    first, failure, last = batch.run_all(work, [1, 0, 2], str, lambda share: None)
    assert (first, last, failure.bad_input) == (6, 3, False)
    assert failure.message.startswith("0: ZeroDivisionError")


def test_cutting_into_the_voice_costs_score(cli, pair):
    best, worst = cli("compare", *pair, "--sweep", "high_pass.cutoff_hz=40,500", "--json").summary["ranking"]
    assert worst["name"] == "cutoff_hz=500"
    assert worst["voice_db"] < best["voice_db"] - 3


def test_a_folder_goes_on_past_bad_and_useless_pairs(cli, call):
    for name, gain in (("a", 1), ("b", 0.3), ("silent", 1), ("broken", 1)):
        soundfile.write(f"{name}_mic.wav", gain * call.mic, call.rate)
        soundfile.write(f"{name}_ref.wav", call.reference * (name != "silent"), call.rate)
    Path("broken_mic.wav").write_text("")
    summary = cli("compare", ".", "-c", "subband", "--plot", "curves.svg", "--json", status=2).summary
    (entry,) = summary["ranking"]
    assert [pair["name"] for pair in entry["pairs"]] == ["a", "b"]
    assert entry["score"] == pytest.approx(np.mean([pair["score"] for pair in entry["pairs"]]))
    assert (summary["unscored"], summary["failed"][0]["name"]) == (["silent"], "broken")
    assert "Mean of 2 pairs" in Path("curves.svg").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--sweep", "filter.tail=1,2"], "Did you mean filter.tail_ms"),
        (["--sweep", "filter.tail_ms=64,big"], "found 'big'"),
        (["--sweep", "filter.tail_ms=" + ",".join(map(str, range(20, 400)))], "the limit is 256"),
        (["--save", "mic.wav"], "would overwrite"),
    ],
)
def test_a_bad_request_is_refused(cli, pair, options, cause):
    assert cause in cli("compare", *pair, *options, status=2).stderr
