"""A full file from an older release loads as it is, with a warning that says what to write."""

from pathlib import Path

import pytest
import yaml

from echocanceller import load_config
from echocanceller.config.loading import dump_config, presets
from echocanceller.config.schema import flatten, nest


def save_as(release, preset, edits):
    """Each file in saved/ was written by the release, and from the preset, that its name gives."""
    saved = yaml.safe_load((Path(__file__).with_name("saved") / f"{release}-{preset}.yaml").read_text())
    Path("old.yaml").write_text(yaml.safe_dump(nest(flatten(saved) | edits)))


@pytest.mark.parametrize(
    ("release", "preset", "edits"),
    [
        ("0.1.0", "voice-agent", {"line_canceller.enabled": True}),
        ("0.2.0", "call", {}),
        ("0.2.0", "call", {"delay.max_ms": 2000, "suppressor.strength": 2}),
        ("0.2.0", "call", {"filter.auto_tail": True}),
        ("0.3.0", "nlms", {}),
        ("0.3.0", "nlms", {"filter.tail_ms": 64, "suppressor.enabled": False}),
        ("0.2.0", "subband", {"filter.tail_ms": 300, "high_pass.cutoff_hz": 80}),
    ],
)
def test_the_advised_text_gives_todays_preset_with_the_users_edits(cli, release, preset, edits):
    save_as(release, preset, edits)
    warning = cli("config", "check", "old.yaml").stderr
    assert f"release {release}'s preset {preset}:" in warning
    Path("new.yaml").write_text(warning.partition("replace its text with: ")[2])
    assert load_config("new.yaml") == load_config(preset, edits)
    assert cli("config", "check", "new.yaml").stderr == ""


def test_the_warning_names_the_old_values_and_the_file_keeps_them(caplog):
    save_as("0.2.0", "call", {})
    config = load_config("old.yaml")
    assert (config.filter.auto_tail, config.suppressor.network) == (False, "small")
    assert "filter.auto_tail false (today true)" in caplog.text
    assert "suppressor.network small (today large)" in caplog.text
    assert "remove_noise" not in caplog.text


def test_a_command_warns_once(cli, pair):
    save_as("0.2.0", "call", {})
    assert cli("replay", *pair, "-c", "old.yaml").stderr.count("release 0.2.0") == 1


def test_naming_a_preset_keeps_the_old_values_in_peace(cli):
    save_as("0.2.0", "subband", {"preset": "subband"})
    assert cli("config", "check", "old.yaml").stderr == ""


@pytest.mark.parametrize("preset", presets())
def test_todays_full_files_draw_no_remark(cli, preset):
    Path("full.yaml").write_text(dump_config(load_config(preset)))
    assert cli("config", "check", "full.yaml", preset).stderr == ""
