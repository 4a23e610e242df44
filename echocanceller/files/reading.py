"""Reads sound files a block at a time. `wav_writer` and `output_file` write them."""

import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from echocanceller.errors import InputError
from echocanceller.files.decoder import UnreadableError
from echocanceller.files.formats import open_decoder
from echocanceller.files.resampling import BLOCK_SAMPLES, resampled

BLOCK_FRAMES = 16384


class SoundReader:
    """Float32 blocks of shape (n, channels) from a sound file, or from one audio track of a video.

    A file that cannot be used raises InputError. A damaged one is read as far as it goes, and `warnings` says
    so, at the latest once the end is reached. `Decoder` describes the attributes.
    """

    def __init__(self, path: Path, track: int = 0) -> None:
        self.path = path
        self.warnings: list[str] = []
        self.frames_read = 0
        self._file = _open(path)
        try:
            self._decoder = decoder = open_decoder(path, self._file, track)
        except UnreadableError as error:
            self._file.close()
            raise InputError(f"{path}: {error}") from None
        self.sample_rate, self.channels, self.subtype = decoder.sample_rate, decoder.channels, decoder.subtype
        self.frames, self.speakers = decoder.frames, decoder.speakers
        self.tracks, self.start_s = decoder.tracks, decoder.start_s
        if decoder.wrong_claim:
            self._warn_of_length(decoder.wrong_claim, decoder.frames or 0)

    def blocks(self, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """The whole file in blocks of any size, resampled without delay if a rate is given. Call it once."""
        return resampled(self._blocks(), self.sample_rate, sample_rate or self.sample_rate)

    def close(self) -> None:
        self._decoder.close()
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _blocks(self) -> Iterator[np.ndarray]:
        decoder = self._decoder
        for block in decoder.blocks(min(BLOCK_FRAMES, BLOCK_SAMPLES // self.channels)):
            self.frames_read += len(block)
            if decoder.damage and (warning := f"{self.path}: {decoder.damage}") not in self.warnings:
                self.warnings.append(warning)
            if len(block):
                yield block
        if self.frames_read == 0:
            raise InputError(f"{self.path}: is damaged: none of its audio can be decoded")
        if self.frames is None:
            self._warn_of_length("gives no length", self.frames_read)
        elif self.frames_read + decoder.slack_frames < self.frames and not decoder.wrong_claim:
            self._warn_of_length(f"says {self.frames / self.sample_rate:.2f} s", self.frames_read)

    def _warn_of_length(self, claim: str, held_frames: int) -> None:
        self.warnings.append(
            f"{self.path}: its header {claim}, but it holds {held_frames / self.sample_rate:.2f} s. "
            "The recording was probably cut off; it is read as far as it goes"
        )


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
