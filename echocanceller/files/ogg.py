"""Ogg files that hold several streams (RFC 3533), of which libsndfile would read only the first.

A chained file holds its streams one after another, as after `cat`, or from a recorder of a radio stream.
"""

import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from echocanceller.files.decoder import Decoder, UnreadableError
from echocanceller.files.resampling import resampled

_HEADER_BYTES = 27
_FIRST_PAGE, _LAST_PAGE = 2, 4
_CAPTURE = b"OggS\0"
MAX_LINKS = 10_000


@dataclass
class Link:
    """One part of a chain, as a range of bytes."""

    start: int
    end: int
    streams: int = 0
    """More than one run side by side, as video and audio do."""
    finished: bool = False


def find_links(file: BinaryIO) -> list[Link]:
    """Empty if it is no Ogg file."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    if file.read(len(_CAPTURE)) != _CAPTURE:
        return []
    links, in_first_pages = [Link(0, size)], True
    for start, end, flags in _pages(file, size):
        if flags & _FIRST_PAGE and not in_first_pages:
            if len(links) == MAX_LINKS:
                raise UnreadableError(f"is a chain of over {MAX_LINKS} Ogg streams, too many to read")
            links[-1].end = start
            links.append(Link(start, size))
        in_first_pages = bool(flags & _FIRST_PAGE)
        links[-1].streams += in_first_pages
        links[-1].finished = bool(flags & _LAST_PAGE) and end <= size
    return links


def _pages(file: BinaryIO, size: int) -> Iterator[tuple[int, int, int]]:
    """The start, end and flags of each page."""
    start = previous = 0
    while start < size:
        file.seek(start)
        header = file.read(_HEADER_BYTES + 255)
        if header.startswith(_CAPTURE) and len(header) >= _HEADER_BYTES:
            end = start + _HEADER_BYTES + header[26] + sum(header[_HEADER_BYTES:][: header[26]])
            yield start, end, header[5]
            previous, start = start, end
        else:
            # The page before was cut short or is followed by junk, so the next may begin inside it.
            previous = start = _next_capture(file, previous + 1, size)


def _next_capture(file: BinaryIO, start: int, size: int) -> int:
    for position in range(start, size, 2**16):
        file.seek(position)
        if (found := file.read(2**16 + len(_CAPTURE) - 1).find(_CAPTURE)) >= 0:
            return position + found
    return size


class LinkFile(io.RawIOBase):
    """A link, as a file of its own."""

    def __init__(self, file: BinaryIO, link: Link) -> None:
        self._file, self._start, self._size, self._position = file, link.start, link.end - link.start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._position)
        data = self._file.read(max(0, min(len(buffer), self._size - self._position)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class ChainDecoder(Decoder):
    """Reads the links in turn, at the first one's rate and with its number of channels."""

    def __init__(self, links: list[Link], open_link: Callable[[Link], Decoder]) -> None:
        self._open_link = open_link
        self._current = first = open_link(links[0])
        first.close()
        self.sample_rate, self.channels, self.subtype = first.sample_rate, first.channels, first.subtype
        self.speakers, self.tracks = first.speakers, first.tracks
        self._links, self.frames = [], 0
        for link in links:
            try:
                decoder = open_link(link)
            except UnreadableError:
                self.damage = "one of its chained streams cannot be read, and is left out"
                continue
            decoder.close()
            self._links.append(link)
            self.frames += round((decoder.frames or 0) * self.sample_rate / decoder.sample_rate)
            self.slack_frames += decoder.slack_frames + 1
            if not link.finished:
                self.damage = "one of its chained streams was cut off, and is read as far as it goes"

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for link in self._links:
            self._current = decoder = self._open_link(link)
            blocks = decoder.blocks(max(1, frames * self.channels // max(self.channels, decoder.channels)))
            yield from resampled(map(self._with_own_channels, blocks), decoder.sample_rate, self.sample_rate)
            decoder.close()

    def close(self) -> None:
        self._current.close()

    def _with_own_channels(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] == self.channels:
            return block
        return np.repeat(block.mean(axis=1, keepdims=True), self.channels, axis=1)
