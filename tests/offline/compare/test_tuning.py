"""`tune` on real sound, and its decisions on made-up scores whose truth is known."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import yaml

from echocanceller import load_config
from echocanceller.config.cautions import why_ignored
from echocanceller.config.schema import SETTINGS, changed, differences
from echocanceller.offline.compare import ranking, tuning
from echocanceller.offline.compare.trial import Survey, Trial

NLMS = load_config("nlms", {"filter.tail_ms": 128, "filter.nlms.step": 0.5})


@pytest.fixture
def tune(monkeypatch):
    """Tunes on recordings of 10 s. `figures(config, survey)` gives echo and voice, and a run takes 0.1 s."""

    def run(figures, count=9, start=NLMS, fixed=(), limit_s=1000):
        clock, runs = SimpleNamespace(monotonic=lambda: 0.1 * len(runs)), []

        def run_trial(survey, config, tick):
            runs.append((survey, config))
            echo_db, voice_db = figures(config, survey)
            return Trial(echo_db, None, None, None, voice_db, None, 1, np.zeros(0), echo_db, True)

        steps = np.ones(100, bool)
        monkeypatch.setattr(ranking, "align", lambda pair, *_: SimpleNamespace(pair=pair))
        monkeypatch.setattr(
            ranking, "survey", lambda pair, *_: Survey(pair, steps, steps, steps, True, [], [])
        )
        monkeypatch.setattr(ranking, "run_trial", run_trial)
        monkeypatch.setattr(tuning, "time", clock)
        monkeypatch.setattr(tuning, "core_count", lambda: 1)
        pairs = [SimpleNamespace(name=f"pair {number}") for number in range(count)]
        return tuning.tune(pairs, start, fixed, None, limit_s, lambda _: None), runs

    return run


def peak_at_256_ms_and_a_small_step(config, survey):
    settings = config.filter
    return 40 - 8 * abs(math.log2(settings.tail_ms / 256)), 20 - abs(math.log2(settings.nlms.step / 0.1))


def test_the_peak_is_found_and_checked_on_other_recordings(tune):
    result, _ = tune(peak_at_256_ms_and_a_small_step)
    assert differences(NLMS, result.best) == {"filter.tail_ms": 256, "filter.nlms.step": 0.1}
    assert not {each.name for each in result.searched} & {each.name for each in result.check.scored}


def test_one_recording_is_checked_on_its_second_half(tune):
    result, _ = tune(peak_at_256_ms_and_a_small_step, count=1)
    (searched,) = result.searched
    assert result.beats_start and searched.first_step == 0
    assert min(run.first_step for run in result.check.scored) == len(searched.far_alone) == 49


def test_only_settings_that_the_filter_uses_and_that_are_not_fixed_are_tried(tune):
    _, runs = tune(peak_at_256_ms_and_a_small_step, fixed=["filter.nlms.step"])
    tried = {key for _, config in runs for key in differences(NLMS, config)}
    assert "filter.tail_ms" in tried and "filter.nlms.step" not in tried
    assert not any(why_ignored(key, NLMS) for key in tried)


def test_the_search_crosses_a_plateau(tune):
    result, _ = tune(lambda config, _: (40 if config.filter.tail_ms > 300 else 20, 15))
    assert differences(NLMS, result.best) == {"filter.tail_ms": 384}


def test_a_fixed_tail_is_not_set_free(tune):
    start = load_config(None, {"filter.tail_ms": 100})
    _, runs = tune(peak_at_256_ms_and_a_small_step, start=start, fixed=["filter.tail_ms"])
    assert not any(config.filter.auto_tail for _, config in runs)


def test_noise_does_not_win(tune):
    noise = np.random.default_rng(0)
    results = [tune(lambda *_: noise.normal((30, 15), 1), count=6)[0] for _ in range(30)]
    assert sum(result.found != NLMS for result in results) > 15
    assert sum(result.beats_start for result in results) <= 3


def test_echo_cannot_be_bought_with_the_voice(tune):
    result, _ = tune(lambda config, _: (20, 15) if config == NLMS else (45, 13))
    assert result.best == NLMS


def test_the_time_limit_holds_and_is_reported(tune):
    result, runs = tune(peak_at_256_ms_and_a_small_step, limit_s=4)
    assert 0.1 * len(runs) <= 4
    assert result.ran_out_of_time and result.beats_start


def test_every_rung_is_a_valid_value():
    for key, ladder in tuning.LADDERS.items():
        for value in ladder:
            assert changed(NLMS, {key: value}) == load_config(NLMS, {key: SETTINGS[key].parse(value)})


def test_a_tail_that_is_too_short_is_mended_and_saved_beside_an_older_result(cli, pair):
    Path("short.yaml").write_text("{preset: nlms, filter.tail_ms: 16}")
    Path("tuned.yaml").write_text("mine")
    fixed = ["--set", "filter.nlms.step=0.3", "--set", "suppressor.enabled=off"]
    summary = cli("tune", *pair, "-c", "short.yaml", *fixed, "--json").summary
    assert summary["beats_start"] and summary["saved"] == "tuned-2.yaml"
    assert Path("tuned.yaml").read_text() == "mine"
    assert len(Path("tuned-2.yaml").read_text().splitlines()) < 15
    tuned = load_config("tuned-2.yaml")
    assert (tuned.filter.algorithm, tuned.filter.nlms.step) == ("nlms", 0.3) and tuned.filter.tail_ms > 32


def test_when_nothing_beats_the_start_it_says_so_and_saves_the_start(cli, pair, monkeypatch):
    monkeypatch.setattr(tuning, "LADDERS", {"filter.subband.tracking": (2.9e-4, 3e-4, 3.1e-4)})
    assert "Nothing that was tried beats the start" in cli("tune", *pair, "--save", "best.yaml").stdout
    assert yaml.safe_load(Path("best.yaml").read_text()) == {"preset": "subband"}


@pytest.mark.parametrize(("seconds", "gain", "cause"), [(2, 1, "too short"), (6, 0, "nothing to tune on")])
def test_too_little_sound_is_refused(cli, call, seconds, gain, cause):
    soundfile.write("mic.wav", call.mic[: seconds * call.rate], call.rate)
    soundfile.write("ref.wav", gain * call.reference[: seconds * call.rate], call.rate)
    assert cause in cli("tune", "mic.wav", "ref.wav", status=2).stderr
    assert not Path("tuned.yaml").exists()
