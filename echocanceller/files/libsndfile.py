"""Decodes WAV, FLAC, Ogg, MP3, AIFF and the other plain sound files, through libsndfile."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from echocanceller.files.decoder import Decoder
from echocanceller.files.resampling import BLOCK_SAMPLES
from echocanceller.files.speakers import ogg_speakers
from echocanceller.files.splice import File, patched

_UNKNOWN_LENGTH = 2**62
_MP3_PADDING_FRAMES = 2304


def for_libsndfile(path: Path, flags: int) -> int | str:
    """A descriptor, so that the content decides the format and any name works.

    Not on Windows, where libsndfile may have another C runtime than Python's, with other descriptors.
    """
    return str(path) if os.name == "nt" else os.open(path, flags)


class _ForwardOnly(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile would seek after every read, which garbles MP3 and fails in an unfinished FLAC.
        return False


class LibsndfileDecoder(Decoder):
    """Raises soundfile.LibsndfileError for a file that libsndfile does not know."""

    def __init__(self, source: Path | File) -> None:
        self._file = file = _ForwardOnly(
            for_libsndfile(source, os.O_RDONLY) if isinstance(source, Path) else patched(source, {})
        )
        self.sample_rate, self.channels, self.subtype = file.samplerate, file.channels, file.subtype
        self.frames = file.frames if file.frames < _UNKNOWN_LENGTH else None
        if file.format == "OGG":
            self.speakers = ogg_speakers(file.channels)
        if file.subtype.startswith("MPEG"):
            self.slack_frames = _MP3_PADDING_FRAMES
        self.stops_at_damage = file.format == "FLAC" or file.subtype.startswith(("MPEG", "ALAC"))
        self._has_failed = False

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        while True:
            # NaN shows how far a failed read came: some encodings cannot tell their position.
            block = np.full((frames, self.channels), np.nan, np.float32)
            try:
                block = self._file.read(frames, out=block)
            except soundfile.LibsndfileError:
                self._has_failed = True
                yield block[: np.count_nonzero(~np.isnan(block[:, 0]))]
                return
            yield block
            if len(block) < frames:
                return

    def decodes_whole(self) -> bool:
        """Finds out by decoding it, in place of `blocks`."""
        frames = sum(map(len, self.blocks(BLOCK_SAMPLES // self.channels)))
        return not self._has_failed and frames >= (self.frames or 0)

    def close(self) -> None:
        self._file.close()


class LowAlignedDecoder(LibsndfileDecoder):
    """For 24 bits in the low end of 4 bytes, in a file whose header has been made to say 32 bits."""

    def __init__(self, source: File) -> None:
        super().__init__(source)
        self.subtype = "PCM_24"

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        for block in super().blocks(frames):
            # Where the top byte is 0 and not the sign, negative samples come out from 1 to 2.
            yield 256 * block - np.float32(2) * (256 * block >= 1)
