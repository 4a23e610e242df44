"""Carries a Broadcast WAV's timecode over to the output, so that an editor can place it (EBU Tech 3285)."""

import os
import struct
from dataclasses import dataclass
from pathlib import Path

from echocanceller.files.file_view import read_at
from echocanceller.files.headers import find_wav_chunk

_TEXT_BYTES = 338  # The `bext` chunk begins with the description, the recorder's name, the date and the time.
# The rest, such as the loudness, is of the sound before it was cleaned, and is left empty.
_CHUNK_BYTES = 602


@dataclass(frozen=True)
class BroadcastInfo:
    text: bytes
    time_reference_s: float
    """When the first sample was recorded, counted from midnight."""


def read_broadcast_info(path: Path, sample_rate: int) -> BroadcastInfo | None:
    with path.open("rb", buffering=0) as file:
        if (start := find_wav_chunk(file, b"bext")) is None:
            return None
        body = read_at(file, start, _TEXT_BYTES + 8).ljust(_TEXT_BYTES + 8, b"\0")
    return BroadcastInfo(body[:_TEXT_BYTES], int.from_bytes(body[_TEXT_BYTES:], "little") / sample_rate)


def append_broadcast_info(path: Path, info: BroadcastInfo, sample_rate: int) -> None:
    """To a finished WAV or RF64 file, since soundfile cannot write the chunk."""
    samples = min(round(info.time_reference_s * sample_rate), 2**64 - 1)
    body = (info.text + struct.pack("<Q", samples)).ljust(_CHUNK_BYTES, b"\0")
    with path.open("r+b") as file:
        padding = bytes(file.seek(0, os.SEEK_END) % 2)
        file.write(padding + struct.pack("<4sI", b"bext", len(body)) + body)
        length = file.tell() - 8
        length_at, length_format = (20, "<Q") if read_at(file, 0, 4) == b"RF64" else (4, "<I")
        file.seek(length_at)
        file.write(struct.pack(length_format, length))
