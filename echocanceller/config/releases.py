"""Recognises a config that an older release saved in full, and says which of its values are out of date.

Such a file names every setting, so it keeps that release's defaults and presets as if the user had chosen
them. Its keys tell the release, and its values the preset. What differs from that preset is the user's own.
"""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from echocanceller.config.cautions import why_ignored
from echocanceller.config.schema import SETTINGS, Values, value_text, values_of
from echocanceller.config.settings import Config, with_auto_tail

# A file with this many settings was saved in full. The first release had 27, and users delete a few lines.
FULL_FILE_SETTINGS = 20


class ConfigOrigin(NamedTuple):
    release: str
    preset: str
    edits: Values


def older_origin(values: Values) -> ConfigOrigin | None:
    """For the values of a file that was saved in full. None if this release saved it."""
    keys = {release: stored["defaults"].keys() for release, stored in _releases().items()}
    release = min(keys, key=lambda release: len(keys[release] ^ values.keys()))
    if len(SETTINGS.keys() ^ values.keys()) < len(keys[release] ^ values.keys()):
        return None
    origins = []
    for preset, changes in _releases()[release]["presets"].items():
        saved = _releases()[release]["defaults"] | with_auto_tail(changes, prefix="filter.")
        edits = {key: value for key, value in values.items() if key not in saved or value != saved[key]}
        origins.append(ConfigOrigin(release, preset, edits))
    origin = min(origins, key=lambda origin: len(origin.edits))
    if "filter.tail_ms" in origin.edits and values.get("filter.auto_tail"):
        origin.edits["filter.auto_tail"] = True  # Named alone, the tail would be fixed.
    return origin


def outdated_warning(path: Path, origin: ConfigOrigin, loaded: Config, todays: Config) -> str | None:
    """`todays` is today's form of the preset, with the user's edits. None if it does the same as `loaded`."""
    old, new = values_of(loaded), values_of(todays)
    outdated = [
        f"{key} {value_text(old[key])} (today {value_text(new[key])})"
        for key in SETTINGS
        if old[key] != new[key] and not why_ignored(key, todays)
    ]
    if not outdated:
        return None
    lines = [
        f"{key}: {value_text(value)}" for key, value in {"preset": origin.preset, **origin.edits}.items()
    ]
    replacement = "{" + ", ".join(lines) + "}" if origin.edits else lines[0]
    return (
        f"{path} has the values of release {origin.release}'s preset {origin.preset}: {', '.join(outdated)}. "
        f"For today's, replace its text with: {replacement}"
    )


@functools.cache
def _releases() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_name("releases.yaml").read_text(encoding="utf-8"))
