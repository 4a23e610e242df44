"""What a WAV file's format chunk says that libsndfile does not pass on, or gets wrong."""

import struct
from typing import NamedTuple

from echocanceller.files.lengths import AudioChunk
from echocanceller.files.splice import File, read_at

_PCM, _EXTENSIBLE = 1, 0xFFFE


class WavFormat(NamedTuple):
    channels: int = 0
    channel_mask: int = 0
    as_32_bits: dict[int, bytes] = {}  # noqa: RUF012
    """Patches for 24 bits in the low end of 4 bytes, as `arecord -f S24_LE` writes them. Otherwise empty."""


def read_wav_format(file: File, chunk: AudioChunk) -> WavFormat:
    if (start := chunk.wav_format_at) is None:
        return WavFormat()
    fields = struct.unpack("<HH8xHH2xHIH", read_at(file, start, 26).ljust(26, b"\0"))
    encoding, channels, frame_bytes, bits, valid_bits, mask, inner_encoding = fields
    bits_at = [start + 14]
    if encoding == _EXTENSIBLE:
        encoding, bits, bits_at = inner_encoding, valid_bits, [start + 14, start + 18]
    else:
        mask = 0
    if (encoding, bits, frame_bytes) == (_PCM, 24, 4 * channels) and _is_low_aligned(file, chunk):
        return WavFormat(channels, mask, dict.fromkeys(bits_at, struct.pack("<H", 32)))
    return WavFormat(channels, mask)


def _is_low_aligned(file: File, chunk: AudioChunk) -> bool:
    """Writers disagree on which of the 4 bytes is padding, so look at a stretch from the middle."""
    start = chunk.start + max(0, chunk.held_bytes - 2**20) // 8 * 4
    data = read_at(file, start, min(chunk.held_bytes, 2**20))
    return any(data[0::4]) and set(data[3::4]) <= {0x00, 0xFF}
