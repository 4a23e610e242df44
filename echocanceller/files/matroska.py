"""Follows the elements of a WebM or MKV file (RFC 9559), to find where it is cut off or damaged.

After damage FFmpeg skips to the next cluster, which can be 5 s away. It reads the blocks in between once the
damage is covered with a Void element.
"""

import re
from typing import NamedTuple

from echocanceller.files.splice import File, find, read_at, size_of

MATROSKA = b"\x1aE\xdf\xa3"
_SEGMENT, _CLUSTER = b"\x18S\x80g", b"\x1fC\xb6u"
_SIMPLE_BLOCK, _BLOCK_GROUP, _BLOCK = b"\xa3", b"\xa0", b"\xa1"
# Besides blocks: its timestamp, position, the last cluster's size, a checksum, padding, and silent tracks.
_IN_CLUSTER = (_SIMPLE_BLOCK, _BLOCK_GROUP, b"\xe7", b"\xa7", b"\xab", b"\xbf", b"\xec", b"XT")
_VOID_HEADER = b"\xec\x01"
_VOID_HEADER_BYTES = 9
_LONGEST_SEARCH_BYTES = 2**20
_CONFIRMING_BLOCKS = 4


class Element(NamedTuple):
    name: bytes
    body: int
    end: int | None
    """None if the length is marked as unknown, as by a live recorder."""


class Faults(NamedTuple):
    patches: dict[int, bytes]
    is_cut_off: bool
    has_holes: bool


def find_faults(file: File) -> Faults:
    size, position, has_holes = size_of(file), 0, False
    patches: dict[int, bytes] = {}
    cluster_start = last_cluster_bytes = 0
    cluster_end = last_block = None
    while position < size:
        element = _element_at(file, position)
        name, end = (element.name, element.end) if element else (b"", None)
        if element and name == _SEGMENT:
            # What trails a whole segment is no part of it.
            position, size = element.body, min(size, end) if end and end > element.body else size
        elif element and name == _CLUSTER:
            last_cluster_bytes = position - cluster_start if cluster_start else 0
            cluster_start, cluster_end, last_block, position = position, end, None, element.body
        elif end and end <= size and _fits(name, position, end, cluster_end):
            last_block = position if name in (_SIMPLE_BLOCK, _BLOCK_GROUP) else last_block
            position = end
        else:
            next_cluster = find(file, _CLUSTER, position + 1)
            # A block is timed from its cluster's start, so no cluster may have begun inside the damage.
            likely_end = position + max(position - cluster_start, last_cluster_bytes // 2)
            stop = min(cluster_end or likely_end, next_cluster or size)
            if last_block and (resumed := _next_block(file, last_block, position, stop)):
                # The damage almost always begins inside the block before it.
                patches[last_block] = _VOID_HEADER + (resumed - last_block - _VOID_HEADER_BYTES).to_bytes(7)
                position = resumed
            elif next_cluster:
                position = next_cluster
            else:
                return Faults(patches, True, has_holes)
            has_holes = True
    return Faults(patches, position > size, has_holes)


def _fits(name: bytes, start: int, end: int, cluster_end: int | None) -> bool:
    if cluster_end and start < cluster_end:
        return name in _IN_CLUSTER and end <= cluster_end
    # Elements with 4-byte names lie between the clusters.
    return name in _IN_CLUSTER or len(name) == 4


def _element_at(file: File, position: int) -> Element | None:
    header = read_at(file, position, 12).ljust(12, b"\1")
    # The leading zeros of the name and of the length tell how many bytes each takes.
    name_bytes = 9 - header[0].bit_length()
    length_bytes = 9 - header[name_bytes].bit_length()
    if name_bytes > 4 or length_bytes > 8:
        return None
    body, unknown = position + name_bytes + length_bytes, 2 ** (7 * length_bytes) - 1
    length = int.from_bytes(header[name_bytes : name_bytes + length_bytes]) & unknown
    return Element(header[:name_bytes], body, None if length == unknown else body + length)


def _next_block(file: File, last_block: int, start: int, stop: int) -> int | None:
    """The first after `start` that is later than `last_block`, and that further blocks confirm."""
    start, last_time = max(start + 1, last_block + _VOID_HEADER_BYTES), _block_time(file, last_block)
    searched = read_at(file, start, max(0, min(stop - start, _LONGEST_SEARCH_BYTES)))
    for position in (start + found.start() for found in re.finditer(b"[\xa0\xa3]", searched)):
        time = _block_time(file, position)
        if time is not None and time > (last_time or 0) and _is_confirmed(file, position):
            return position
    return None


def _is_confirmed(file: File, position: int) -> bool:
    for _ in range(_CONFIRMING_BLOCKS):
        element = _element_at(file, position)
        if position == size_of(file) or (element and element.name == _CLUSTER):
            break
        if not element or not element.end or _block_time(file, position) is None:
            return False
        position = element.end
    return True


def _block_time(file: File, position: int) -> int | None:
    """In ticks from the cluster's start. None if no block is there."""
    element, name = _element_at(file, position), _SIMPLE_BLOCK
    if element and element.name == _BLOCK_GROUP:
        element, name = _element_at(file, element.body), _BLOCK
    if not element or element.name != name or not element.end or element.end > size_of(file):
        return None
    track, *time = read_at(file, element.body, 3) or b"\0"
    return int.from_bytes(time, signed=True) if track > 0x80 else None
