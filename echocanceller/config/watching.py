"""Follows a config file while it is edited."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from echocanceller.config.loading import load_config
from echocanceller.config.settings import with_auto_tail


class ConfigWatch:
    """Reports only the keys that an edit changed, so that --set and the live keys keep their effect."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._seen = self._loaded = self._stamp()
        self._settings = self._read()

    def poll(self) -> dict[str, object] | None:
        """The dotted keys that a save changed, or None if there was no save. InputError for a bad one.

        A file is read once it looks the same on two polls: editors empty or remove it as they save.
        """
        before, self._seen = self._seen, self._stamp()
        if self._seen != before or self._seen == self._loaded:
            return None
        self._loaded = self._seen
        old, self._settings = self._settings, self._read()
        changes = {key: value for key, value in self._settings.items() if value != old[key]}
        return with_auto_tail(changes, self._settings["filter.auto_tail"], "filter.")

    def _read(self) -> dict[str, object]:
        return dict(_flatten(load_config(self.path).model_dump()))

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size, status.st_ino


def _flatten(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in section.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
