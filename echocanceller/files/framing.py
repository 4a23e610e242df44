"""Checks that the parts of an MP4, Matroska or AVI file are all there.

FFmpeg takes a break in them for the file's regular end, and refuses an MP4 that ends inside an index.
"""

import struct
from typing import NamedTuple

from echocanceller.files.checked import is_known_whole, note_whole
from echocanceller.files.matroska import MATROSKA, find_faults
from echocanceller.files.splice import File, find, patched, read_at, size_of

# A fragment's index begins with the header of its 16-byte `mfhd` box.
_FRAGMENT = b"moof\0\0\0\x10mfhd"


class Framing(NamedTuple):
    readable: File
    """The file, without what would stop FFmpeg."""
    is_cut_off: bool = False
    has_holes: bool = False


def check_framing(file: File) -> Framing:
    opening = read_at(file, 0, 12)
    if opening[8:] == b"AVI ":
        return Framing(file, is_cut_off=8 + int.from_bytes(opening[4:8], "little") > size_of(file))
    if opening[4:8] == b"ftyp":
        return _check_boxes(file)
    if opening[:4] == MATROSKA and not is_known_whole(file):
        faults = find_faults(file)
        if any(faults):
            return Framing(patched(file, faults.patches), faults.is_cut_off, faults.has_holes)
        note_whole(file)
    return Framing(file)


def _check_boxes(file: File) -> Framing:
    size, position, is_fragmented = size_of(file), 0, False
    patches: dict[int, bytes] = {}
    fragment_start = None  # Of an index whose sound has not come yet.
    while position < size:
        length, name, long_length = struct.unpack(">I4sQ", read_at(file, position, 16).ljust(16, b"\0"))
        length = {0: size - position, 1: long_length}.get(length, length)
        is_box = length >= 8 and all(32 <= letter < 127 for letter in name)
        if name == b"moof":
            is_fragmented, fragment_start = True, position
        if is_box and position + length <= size:
            fragment_start = None if name == b"mdat" else fragment_start
            position += length
            continue
        broken = position if fragment_start is None else fragment_start
        if (found := find(file, _FRAGMENT, broken + 12)) is None:
            if not is_fragmented:  # Its index states the length, and what trails the boxes is no loss.
                return Framing(file)
            return Framing(patched(file, patches, size if name == b"mdat" else broken), True, bool(patches))
        # FFmpeg skips a `free` box, so one is laid over all that lies before the next fragment.
        position, fragment_start = found - 4, None
        patches[broken] = struct.pack(">I4s", min(position - broken, 2**32 - 1), b"free")
    return Framing(patched(file, patches), fragment_start is not None, bool(patches))
