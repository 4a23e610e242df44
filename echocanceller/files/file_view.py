"""Shows a decoder a part of a file, or the file with a corrected header, without changing the file."""

import io
import os
from typing import BinaryIO

File = BinaryIO | io.RawIOBase


def read_at(file: File, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count) or b""


def size_of(file: File) -> int:
    return file.seek(0, os.SEEK_END)


class FileView(io.RawIOBase):
    """`header`, and then the file from `start` to `end`.

    It has a position of its own, so that several can read one file, and no name to mislead a decoder.
    """

    def __init__(self, file: File, start: int = 0, end: int | None = None, header: bytes = b"") -> None:
        self._file, self._header, self._position = file, header, 0
        self._file_offset = start - len(header)
        self._size = (size_of(file) if end is None else end) - self._file_offset

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        count = max(0, min(len(buffer), self._size - self._position))
        data = self._header[self._position : self._position + count]
        if len(data) < count:
            data += read_at(self._file, self._file_offset + self._position + len(data), count - len(data))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
