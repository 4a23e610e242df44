"""Decodes WAV, FLAC, Ogg, MP3, AIFF and the other plain sound files, through libsndfile."""

import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from echocanceller.files.decoder import Decoder
from echocanceller.files.speakers import ogg_speakers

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

    def __init__(self, source: Path | io.RawIOBase) -> None:
        self._file = file = _ForwardOnly(
            for_libsndfile(source, os.O_RDONLY) if isinstance(source, Path) else source
        )
        self.sample_rate, self.channels, self.subtype = file.samplerate, file.channels, file.subtype
        self.frames = file.frames if file.frames < _UNKNOWN_LENGTH else None
        if file.format == "OGG":
            self.speakers = ogg_speakers(file.channels)
        if file.subtype.startswith("MPEG"):
            self.slack_frames = _MP3_PADDING_FRAMES
        # libsndfile trims a length that the file cannot hold, and says so only in its log.
        sizes = re.search(r"^ *(?:data|SSND|Data Size) *: (\d+) \(should be (\d+)\)", file.extra_info, re.M)
        if sizes and int(sizes[1]) > int(sizes[2]) + 1:
            self.wrong_claim = "promises more"

    def blocks(self, frames: int) -> Iterator[np.ndarray]:
        while True:
            # NaN shows how far a failed read came: some encodings cannot tell their position.
            block = np.full((frames, self.channels), np.nan, np.float32)
            try:
                block = self._file.read(frames, out=block)
            except soundfile.LibsndfileError:
                yield block[: np.count_nonzero(~np.isnan(block[:, 0]))]
                return
            yield block
            if len(block) < frames:
                return

    def close(self) -> None:
        self._file.close()
