"""Decodes WAV, AIFF, CAF and the other files of plain samples, through libsndfile."""

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from echocanceller.files.decoder import Decoder, UnreadableError, check_channel_count
from echocanceller.files.file_view import File, FileView, read_at
from echocanceller.files.headers import AudioChunk, find_audio_chunk, with_corrected_header
from echocanceller.files.speakers import masked_speakers

_UNKNOWN_FRAMES = 2**62  # libsndfile gives at least this many for a file that states no length.
_UNRECOGNISED_FORMAT = 1  # libsndfile's error code for a kind of file that it does not know.
_COMPRESSED_OPENINGS = (b"fLaC", b"OggS", b"\xff")  # Kinds that it knows, but that go to FFmpeg.
# A CAF file may also hold AAC or Opus. ALAC that states its depth stays here, since FFmpeg drops its end.
_CAF_ENCODINGS = re.compile(rb"lpcm|ulaw|alaw|alac\0\0\0[\1-\4]")
# A WAV file's format tags.
_WAV_PCM = 1
_WAV_MP3 = 0x55
_WAV_EXTENSIBLE = 0xFFFE


class _WavFormat(NamedTuple):
    encoding: int = 0
    channels: int = 0
    frame_bytes: int = 0
    bits: int = 0
    channel_mask: int = 0
    bits_at: tuple[int, ...] = ()
    """Where the header states the bits."""


def is_uncompressed(file: File) -> bool:
    """ADPCM and the like count too: they have a fixed number of samples for each byte."""
    opening = read_at(file, 0, 36)
    if opening.startswith(b"caff"):
        return bool(_CAF_ENCODINGS.match(opening[28:]))
    if chunk := find_audio_chunk(file):
        return _wav_format(file, chunk).encoding != _WAV_MP3
    if opening.startswith(b"ID3"):  # A tag may stand before any kind. Its length has 7 bits in each byte.
        tag_bytes = 10 + sum(byte << 7 * place for place, byte in enumerate(reversed(opening[6:10])))
        return read_at(file, tag_bytes, 4) in (b"RIFF", b"FORM")
    if opening.startswith(_COMPRESSED_OPENINGS):
        return False
    try:  # libsndfile knows many rarer kinds, such as NIST SPHERE and VOC.
        soundfile.SoundFile(FileView(file)).close()
    except soundfile.LibsndfileError as error:
        return error.code != _UNRECOGNISED_FORMAT
    return True


def open_uncompressed(path: Path, file: File) -> Decoder:
    """Raises UnreadableError."""
    if not (chunk := find_audio_chunk(file)):
        return LibsndfileDecoder(path)
    wav = _wav_format(file, chunk)
    check_channel_count(wav.channels)
    if not chunk.held_bytes:
        raise UnreadableError("holds no audio, only a header")
    is_joined = read_at(file, chunk.start + chunk.held_bytes + chunk.held_bytes % 2, 4) == b"RIFF"
    decoder: Decoder
    if _is_low_aligned(file, chunk, wav):
        as_32_bits = dict.fromkeys(wav.bits_at, struct.pack("<H", 32))
        decoder = _LowAlignedDecoder(with_corrected_header(file, chunk, chunk.corrections | as_32_bits))
    elif chunk.corrections or is_joined:
        decoder = LibsndfileDecoder(with_corrected_header(file, chunk, chunk.corrections))
    else:
        decoder = LibsndfileDecoder(path)
    decoder.speakers = masked_speakers(wav.channel_mask, decoder.channels)
    if chunk.stated_bytes is None:
        decoder.wrong_claim = "gives no length"
    elif (stated := (decoder.frames or 0) * chunk.stated_bytes // chunk.held_bytes) != decoder.frames:
        decoder.wrong_claim = f"says {stated / decoder.sample_rate:.2f} s"
    if is_joined:
        decoder.damage = "another WAV file is joined to its end, and only the first is read"
    return decoder


def for_libsndfile(path: Path, flags: int) -> int | str:
    """A descriptor, so that the content decides the format and any name works.

    Not on Windows, where libsndfile may have another C runtime than Python's, with other descriptors.
    """
    return str(path) if os.name == "nt" else os.open(path, flags)


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile would seek after every read, which some encodings cannot do.
        return False


class LibsndfileDecoder(Decoder):
    def __init__(self, source: Path | FileView) -> None:
        try:
            file = _ForwardOnly(for_libsndfile(source, os.O_RDONLY) if isinstance(source, Path) else source)
        except soundfile.LibsndfileError as error:
            cause = error.error_string.rstrip(".")
            raise UnreadableError(f"is damaged, or in an encoding that cannot be read ({cause})") from None
        self._file = file
        self.sample_rate, self.channels, self.subtype = file.samplerate, file.channels, file.subtype
        self.frames = file.frames if file.frames < _UNKNOWN_FRAMES else None

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        try:
            while len(block := self._file.read(frames, "float32", always_2d=True)):
                yield block
        except soundfile.LibsndfileError:
            self.is_cut_off = True

    def close(self) -> None:
        self._file.close()


class _LowAlignedDecoder(LibsndfileDecoder):
    """For 24 bits in the low end of 4 bytes, in a file whose header has been made to say 32 bits."""

    def __init__(self, source: FileView) -> None:
        super().__init__(source)
        self.subtype = "PCM_24"

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for block in super().blocks(frames):
            # Where the top byte is 0 and not the sign, negative samples come out from 1 to 2.
            yield 256 * block - np.float32(2) * (256 * block >= 1)


def _wav_format(file: File, chunk: AudioChunk) -> _WavFormat:
    """What libsndfile does not pass on. All zero for other files than WAV."""
    if (start := chunk.wav_chunks.get(b"fmt ")) is None:
        return _WavFormat()
    fields = struct.unpack("<HH8xHH2xHIH", read_at(file, start, 26).ljust(26, b"\0"))
    encoding, channels, frame_bytes, bits, valid_bits, mask, inner_encoding = fields
    if encoding == _WAV_EXTENSIBLE:
        return _WavFormat(inner_encoding, channels, frame_bytes, valid_bits, mask, (start + 14, start + 18))
    return _WavFormat(encoding, channels, frame_bytes, bits, 0, (start + 14,))


def _is_low_aligned(file: File, chunk: AudioChunk, wav: _WavFormat) -> bool:
    """Whether 24 bits lie in the low end of 4 bytes, as `arecord -f S24_LE` writes them."""
    if (wav.encoding, wav.bits, wav.frame_bytes) != (_WAV_PCM, 24, 4 * wav.channels):
        return False
    # Writers disagree on which of the 4 bytes is padding, so look at a stretch from the middle.
    start = chunk.start + max(0, chunk.held_bytes - 2**20) // 8 * 4
    data = read_at(file, start, min(chunk.held_bytes, 2**20))
    return any(data[0::4]) and set(data[3::4]) <= {0x00, 0xFF}
