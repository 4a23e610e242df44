"""Remembers which files were found whole, since that takes a pass over them and a replay opens each often."""

import os
from collections import deque

from echocanceller.files.splice import File

_whole_files: deque[tuple[int, ...]] = deque(maxlen=64)


def is_known_whole(file: File) -> bool:
    return _version(file) in _whole_files.copy()  # Other threads may add to it meanwhile.


def note_whole(file: File) -> None:
    if version := _version(file):
        _whole_files.append(version)


def _version(file: File) -> tuple[int, ...] | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:  # A splice has no descriptor.
        return None
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
