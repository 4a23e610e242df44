"""Configs from presets, files and overrides, and back to YAML."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path

import yaml

from echocanceller.bundled import bundled_folder
from echocanceller.config.changes import Changes
from echocanceller.config.settings import Config, with_auto_tail
from echocanceller.config.yaml_file import read_yaml
from echocanceller.errors import InputError


def config_file(source: str | None) -> Path | None:
    """The user's own file that a command's --config names, if it is one that can be read again."""
    file = Path(source).expanduser() if source and source not in presets() else None
    return file if file and file.is_file() else None


def load_config(
    source: str | os.PathLike[str] | Config | None = None, overrides: Mapping[str, object] | None = None
) -> Config:
    """The defaults, changed by `source` and then by `overrides`.

    `source` is a preset's name, the path of a YAML file, or a config to start from. `overrides` maps dotted
    keys to values, as in `{"suppressor.enabled": False}`. Raises `InputError`, a ValueError, which lists
    each mistake with its file and line.
    """
    changes = Changes()
    if isinstance(source, Config):
        changes.add_mapping(source.model_dump())
    elif isinstance(source, Mapping):
        raise InputError(
            'settings go in the second argument, as in load_config(None, {"filter.tail_ms": 256})'
        )
    elif source is not None:
        path = _find(source)
        if (document := read_yaml(path)) is not None:
            changes.add_document(document, path)
    changes.end_source()
    changes.add_mapping(overrides or {})
    return changes.to_config()


def dump_config(config: Config, *, only_changes: bool = False) -> str:
    """YAML that loads back to `config`. In full it does so even after a default has changed."""
    values = config.model_dump(mode="json", exclude_defaults=only_changes)
    if "filter" in values:
        values["filter"] = with_auto_tail(values["filter"], config.filter.auto_tail)
    return yaml.safe_dump(values, sort_keys=False) if values else ""


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_folder("configs").glob("*.yaml"))}


def _find(source: str | os.PathLike[str]) -> Path:
    """A preset's name wins over a file of the same name, which `./name` still reaches."""
    known = presets()
    if isinstance(source, str) and (name := source.strip().lower().replace("_", "-")) in known:
        return known[name]
    path = Path(os.path.expanduser(source))
    if source and os.path.exists(path):
        return path
    nearest = difflib.get_close_matches(path.stem.lower(), known, n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    raise InputError(f"{source}: no such config file or preset.{hint} The presets are {', '.join(known)}")
