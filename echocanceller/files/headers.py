"""Checks the length in the header of a WAV, W64, AIFF, CAF or AU file against what the file holds.

A recorder writes the length last, so a crash leaves it zero, stale or a placeholder. libsndfile and FFmpeg
refuse such a file or cut it short without a word. Once the length is corrected, libsndfile reads all of it.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from echocanceller.files.file_view import File, FileView, read_at, size_of

_MAX_CHUNKS = 1000  # More can only be damage.
_UNKNOWN_LENGTH = 0xFFFFFFFF  # Streaming writers put this or half of it, and RF64 always does.


class _ChunkLayout(NamedTuple):
    """These formats are all a row of chunks, each with a name and a length."""

    first_chunk: int
    length_format: str
    audio_name: bytes = b"data"
    lead_bytes: int = 0
    """What the audio chunk holds before the sound."""
    alignment: int = 2
    name_bytes: int = 4
    counted_header_bytes: int = 0
    """W64 counts a chunk's header in its length."""

    @property
    def header_bytes(self) -> int:
        return self.name_bytes + struct.calcsize(self.length_format)


_WAV = _ChunkLayout(12, "<I")
# By the file's bytes 0 to 4 and 8 to 12.
_LAYOUTS = {
    **dict.fromkeys([(b"RIFF", b"WAVE"), (b"RF64", b"WAVE"), (b"BW64", b"WAVE")], _WAV),
    **dict.fromkeys([(b"FORM", b"AIFF"), (b"FORM", b"AIFC")], _ChunkLayout(12, ">I", b"SSND", lead_bytes=8)),
    (b"RIFX", b"WAVE"): _ChunkLayout(12, ">I"),
    (b"riff", b"\xa5\xd6\x28\xdb"): _ChunkLayout(
        40, "<Q", alignment=8, name_bytes=16, counted_header_bytes=24
    ),
    (b"caff", b"desc"): _ChunkLayout(8, ">Q", lead_bytes=4, alignment=1),
}
# AU has no chunks, only the sound's position and length.
_AU_LENGTH_FORMATS = {b".snd": ">I", b"dns.": "<I"}


@dataclass(frozen=True)
class AudioChunk:
    start: int
    stated_bytes: int | None
    """None if the header holds zero or a placeholder."""
    held_bytes: int
    corrections: dict[int, bytes]
    """What makes the header state `held_bytes`, by position. Empty if it does."""
    wav_chunks: dict[bytes, int]
    """Where the body of each earlier chunk of a WAV file starts. Empty for the other formats."""


def find_audio_chunk(file: File) -> AudioChunk | None:
    """None for other formats, and where the header is too damaged to tell."""
    opening = read_at(file, 0, 12).ljust(12, b"\0")
    if length_format := _AU_LENGTH_FORMATS.get(opening[:4]):
        start = struct.unpack_from(length_format, opening, 4)[0]
        return _measure(file, _ChunkLayout(start, length_format, alignment=1), start, 8, length_format, {})
    if not (layout := _LAYOUTS.get((opening[:4], opening[8:]))):
        return None
    position = layout.first_chunk
    bodies: dict[bytes, int] = {}
    for _ in range(_MAX_CHUNKS):
        if not (header := _chunk_header(file, layout, position)):
            return None
        name, length = header
        bodies[name] = body = position + layout.header_bytes
        if name == layout.audio_name:
            length_at, length_format = position + layout.name_bytes, layout.length_format
            if b"ds64" in bodies and (length == _UNKNOWN_LENGTH or opening[:4] != b"RIFF"):
                length_at, length_format = bodies[b"ds64"] + 8, "<Q"
            wav_chunks = bodies if layout is _WAV else {}
            return _measure(file, layout, body + layout.lead_bytes, length_at, length_format, wav_chunks)
        position = body + length + -length % layout.alignment
    return None


def find_wav_chunk(file: File, name: bytes) -> int | None:
    """Where the body of a WAV file's chunk starts, whether before the audio or after it."""
    if not (audio := find_audio_chunk(file)) or not audio.wav_chunks:
        return None
    bodies, position = dict(audio.wav_chunks), audio.start + audio.held_bytes
    for _ in range(_MAX_CHUNKS):
        position += position % _WAV.alignment
        if name in bodies or not (header := _chunk_header(file, _WAV, position)):
            break
        bodies[header[0]] = position + _WAV.header_bytes
        position += _WAV.header_bytes + header[1]
    return bodies.get(name)


def with_corrected_header(file: File, chunk: AudioChunk, corrections: dict[int, bytes]) -> FileView:
    header = bytearray(read_at(file, 0, chunk.start))
    for position, correction in corrections.items():
        header[position : position + len(correction)] = correction
    end = chunk.start + chunk.held_bytes
    if chunk.held_bytes >= _UNKNOWN_LENGTH and header.startswith(b"RIFF"):
        # Past 4 GB only RF64 can state the length.
        sizes = struct.pack("<4sIQQQI", b"ds64", 28, end + 28, chunk.held_bytes, 0, 0)
        header[:12] = b"RF64\xff\xff\xff\xffWAVE" + sizes
    return FileView(file, chunk.start, end, bytes(header))


def _measure(
    file: File,
    layout: _ChunkLayout,
    start: int,
    length_at: int,
    length_format: str,
    wav_chunks: dict[bytes, int],
) -> AudioChunk | None:
    size, width = size_of(file), struct.calcsize(length_format)
    if max(start, length_at + width) > size:
        return None
    length = struct.unpack(length_format, read_at(file, length_at, width))[0]
    extra, longest = layout.lead_bytes + layout.counted_header_bytes, 256**width - 1
    stated = max(length - extra, 0)
    held = stated if start + stated <= size and _audio_ends_at(file, layout, start + stated) else size - start
    is_placeholder = not stated or length >= 2**62 or length in (_UNKNOWN_LENGTH, _UNKNOWN_LENGTH // 2)
    corrections = (
        {} if held == stated else {length_at: struct.pack(length_format, min(held + extra, longest))}
    )
    return AudioChunk(start, None if is_placeholder else stated, held, corrections, wav_chunks)


def _chunk_header(file: File, layout: _ChunkLayout, position: int) -> tuple[bytes, int] | None:
    """The name, and the length of the body."""
    if position + layout.header_bytes > size_of(file):
        return None
    header = read_at(file, position, layout.header_bytes)
    length = struct.unpack_from(layout.length_format, header, layout.name_bytes)[0]
    return header[:4], max(length - layout.counted_header_bytes, 0)


def _audio_ends_at(file: File, layout: _ChunkLayout, position: int) -> bool:
    """Whether what follows is the end of the file or metadata, rather than more audio."""
    size = size_of(file)
    if size - position < layout.header_bytes:
        return True
    for start in (position, position + -position % layout.alignment):
        name, length = _chunk_header(file, layout, start) or (b"\0", 0)
        fits = start + layout.header_bytes + length <= size + 1
        is_id3 = name in (b"ID3\2", b"ID3\3", b"ID3\4") or (name[:3] == b"TAG" and size - start == 128)
        if (fits and all(32 <= letter < 127 for letter in name)) or is_id3 or name == b"LIST":
            return True
    return False
