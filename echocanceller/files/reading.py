"""Reads sound files a block at a time. `wav_writer` and `output_file` write them."""

import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
import soundfile

from echocanceller.errors import InputError
from echocanceller.files.resampling import BLOCK_SAMPLES, resampled
from echocanceller.files.wav_repair import RawWavSamples, inspect_wav
from echocanceller.rates import SOURCE_RATES

BLOCK_FRAMES = 16384
MAX_CHANNELS = 1024
UNKNOWN_LENGTH = 2**62


class SoundReader:
    """Float32 blocks of shape (n, channels) from WAV, FLAC, Ogg, MP3 and all else that libsndfile reads.

    A file that cannot be used raises InputError. A damaged one is read as far as it goes, and `warnings` says
    so, at the latest once the end is reached.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.frames_read = 0
        self._file = _open(path)
        self._source: RawWavSamples | _Decoder
        self.frames: int | None
        """The length to expect, if the file states one."""
        layout = inspect_wav(self._file)
        if layout and layout.channels > MAX_CHANNELS:
            raise self._refusal(f"has {layout.channels} channels, but at most {MAX_CHANNELS} can be read")
        if layout and (layout.frames != layout.declared_frames or layout.low_aligned):
            self._source = RawWavSamples(self._file, layout)
            self.sample_rate, self.channels = layout.sample_rate, layout.channels
            self.subtype, self.frames = layout.subtype, layout.frames
            if layout.frames != layout.declared_frames:
                self._warn_of_length(self._claim(layout.declared_frames), layout.frames)
        else:
            unfinished = _is_unfinished_ogg(self._file)
            self._source = decoder = self._open_decoder()
            self.sample_rate, self.channels = decoder.samplerate, decoder.channels
            self.subtype = decoder.subtype
            self.frames = decoder.frames if decoder.frames < UNKNOWN_LENGTH and not unfinished else None
            if decoder.is_cut_short:
                self._warn_of_length("promises more", decoder.frames)
        if self.frames == 0:
            raise self._refusal("holds no audio, only a header")
        if not SOURCE_RATES.allow(self.sample_rate):
            raise self._refusal(
                f"its header gives a sample rate of {self.sample_rate} Hz, but it must be {SOURCE_RATES}"
            )

    def read(self, frames: int) -> np.ndarray:
        """The next block. It is shorter than asked only at the end."""
        block = self._source.read_frames(frames)
        self.frames_read += len(block)
        if len(block) < frames and not self.warnings:
            if self.frames_read == 0:
                raise self._refusal("is damaged: none of its audio can be decoded")
            # An MP3 file without an index states only an estimate of its length.
            slack = self.frames_read // 50 + 2304 if self.subtype.startswith("MPEG") else 0
            if self.frames is None or self.frames_read + slack < self.frames:
                self._warn_of_length(self._claim(self.frames), self.frames_read)
        return block

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """The rest of the file in blocks of any size, resampled without delay if a rate is given."""
        return resampled(self._blocks(), self.sample_rate, sample_rate or self.sample_rate)

    def _blocks(self) -> Iterator[np.ndarray]:
        frames = min(BLOCK_FRAMES, BLOCK_SAMPLES // self.channels)
        while len(block := self.read(frames)):
            yield block
            if len(block) < frames:
                return

    def close(self) -> None:
        if isinstance(getattr(self, "_source", None), _Decoder):
            self._source.close()  # type: ignore[union-attr]
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open_decoder(self) -> "_Decoder":
        try:
            return _Decoder(for_libsndfile(self.path, os.O_RDONLY))
        except soundfile.LibsndfileError as error:
            self._file.seek(0)
            raise self._refusal(_why_unreadable(self._file.read(12), error)) from None

    def _refusal(self, cause: str) -> InputError:
        self.close()
        return InputError(f"{self.path}: {cause}")

    def _claim(self, frames: int | None) -> str:
        return f"says {frames / self.sample_rate:.2f} s" if frames else "gives no length"

    def _warn_of_length(self, claim: str, held: int) -> None:
        self.warnings.append(
            f"{self.path}: its header {claim}, but it holds {held / self.sample_rate:.2f} s. "
            "The recording was probably cut off; it is read as far as it goes"
        )


def for_libsndfile(path: Path, flags: int) -> int | str:
    """A descriptor, so that the content decides the format and any name works.

    Not on Windows, where libsndfile may have another C runtime than Python's, with other descriptors.
    """
    return str(path) if os.name == "nt" else os.open(path, flags)


class _Decoder(soundfile.SoundFile):
    _failed = False

    def seekable(self) -> bool:
        # soundfile would seek after every read, which garbles MP3 and fails in an unfinished FLAC.
        return False

    @property
    def is_cut_short(self) -> bool:
        """libsndfile trims a length that the file cannot hold, and says so only in its log."""
        found = re.search(r"^ *(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", self.extra_info, re.M)
        return found is not None and int(found[1]) > int(found[2]) + 1

    def read_frames(self, frames: int) -> np.ndarray:
        # NaN shows how far a failed read came: some encodings cannot tell their position.
        block = np.full((0 if self._failed else frames, self.channels), np.nan, np.float32)
        if self._failed:
            return block
        try:
            return self.read(frames, out=block)
        except soundfile.LibsndfileError:
            self._failed = True
            return block[: np.count_nonzero(~np.isnan(block[:, 0]))]


def _open(path: Path) -> BinaryIO:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: is a folder, not a sound file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: is a pipe or a device; save the sound to a file first")
        if status.st_size == 0:
            raise InputError(f"{path}: the file is empty")
        return open(path, "rb", buffering=0)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror}") from None


def _is_unfinished_ogg(file: BinaryIO) -> bool:
    """An Ogg stream ends with a whole page that is flagged as the last (RFC 3533)."""
    file.seek(0)
    if file.read(4) != b"OggS":
        return False
    file.seek(max(0, file.seek(0, os.SEEK_END) - 2**16))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or not page[5] & 4:
        return True
    return len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])


def _why_unreadable(opening: bytes, error: soundfile.LibsndfileError) -> str:
    if opening[4:8] == b"ftyp" or opening[:4] == b"\x1aE\xdf\xa3":
        return "MP4, M4A and WebM files cannot be read; convert it first, as with: ffmpeg -i FILE out.wav"
    if opening[:4] in (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM"):
        return f"is damaged, or in an encoding that cannot be read ({error.error_string.rstrip('.')})"
    return "is not a sound file that can be read (WAV, FLAC, Ogg, MP3, AIFF)"
