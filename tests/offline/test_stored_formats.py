"""What each release stored must open whole in every later one.

Never edit a folder in stored/. When a release changes a format, add a folder beside the others.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml

from echocanceller import load_config
from echocanceller.config.schema import values_of
from echocanceller.files.reading import SoundReader

RELEASES = sorted(Path(__file__).with_name("stored").iterdir())
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def leaves(tree, prefix=""):
    for name, value in tree.items():
        yield from leaves(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


@every_release
@pytest.mark.parametrize("name", ["config.yaml", "session/config.yaml"])
def test_every_stored_setting_keeps_its_value(release, name):
    stored = dict(leaves(yaml.safe_load((release / name).read_text(encoding="utf-8"))))
    config = load_config(release / name)
    assert len(stored) > 20
    assert {key: values_of(config)[key] for key in stored} == stored


@pytest.mark.parametrize("path", [path for release in RELEASES for path in release.glob("changes.yaml")])
def test_a_stored_file_of_changes_is_its_preset_with_those_changes(path):
    stored = dict(leaves(yaml.safe_load(path.read_text(encoding="utf-8"))))
    preset = values_of(load_config(stored.pop("preset")))
    assert stored and values_of(load_config(path)) == preset | stored


@every_release
@pytest.mark.parametrize("name", ["mic.wav", "reference.wav", "out.wav"])
def test_every_stored_sample_is_read(release, name):
    path = release / "session" / name
    stored = np.frombuffer(path.read_bytes().partition(b"data")[2][4:], "<f4")
    with SoundReader(path) as reader:
        assert np.array_equal(np.concatenate(list(reader.blocks())).ravel(), stored)
    assert stored.any() and not reader.warnings


@every_release
def test_a_stored_session_replays_and_reports_what_it_did(cli, release, removed_db):
    session = release / "session"
    summary = cli("replay", session, "-o", "out.wav", "--metrics", "out.csv", "--json").summary
    stored = json.loads((release / "summary.json").read_text())
    assert summary.keys() >= stored.keys()
    for key in ("algorithm", "sample_rate", "duration_s", "warnings"):
        assert summary[key] == stored[key]
    assert summary["delay_ms"] == pytest.approx(stored["delay_ms"], abs=5)
    assert soundfile.info("out.wav").frames == soundfile.info(session / "out.wav").frames
    assert removed_db(session / "mic.wav", "out.wav") > 15
    columns = (release / "metrics.csv").read_text().splitlines()[0]
    assert Path("out.csv").read_text().startswith(columns)
