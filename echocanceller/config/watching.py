"""Follows a config file while it is edited."""

from pathlib import Path

from echocanceller.config.loading import load_config
from echocanceller.config.schema import Values, differences


class ConfigWatch:
    """Reports only the keys that an edit changed, so that --set and the live keys keep their effect."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._polled_stamp = self._loaded_stamp = self._stamp()
        self._config = load_config(path)

    def poll(self) -> Values | None:
        """The dotted keys that a save changed, or None if there was no save. InputError for a bad one.

        A file is read once it looks the same on two polls: editors empty or remove it as they save.
        """
        before, self._polled_stamp = self._polled_stamp, self._stamp()
        if self._polled_stamp != before or self._polled_stamp == self._loaded_stamp:
            return None
        self._loaded_stamp = self._polled_stamp
        old, self._config = self._config, load_config(self.path)
        return differences(old, self._config)

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size, status.st_ino
