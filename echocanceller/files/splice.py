"""Shows a decoder a part of a file, or a mended form of it, without copying or changing the file."""

import io
import os
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, BinaryIO

File = BinaryIO | io.RawIOBase


def read_at(file: File, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count) or b""


def size_of(file: File) -> int:
    return file.seek(0, os.SEEK_END)


def find(file: File, wanted: bytes, start: int) -> int | None:
    for position in range(start, size_of(file), 2**16):
        if (found := read_at(file, position, 2**16 + len(wanted) - 1).find(wanted)) >= 0:
            return position + found
    return None


class Splice(io.RawIOBase):
    """A file made of pieces: ranges of another file, and new bytes. It keeps a position of its own."""

    def __init__(self, file: File, pieces: Sequence[range | bytes]) -> None:
        self._file, self._pieces, self._position = file, pieces, 0
        self._starts = [0, *accumulate(map(len, pieces))]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._starts[-1])[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        done = 0
        while done < len(buffer) and self._position < self._starts[-1]:
            index = bisect_right(self._starts, self._position) - 1
            part = self._pieces[index][self._position - self._starts[index] :][: len(buffer) - done]
            if not (data := read_at(self._file, part.start, len(part)) if isinstance(part, range) else part):
                break
            buffer[done : done + len(data)] = data
            done, self._position = done + len(data), self._position + len(data)
        return done


def patched(file: File, patches: Mapping[int, bytes], end: int | None = None) -> Splice:
    """The file up to `end`, with each patch written over it at its position."""
    pieces: list[range | bytes] = []
    position = 0
    for start, patch in sorted(patches.items()):
        pieces += [range(position, start), patch]
        position = start + len(patch)
    return Splice(file, [*pieces, range(position, size_of(file) if end is None else end)])
