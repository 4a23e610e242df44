import re
from pathlib import Path
from unittest.mock import patch

import numba
import pytest
import yaml

from echocanceller import Config, InputError, load_config
from echocanceller.config.loading import dump_changes, dump_config, presets
from echocanceller.config.reference import reference_page
from echocanceller.config.schema import SECTIONS, SETTINGS, nearest_key
from echocanceller.engine.state import create_state

FORMS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252 comment": lambda text: ("# Büro\n" + text).encode("cp1252", "replace"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\n").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "wide forms": lambda text: text.translate({ord(c): ord(c) + 0xFEE0 for c in ":128s"}).encode(),
    "joined, each part with a mark": lambda text: text.replace("\n\n", "\n\ufeff").encode("utf-8-sig"),
    "document markers": lambda text: f"---\n{text}\n...\n".encode(),
    "quoted values": lambda text: re.sub(r"(?m)^( *\w+): ([^\s#]+)", r'\1: "\2"', text).encode(),
    "capitals": lambda text: re.sub(r"(?m)^( *\w+:)( .+)", lambda m: m[1] + m[2].upper(), text).encode(),
    "off and yes": lambda text: text.replace(": false", ": off").replace(": true", ": yes").encode(),
}


def load(text):
    Path("my.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_config("my.yaml")


@pytest.mark.parametrize("form", FORMS)
def test_every_preset_means_the_same_in_every_form(form):
    for name, path in presets().items():
        text = path.read_text(encoding="utf-8")
        assert load(FORMS[form](text)) == Config.model_validate(yaml.safe_load(text)), name


@pytest.mark.parametrize("name", ["subband", "fast-hinf", "nlms", "affine-projection"])
def test_each_algorithm_has_a_preset(name):
    assert load_config(name).filter.algorithm == name
    assert load_config(name.upper()) == load_config(name)


def test_the_subband_preset_is_the_default():
    assert load_config("subband") == load_config() == Config()


@pytest.mark.parametrize("text", ["", "# nothing\n", "---\n", "{}", "filter:\n  # tail_ms: 64\n", "\ufeff"])
def test_an_empty_file_gives_the_defaults(text):
    assert load(text) == Config()


def test_values_as_people_type_them():
    config = load(
        "filter: {algorithm: Fast_Hinf, tail_ms: 0100, subband: {tracking: 1e-3}}\n"
        "filter.affine_projection.order: '1e1'\n"
        "suppressor: {enabled: no, comfort_noise: Off}\n"
        "delay:\n  fixed_ms:\n"
    )
    assert (config.filter.algorithm, config.filter.tail_ms) == ("fast-hinf", 100)
    assert (config.filter.subband.tracking, config.filter.affine_projection.order) == (0.001, 10)
    assert (config.suppressor.enabled, config.suppressor.comfort_noise) == (False, False)
    assert config.delay.fixed_ms is None


def test_aliases_and_merges():
    config = load("filter:\n  nlms: &slow {step: 0.1}\n  affine_projection: {<<: *slow, order: 3}\n")
    assert (config.filter.affine_projection.step, config.filter.affine_projection.order) == (0.1, 3)


BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(40))
LONG = "x" * 100_000
MISTAKES = {
    "typo": ("filter:\n  tail_sm: 64", r":2: unknown key 'filter.tail_sm'. Did you mean filter.tail_ms\?"),
    "unknown preset": ("\npreset: voice_agnet", r":2: no preset is called .* Did you mean voice-agent\?"),
    "indented preset": ("filter:\n  preset: nlms", r":2: .*an unindented 'preset:'"),
    "a list for a value": ("filter:\n  tail_ms: [64, 128]", r":2: .*found '\[64, 128\]'"),
    "wrong section": ("delay:\n  tail_ms: 64", r":2: .* Did you mean filter.tail_ms\?"),
    "choice": ("filter:\n  algorithm: nmls", r":2: .*expected one of subband, .* Did you mean nlms\?"),
    "too long a filter": (
        "\n\nfilter: {tail_ms: 1e9}",
        r":3: .*expected a number from \d+ to \d+; found '1e9'",
    ),
    "too high an order": ("filter.affine_projection.order: 100000", r":1: .*a whole number from 1 to"),
    "fraction": ("filter.affine_projection.order: 2.5", r":1: .*a whole number"),
    "not a number": ("filter.tail_ms: nan", r":1: .*expected a number"),
    "no value": ("filter:\n  tail_ms:", r":2: .*found nothing"),
    "unit": ("filter:\n  tail_ms: 128 ms", r":2: .*without a unit"),
    "decimal comma": ("filter:\n  nlms:\n    step: 0,5", r":3: .*not a comma"),
    "decimal comma in braces": ("suppressor: {strength: 1,5}", r":1: .*not a comma"),
    "duplicate": ("filter:\n  tail_ms: 64\n  tail_ms: 32", r":3: duplicate key .*first on line 2"),
    "duplicate section": ("delay: {}\nfilter: {}\ndelay: {}", r":3: duplicate key 'delay'"),
    "duplicate by dots": ("filter.tail_ms: 64\nfilter:\n  tail_ms: 32", r":3: duplicate key"),
    "tab": ("filter:\n\ttail_ms: 64", r":2: a tab"),
    "code fence": ("```yaml\nfilter: {}\n```", r":1: a Markdown code fence"),
    "no space": ("filter:\n  tail_ms:64", r":1: .*space after the colon"),
    "value for a section": ("suppressor: off", r":1: .*such as suppressor.enabled"),
    "list": ("- filter", r":1: expected settings"),
    "two documents": ("filter: {}\n---\ndelay: {}", r":3: a second document"),
    "open quote": ("filter:\n  algorithm: 'nlms\n", r"not valid YAML.*line 2"),
    "binary": (b"RIFF\x01\x02\x00\x00WAVE", r": holds a control character"),
    "python tag": ("filter: !!python/object/apply:os.getcwd []", r":1: filter: expected a section"),
    "size": ("#" * 300_000, r"larger than 256 KiB"),
    "nesting": ("[" * 5000, r"nested deeper than 20"),
    "alias bomb": (BOMB, r"expands to more than 10000"),
    "alias loop": ("filter: &a {<<: *a}", r":1: .*contains itself"),
    "escape past Unicode": ('filter:\n  algorithm: "\\U00110000"', r":2: .*an escape .*out of range"),
    "escape past 31 bits, in a key": ('"\\UFFFFFFFF": 1', r":1: .*an escape .*out of range"),
    "half a surrogate pair": ('"\\ud800": 1', r":1: unknown key '\\ud800'"),
    "endless version": ("%YAML 1." + "1" * 5000 + "\n---\n{}", r":1: .*a version is out of range"),
    "aliases of a long value": (f"a: &a {LONG}\nb: [{'*a,' * 9000}]", r":2: .*1000000 characters"),
    "aliases of a long key": (f"a: &a {LONG}\n" + "*a : 1\n" * 4900, r":10: .*1000000 characters"),
    "aliases of a long section": (f"a: &a {{b: {LONG}}}\nc: [{'*a,' * 3000}]", r":2: .*1000000 characters"),
    "keys within keys": ("? " * 19 + "\\'" * 50_000, r":1: unknown key"),
    "long unknown alias": (f"filter: *{LONG}", r":1: .*undefined alias"),
    "long alias loop": (f"filter: &{LONG} [*{LONG}]", r":1: .*contains itself"),
    "long duplicate anchor": (f"a: &{LONG} 1\nb: &{LONG} 2", r":2: .*duplicate anchor"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_its_place(mistake):
    text, message = MISTAKES[mistake]
    with pytest.raises(InputError, match=r"^my\.yaml.*" + message) as refusal:
        load(text)
    assert len(str(refusal.value)) < 400


def test_thousands_of_unknown_keys_are_counted_and_only_those_shown_get_a_suggestion(cli):
    Path("my.yaml").write_text("".join(f"key_{number}: 1\n" for number in range(4900)))
    with patch("echocanceller.config.schema.nearest_key", wraps=nearest_key) as suggest:
        lines = cli("config", "check", "my.yaml", status=2).stderr.splitlines()
    assert suggest.call_count == sum("Did you mean" in line for line in lines) == 10
    assert lines[-1].endswith("and 4890 more")


def test_overrides_win_and_are_checked():
    config = load_config("nlms", {"suppressor.enabled": False, "filter": {"tail_ms": 64}})
    assert (config.filter.algorithm, config.filter.tail_ms, config.suppressor.enabled) == ("nlms", 64, False)
    with pytest.raises(InputError, match="expected a number"):
        load_config(None, {"suppressor.strength": True})
    with pytest.raises(InputError, match="Did you mean fast-hinf"):
        load_config("fasthinf")


def test_a_dumped_config_loads_back():
    config = load_config("fast-hinf", {"filter.subband.tracking": 1e-6, "filter.fast_hinf.gamma": 123.456})
    assert load(dump_config(config)) == config


def test_a_file_changes_the_preset_that_it_names_wherever_the_line_stands():
    config = load("suppressor.strength: 2\npreset: Voice_Agent\n")
    assert config == load_config("voice-agent", {"suppressor.strength": 2})


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("subband", {}),
        ("call", {}),
        ("call", {"delay": {"max_ms": 2000}}),
        ("voice-agent", {"suppressor": {"strength": 1}}),
        ("nlms", {"filter": {"tail_ms": 77}}),
        ("subband", {"filter": {"tail_ms": 77, "auto_tail": True}}),
        ("subband", {"filter": {"auto_tail": False}}),
    ],
)
def test_saved_changes_name_the_preset_and_only_what_differs(preset, changes):
    config = load_config(preset, changes)
    assert yaml.safe_load(dump_changes(config)) == {"preset": preset, **changes}
    assert load(dump_changes(config)) == config


def test_show_prints_a_config_that_loads_back(cli):
    shown = cli("config", "show", "--config", "nlms", "--algorithm", "subband", "--set", "filter.tail_ms=80")
    assert load(shown.stdout) == load_config("nlms", {"filter.algorithm": "subband", "filter.tail_ms": 80})
    assert cli("config", "show", "nlms", "--json").summary["filter"]["algorithm"] == "nlms"


def test_check_lists_every_mistake(cli):
    Path("[bold]my.yaml").write_text("filter:\n  tail: 1\n  algorithm: 7\n")
    result = cli("config", "check", "nlms", "[bold]my.yaml", status=2)
    assert result.stdout == "nlms: ok\n"
    assert re.findall(r"error: \[bold\]my.yaml:(\d)", result.stderr) == ["2", "3"]


def test_the_settings_page_matches_the_code():
    page = Path(__file__).parents[2] / "docs" / "settings.md"
    assert page.read_text(encoding="utf-8") == reference_page() + "\n", "run: make docs"


def test_the_docs_name_only_settings_that_exist():
    root = Path(__file__).parents[2]
    text = " ".join(
        page.read_text(encoding="utf-8") for page in [root / "README.md", *root.glob("docs/*.md")]
    )
    named = set(re.findall(rf"`((?:{'|'.join(Config.model_fields)})(?:\.\w+)+)[`=:]", text))
    assert len(named) > 10
    assert {key for key in named if not key.endswith((".py", ".npz"))} <= SETTINGS.keys() | SECTIONS


def test_one_compilation_serves_every_config_rate_and_channel_count():
    configs = [Config(), load(dump_config(Config())), *map(load_config, presets())]
    streams = [(8000, 1), (44100, 2)]
    states = (create_state(rate, config, channels) for config in configs for rate, channels in streams)
    assert len({numba.typeof(state) for state in states}) == 1


@pytest.mark.parametrize("command", [["demo"], ["config", "show"]])
def test_a_second_config_does_not_silently_replace_the_first(cli, command):
    assert "takes one preset" in cli(*command, "-c", "voice-agent", "--config=low-latency", status=2).stderr


def test_settings_in_place_of_a_source_are_shown_their_place():
    with pytest.raises(ValueError, match="second argument"):
        load_config({"filter.tail_ms": 256})
