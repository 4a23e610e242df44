"""What `record=` does: a recording whose failure is logged, and never ends the stream."""

import os
from pathlib import Path

from echocanceller.config.settings import Config
from echocanceller.errors import InputError, RunError
from echocanceller.named_log import NamedLog
from echocanceller.recording.recorder import Recorder, check_folder

DEFAULT_LIMIT_MB = 1000.0

Folder = str | os.PathLike[str]


def checked_folder(record: Folder, limit_mb: float) -> Path:
    """Raises InputError for what the caller can mend before the stream starts."""
    if not isinstance(record, str | os.PathLike) or record == "":
        raise InputError(f"record is {record!r}, but must be the path of a folder")
    if not isinstance(limit_mb, int | float) or not limit_mb > 0:
        raise InputError(f"record_limit_mb is {limit_mb!r}, but must be a number above 0")
    check_folder(Path(record))
    return Path(record).absolute()


def start_recorder(
    folder: Path, limit_mb: float, sample_rate: int, reference_channels: int, config: Config, name: str | None
) -> Recorder | None:
    """None if the disk refuses the files."""

    def log_stop(reason: str) -> None:
        NamedLog("echocanceller.recording", name).warning(
            "The recording has stopped, and the echo canceller goes on. %s", reason
        )

    try:
        return Recorder(folder, sample_rate, reference_channels, config, 1e6 * limit_mb, log_stop)
    except (InputError, RunError) as error:
        log_stop(str(error))
        return None
