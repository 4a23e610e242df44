"""Configs from presets, files and overrides, and back to YAML."""

import difflib
import functools
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import yaml

from echocanceller.bundled import bundled_folder
from echocanceller.config.releases import FULL_FILE_SETTINGS, older_origin, outdated_warning
from echocanceller.config.schema import Values, changed, differences, flatten, nest, parse_changes, quote
from echocanceller.config.settings import Config
from echocanceller.config.yaml_file import read_yaml
from echocanceller.errors import InputError

DEFAULT_PRESET = "subband"

ConfigSource = str | os.PathLike[str] | Config | None


class LoadedConfig(NamedTuple):
    config: Config
    chosen_keys: list[str]
    """The settings that the user's own file or overrides set."""
    outdated: str | None = None
    """The warning that the file holds an older release's values."""


def load_config(source: ConfigSource = None, overrides: Mapping[str, object] | None = None) -> Config:
    """The defaults, changed by `source` and then by `overrides`.

    `source` is a preset's name, the path of a YAML file, or a config to start from. `overrides` maps dotted
    keys to values, as in `{"suppressor.enabled": False}`. Raises `InputError`, a ValueError, which lists
    each mistake with its file and line. Logs a warning if the file holds an older release's values.
    """
    loaded = load_with_details(source, overrides)
    if loaded.outdated:
        logging.getLogger("echocanceller.config").warning("%s", loaded.outdated)
    return loaded.config


def load_with_details(source: ConfigSource, overrides: Mapping[str, object] | None) -> LoadedConfig:
    config, chosen_keys, outdated = _load_source(source)
    changes = parse_changes([(key, value, "") for key, value in flatten(overrides or {}).items()])
    return LoadedConfig(changed(config, changes), [*chosen_keys, *changes], outdated)


def dump_config(config: Config) -> str:
    """YAML with every setting, which loads back to `config` even after a default has changed."""
    return yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False)


def dump_changes(config: Config) -> str:
    """YAML with the nearest preset and what differs from it, so that the rest follows later releases."""
    changes = {name: differences(_load_preset(name), config) for name in (DEFAULT_PRESET, *presets())}
    preset = min(changes, key=lambda name: len(changes[name]))
    return yaml.safe_dump({"preset": preset, **nest(changes[preset])}, sort_keys=False)


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder("configs").glob("*.yaml"))}


def config_file(source: str | None) -> Path | None:
    """The user's own file that a command's --config names, if it is one that can be read again."""
    file = Path(source).expanduser() if source and not _preset_named(source) else None
    return file if file and file.is_file() else None


def _load_source(source: ConfigSource) -> LoadedConfig:
    """A preset's name wins over a file of the same name, which `./name` still reaches."""
    if source is None or isinstance(source, Config):
        return LoadedConfig(source or Config(), [])
    if isinstance(source, Mapping):
        raise InputError(
            'settings go in the second argument, as in load_config(None, {"filter.tail_ms": 256})'
        )
    if isinstance(source, str) and (preset := _preset_named(source)):
        return LoadedConfig(_load_preset(preset), [])
    path = Path(os.path.expanduser(source))
    if not (source and os.path.exists(path)):
        raise InputError(f"{source}: no such config file or preset. {_suggest_preset(path.stem)}")
    return _load_file(path)


def _load_file(path: Path) -> LoadedConfig:
    preset, values = _read_file(path)
    start = _load_preset(preset) if preset else Config()
    config = changed(start, values)
    if len(values) < FULL_FILE_SETTINGS:
        return LoadedConfig(config, [key for key in differences(start, config) if key in values])
    if preset or (origin := older_origin(values)) is None:
        return LoadedConfig(config, [])
    todays = changed(_load_preset(origin.preset), origin.edits)
    return LoadedConfig(config, [], outdated_warning(path, origin, config, todays))


@functools.cache
def _load_preset(name: str) -> Config:
    return _load_file(presets()[name]).config


def _read_file(path: Path) -> tuple[str | None, Values]:
    """The preset that the file starts from, if it names one, and its settings."""
    entries, preset = read_yaml(path), None
    if named := entries.pop("preset", None):
        preset = _preset_named(named.text)
        if preset is None:
            problem = f"no preset is called {quote(named.text)}. {_suggest_preset(named.text)}"
            raise InputError(f"{path}:{named.line}: {problem}")
    return preset, parse_changes([(key, text, f"{path}:{line}: ") for key, (text, line) in entries.items()])


def _preset_named(text: str) -> str | None:
    name = text.strip().lower().replace("_", "-")
    return name if name in presets() else None


def _suggest_preset(text: str) -> str:
    nearest = difflib.get_close_matches(text[:80].lower(), presets(), n=1)
    hint = f"Did you mean {nearest[0]}? " if nearest else ""
    return f"{hint}The presets are {', '.join(presets())}"
