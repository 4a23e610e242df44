"""Settings that will not do what their user hopes are pointed out, and the table of them tells the truth."""

from pathlib import Path

import numpy as np
import pytest

from echocanceller import cancel, load_config
from echocanceller.config.cautions import why_ignored
from echocanceller.config.schema import SETTINGS, values_of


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
        (["--set", "double_talk.control=off"], "double_talk.control has no effect while"),
        (["-c", "nlms", "--set", "double_talk.geigel_threshold=1"], "while double_talk.control is step"),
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


def other_value(setting, value):
    if setting.choices or setting.kind is bool:
        return next(choice for choice in setting.choices or (True, False) if choice != value)
    return 300 if value is None else setting.kind(0.75 * value or 0.5)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"filter.subband.rule": "nlms", "suppressor.enabled": False},
        {"filter.algorithm": "nlms", "suppressor.method": "classical", "suppressor.comfort_noise": False},
        {"filter.algorithm": "affine-projection", "double_talk.control": "geigel"},
        {"filter.algorithm": "fast-hinf", "double_talk.control": "cross-correlation"},
    ],
    ids=str,
)
def test_changing_all_that_is_said_to_have_no_effect_changes_no_sample(call, changes):
    config = load_config(None, changes)
    ignored = {
        key: other_value(SETTINGS[key], value)
        for key, value in values_of(config).items()
        if (note := why_ignored(key, config)) and "on the running filter" not in note
    }
    mic, reference = call.mic[:40000] + call.reference[::-1][:40000] / 9, call.reference[:40000]
    outputs = [cancel(mic, reference, call.rate, each) for each in (config, load_config(config, ignored))]
    assert len(ignored) > 5 and np.array_equal(*outputs)
