"""Reads sound files a block at a time. `output_file` writes them."""

import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from echocanceller.errors import InputError
from echocanceller.files.decoder import Hole, UnreadableError
from echocanceller.files.formats import open_decoder
from echocanceller.files.resampling import BLOCK_SAMPLES, resampled
from echocanceller.files.scale import Scale, integer_scale

BLOCK_FRAMES = 16384
_LISTED_PLACES = 5


class SoundReader:
    """Float32 blocks of shape (n, channels) from a sound file, or from one audio track of a video.

    A file that cannot be used raises InputError. Of a damaged one, all that can be decoded comes at its
    right time. `Decoder` describes the attributes.
    """

    def __init__(self, path: Path, track: int = 0) -> None:
        self.path = path
        self._track, self._has_ended = track, False
        self._scale: Scale | None = None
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
        self.titles = decoder.titles

    @property
    def timestamp_lead_s(self) -> float:
        return self._decoder.timestamp_lead_s

    @property
    def warnings(self) -> list[str]:
        """What was lost or corrected. It is complete once the end is reached."""
        decoder, scale = self._decoder, self._scale
        faults = [scale and scale.warning, _about_holes(decoder.holes), decoder.damage, self._about_length()]
        return [f"{self.path}: {fault}" for fault in faults if fault]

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
        frames = min(BLOCK_FRAMES, BLOCK_SAMPLES // self.channels)
        if self.subtype in ("FLOAT", "DOUBLE"):
            with SoundReader(self.path, self._track) as again:
                self._scale = integer_scale(again._decoder.blocks(frames))
        for block in self._decoder.blocks(frames):
            self.frames_read += len(block)
            if len(block):
                yield block / np.float32(self._scale.full_scale) if self._scale else block
        if self.frames_read == 0:
            raise InputError(f"{self.path}: is damaged: none of its audio can be decoded")
        self._has_ended = True

    def _about_length(self) -> str | None:
        decoder, held_frames = self._decoder, self.frames_read
        if decoder.wrong_claim:
            fault = f"its header {decoder.wrong_claim}, but"
            held_frames = held_frames if self._has_ended else self.frames or 0
        elif not self._has_ended:
            return None
        elif self.frames is None:
            fault = "its header gives no length, but"
        elif held_frames + decoder.slack_frames < self.frames:
            fault = f"its header says {self.frames / self.sample_rate:.2f} s, but"
        elif decoder.is_cut_off:
            fault = "its data break off, and"
        else:
            return None
        return (
            f"{fault} it holds {held_frames / self.sample_rate:.2f} s. "
            "The recording was probably cut off; it is read as far as it goes"
        )


def _about_holes(holes: Sequence[Hole]) -> str | None:
    if not holes:
        return None
    places = ", ".join(f"{hole.start_s:.2f} s" for hole in holes[:_LISTED_PLACES])
    if (more := len(holes) - _LISTED_PLACES) > 0:
        places += f" and {more} more place{'s' * (more > 1)}"
    lost_s = sum(hole.duration_s for hole in holes)
    return f"{lost_s:.3f} s of its audio is damaged or missing, at {places}. Silence takes its place"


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
