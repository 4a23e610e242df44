"""Settings that will not do what their user hopes are pointed out, and the table of them tells the truth."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("options", "note"),
    [
        (
            ["--set", "filter.nlms.step=0.1"],
            "step has no effect while filter.algorithm is subband",
        ),
        (["-c", "nlms", "--set", "filter.affine_projection.order=2"], "while filter.algorithm is nlms"),
        (["--set", "gain_control.target_dbfs=-20"], "while gain_control.enabled is false"),
        (["--set", "suppressor.smoothing=on"], "suppressor.smoothing no longer has any effect"),
        (["-c", "my.yaml"], "filter.fast_hinf.gamma has no effect"),
    ],
)
def test_an_ignored_setting_gets_a_note(cli, options, note):
    Path("my.yaml").write_text("filter.fast_hinf.gamma: 300")
    assert note in cli("config", "check", *options).stderr


@pytest.mark.parametrize(
    "options",
    [
        ["--set", "filter.nlms.step=0.1", "--set", "filter.subband.rule=nlms"],
        ["-c", "nlms", "--set", "filter.tail_ms=100"],
        ["-c", "call", "--set", "gain_control.enabled=off"],
        ["-c", "affine-projection", "--algorithm", "subband"],
    ],
)
def test_settings_in_use_get_none(cli, options):
    assert cli("config", "check", *options).stderr == ""
