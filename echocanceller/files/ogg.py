"""Finds in an Ogg file (RFC 3533) what libsndfile would pass over: lost pages, and all streams but the first.

A chained file holds its streams one after another, as after `cat`, or from a recorder of a radio stream.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from echocanceller.files.decoder import Decoder, Hole, UnreadableError
from echocanceller.files.resampling import resampled
from echocanceller.files.splice import File, find, read_at, size_of

_HEADER_BYTES = 27
_FIRST_PAGE, _LAST_PAGE = 2, 4
_CAPTURE = b"OggS\0"
MAX_LINKS = 10_000
_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass
class Link:
    """One part of a chain, as a range of bytes."""

    start: int
    end: int
    streams: int = 0
    """More than one run side by side, as video and audio do."""
    finished: bool = False
    resumed_pages: dict[int, int] = field(default_factory=dict)
    """The granule position of each page that follows lost ones, by the page's start."""


def find_links(file: File) -> list[Link]:
    """Empty if it is no Ogg file."""
    if read_at(file, 0, len(_CAPTURE)) != _CAPTURE:
        return []
    size = size_of(file)
    links, in_first_pages = [Link(0, size)], True
    next_numbers: dict[int, int] = {}
    for start, flags, granule, stream, number in _whole_pages(file):
        if flags & _FIRST_PAGE and not in_first_pages:
            if len(links) == MAX_LINKS:
                raise UnreadableError(f"is a chain of over {MAX_LINKS} Ogg streams, too many to read")
            links[-1].end = start
            links.append(Link(start, size))
        in_first_pages = bool(flags & _FIRST_PAGE)
        links[-1].streams += in_first_pages
        links[-1].finished = bool(flags & _LAST_PAGE)
        if not in_first_pages and number != next_numbers.get(stream):
            links[-1].resumed_pages[start] = granule
        next_numbers[stream] = number + 1
    return links


def _whole_pages(file: File) -> Iterator[tuple[int, ...]]:
    """The start, flags, granule position, stream and number of each page that passes its checksum."""
    start: int | None = 0
    while start is not None and len(header := read_at(file, start, _HEADER_BYTES + 255)) >= _HEADER_BYTES:
        page = read_at(file, start, _HEADER_BYTES + header[26] + sum(header[_HEADER_BYTES:][: header[26]]))
        if page.startswith(_CAPTURE) and _passes_checksum(page):
            yield start, *struct.unpack_from("<BqII", page, 5)
            start += len(page)
        else:
            start = find(file, _CAPTURE, start + 1)


def _passes_checksum(page: bytes) -> bool:
    """Ogg's CRC is zlib's, with the bits in the other order and no inversion at either end."""
    mirrored = page.translate(_BITS_REVERSED)
    checksum = zlib.crc32(mirrored[:22] + bytes(4) + mirrored[26:], 0xFFFFFFFF) ^ 0xFFFFFFFF
    return checksum == int.from_bytes(mirrored[22:26])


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
        start_s = 0.0
        for link in self._links:
            self._current = decoder = self._open_link(link)
            blocks = decoder.blocks(max(1, frames * self.channels // max(self.channels, decoder.channels)))
            earlier_s = start_s
            for block in resampled(
                map(self._with_own_channels, blocks), decoder.sample_rate, self.sample_rate
            ):
                start_s += len(block) / self.sample_rate
                yield block
            self.holes = [*self.holes, *(Hole(earlier_s + at_s, lost_s) for at_s, lost_s in decoder.holes)]
            self.damage = self.damage or decoder.damage
            decoder.close()

    def close(self) -> None:
        self._current.close()

    def _with_own_channels(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] == self.channels:
            return block
        return np.repeat(block.mean(axis=1, keepdims=True), self.channels, axis=1)
