"""Reads the WAV files that libsndfile would refuse, misread, or cut short without a word.

A recorder writes the length into the header last, so a crash leaves it zero, stale or a placeholder.
"""

import io
import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import soundfile

from echocanceller.files.decoder import Decoder

PCM, EXTENSIBLE = 1, 0xFFFE
SUBTYPES = {
    (PCM, 1): "PCM_U8",
    (PCM, 2): "PCM_16",
    (PCM, 3): "PCM_24",
    (PCM, 4): "PCM_32",
    (3, 4): "FLOAT",
    (3, 8): "DOUBLE",
    (6, 1): "ALAW",
    (7, 1): "ULAW",
}
MAX_CHUNKS = 1000


@dataclass(frozen=True)
class WavLayout:
    sample_rate: int
    channels: int
    subtype: str
    sample_bytes: int
    low_aligned: bool
    """24 bits in the low end of 4 bytes, as `arecord -f S24_LE` writes them."""
    data_start: int
    declared_frames: int
    frames: int
    """The frames that the file really holds."""
    channel_mask: int
    is_followed_by_wav: bool


def inspect_wav(file: BinaryIO) -> WavLayout | None:
    """The layout of an uncompressed WAV or RF64 file; None for anything else."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    opening = file.read(12)
    if opening[:4] not in (b"RIFF", b"RF64", b"BW64") or opening[8:] != b"WAVE":
        return None
    chunks: dict[bytes, bytes] = {}
    for _ in range(MAX_CHUNKS):
        if len(header := file.read(8)) < 8:
            return None
        name, length = struct.unpack("<4sI", header)
        start = file.tell()
        if name == b"data":
            break
        chunks[name] = file.read(min(length, 40)).ljust(40, b"\0")
        file.seek(start + length + length % 2)
    if name != b"data" or b"fmt " not in chunks:
        return None
    tag, channels, rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
    encoding = struct.unpack_from("<H", chunks[b"fmt "], 24)[0] if tag == EXTENSIBLE else tag
    if not channels or not rate or frame_bytes % channels:
        return None
    sample_bytes = frame_bytes // channels
    if (encoding, sample_bytes) not in SUBTYPES or not 0 < bits <= 8 * sample_bytes:
        return None
    if b"ds64" in chunks and length == 0xFFFFFFFF:
        length = struct.unpack_from("<Q", chunks[b"ds64"], 8)[0]
    held = length if start + length <= size and _audio_ends_at(file, start + length, size) else size - start
    used_bits = struct.unpack_from("<H", chunks[b"fmt "], 18)[0] if tag == EXTENSIBLE else bits
    low_aligned = (encoding, used_bits, sample_bytes) == (PCM, 24, 4) and _is_low_aligned(file, start, held)
    subtype = "PCM_24" if low_aligned else SUBTYPES[encoding, sample_bytes]
    mask = struct.unpack_from("<I", chunks[b"fmt "], 20)[0] if tag == EXTENSIBLE else 0
    file.seek(start + held + held % 2)
    return WavLayout(
        rate,
        channels,
        subtype,
        sample_bytes,
        low_aligned,
        data_start=start,
        declared_frames=length // frame_bytes,
        frames=held // frame_bytes,
        channel_mask=mask,
        is_followed_by_wav=file.read(4) == b"RIFF",
    )


def _audio_ends_at(file: BinaryIO, position: int, size: int) -> bool:
    """Whether what follows is the end of the file or metadata, rather than more audio."""
    if size - position < 8:
        return True
    for start in (position, position + position % 2):
        file.seek(start)
        name, length = struct.unpack("<4sI", file.read(8).ljust(8, b"\0"))
        is_chunk = all(32 <= letter < 127 for letter in name) and start + 8 + length <= size + 1
        is_id3 = name in (b"ID3\2", b"ID3\3", b"ID3\4") or (name[:3] == b"TAG" and size - start == 128)
        if is_chunk or is_id3 or name == b"LIST":
            return True
    return False


def _is_low_aligned(file: BinaryIO, start: int, length: int) -> bool:
    """Writers disagree on which of the 4 bytes is padding, so look at a stretch from the middle."""
    file.seek(start + max(0, length - 2**20) // 8 * 4)
    data = file.read(min(length, 2**20))
    return any(data[0::4]) and set(data[3::4]) <= {0x00, 0xFF}


class RawWavDecoder(Decoder):
    """Decodes the samples where the layout says they are, whatever the header claims."""

    def __init__(self, file: BinaryIO, layout: WavLayout) -> None:
        self._file, self._layout = file, layout
        self.sample_rate, self.channels = layout.sample_rate, layout.channels
        self.subtype, self.frames = layout.subtype, layout.frames
        if (declared := layout.declared_frames) != layout.frames:
            self.wrong_claim = (
                f"says {declared / layout.sample_rate:.2f} s" if declared else "gives no length"
            )
        if layout.sample_bytes == 1:
            every_code = io.BytesIO(bytes(range(256)))
            self._levels = soundfile.read(
                every_code, dtype="float32", format="RAW", subtype=layout.subtype, samplerate=1, channels=1
            )[0]

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        self._file.seek(self._layout.data_start)
        for left in range(self._layout.frames, 0, -frames):
            yield self._read(min(frames, left))

    def _read(self, frames: int) -> np.ndarray:
        layout, width = self._layout, self._layout.sample_bytes
        data = np.frombuffer(self._file.read(frames * layout.channels * width), np.uint8)
        if width == 1:
            samples = self._levels[data]
        elif layout.subtype in ("FLOAT", "DOUBLE"):
            samples = data.view(f"<f{width}")
        else:
            used = 3 if layout.low_aligned else width
            words = np.zeros((len(data) // width, 4), np.uint8)
            words[:, 4 - used :] = data.reshape(-1, width)[:, :used]
            samples = words.view("<i4") / 2.0**31
        return samples.astype(np.float32).reshape(-1, layout.channels)
