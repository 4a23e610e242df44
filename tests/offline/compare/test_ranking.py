import base64
import io
import re
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echocanceller import load_config
from echocanceller.offline import batch
from echocanceller.offline.compare.candidates import sweep
from echocanceller.simulation.speech import load_speech
from tests.files.media import Audio, write_media


def test_the_four_algorithms_are_ranked_by_default(cli, pair):
    printed = cli("compare", *pair, "--plot", "curves.png").stdout
    lines = printed.splitlines()
    rows = [line.split() for line in lines[2:6]]
    assert {row[0] for row in rows} == {"subband", "fast-hinf", "nlms", "affine-projection"}
    scores = [float(row[1]) for row in rows]
    assert scores == sorted(scores, reverse=True) and scores[-1] > 0
    assert f"Against {rows[1][0]}, the next, it" in " ".join(printed.split())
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


def test_where_replay_measures_no_erle_compare_gives_none_and_counts_no_voice_as_echo(cli, call, monkeypatch):
    monkeypatch.setattr("echocanceller.engine.metering.erle.is_measurable", lambda erle: False)
    voice = 2 * load_speech("near", call.rate, 6) * (np.arange(len(call.mic)) > 3 * call.rate)
    soundfile.write("mic.wav", call.mic + voice, call.rate, "FLOAT")
    soundfile.write("ref.wav", call.reference, call.rate, "FLOAT")
    replayed = cli("replay", "mic.wav", "ref.wav", "--json").summary
    (entry,) = cli("compare", "mic.wav", "ref.wav", "-c", "subband", "--json").summary["ranking"]
    assert replayed["erle_db"] is entry["erle_db"] is entry["filter_erle_db"] is None
    assert entry["mic_to_output_db"] < 3 and entry["echo_db"] > 10


def test_a_sweep_of_an_ignored_setting_names_no_winner(cli, pair):
    result = cli("compare", *pair, "--sweep", "filter.nlms.step=0.1,0.5", "--json")
    assert result.stderr.count("filter.nlms.step has no effect") == 1
    assert result.summary["winner"] is None
    assert [entry["name"] for entry in result.summary["ranking"]] == ["default"]


def test_a_setting_is_swept_only_for_the_filters_that_use_it():
    bases = {name: load_config(name) for name in ("subband", "nlms")}
    configs, _ = sweep(bases, [("filter.nlms.step", "0.1,0.5")])
    assert list(configs) == ["subband", "nlms step=0.1", "nlms step=0.5"]


@pytest.mark.parametrize("swept", ["double_talk.threshold=0.2,0.9", "gain_control.enabled=on,off"])
def test_a_sweep_that_the_score_cannot_see_names_no_winner(cli, pair, swept):
    result = cli("compare", *pair, "--sweep", swept)
    assert "which is not scored" in result.stderr and "No winner" in result.stdout


def test_an_unstable_gamma_in_a_sweep_gets_its_warning(cli, pair):
    warnings = cli("compare", *pair, "-c", "fast-hinf", "--sweep", "filter.fast_hinf.gamma=2,null").stderr
    assert warnings.count("warning: filter.fast_hinf.gamma is 2") == 1


def test_the_verdict_gives_the_differences_of_the_table(cli, pair):
    summary = cli("compare", *pair, "--sweep", "high_pass.cutoff_hz=40,500", "--json").summary
    best, worst = summary["ranking"]
    loss_db = best["voice_db"] - worst["voice_db"]
    assert summary["winner"] == "cutoff_hz=40" and loss_db > 3
    assert f"keeps {loss_db:.1f} dB more of the voice" in summary["verdict"]


def test_the_report_plays_what_each_config_gives(cli, pair):
    Path("a&b.yaml").write_text("suppressor.enabled: false")
    cli("compare", *pair, "-c", "a&b.yaml", "-c", "subband", "--report", "both.html")
    page = Path("both.html").read_text(encoding="utf-8")
    assert "a&b" not in page and "enabled: false" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    for label, config in (("a&amp;b.yaml", "a&b.yaml"), ("subband", "subband")):
        sounds = re.findall(f'aria-label="{label}" src="data:audio/flac;base64,([^"]*)"', page)
        recorded, with_voice = (soundfile.read(io.BytesIO(base64.b64decode(sound)))[0] for sound in sounds)
        cli("replay", *pair, "-c", config, "-o", "out.wav")
        # replay treats the last moments apart.
        assert np.allclose(recorded[:-4000], soundfile.read("out.wav")[0][:-4000], atol=1e-4)
        assert np.std(with_voice) > 2 * np.std(recorded)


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
        (["--report", "other.wav"], "writes no sound"),
    ],
)
def test_a_bad_request_is_refused(cli, pair, options, cause):
    assert cause in cli("compare", *pair, *options, status=2).stderr
