"""Where a signal is kept: in a file, or in an array."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from echocanceller.engine.samples import to_engine
from echocanceller.files.blocks import BLOCK_FRAMES
from echocanceller.files.reading import SoundReader


@dataclass(frozen=True)
class Track:
    path: Path
    channels: tuple[int, ...] | None = None
    """Counted from 0. None takes them all."""
    number: int | None = None
    """Which of the file's audio tracks, counted from 0. None takes the first that can be decoded."""

    def open(self) -> "Reader":
        return SoundReader(self.path, self.number)


@dataclass(frozen=True, kw_only=True)
class ArrayTrack(Track):
    """`path` only names it."""

    samples: np.ndarray = field(compare=False)
    """Of shape (n, channels)."""
    sample_rate: int
    full_scale: int = 1
    """What float samples are divided by."""

    def open(self) -> "Reader":
        return ArrayReader(self)


class ArrayReader:
    """Reads an array as `SoundReader` reads a file."""

    subtype, speakers, tracks, titles = "FLOAT", (), 1, ("",)
    track, undecodable_tracks = 0, ()
    start_s = timestamp_lead_s = 0.0

    def __init__(self, track: ArrayTrack) -> None:
        self._track = track
        self.sample_rate = track.sample_rate
        self.frames, self.channels = track.samples.shape
        self.frames_read = 0
        self.warnings: list[str] = []

    def blocks(self) -> Iterator[np.ndarray]:
        for start in range(0, self.frames, BLOCK_FRAMES):
            block = self._track.samples[start : start + BLOCK_FRAMES]
            self.frames_read += len(block)
            samples = to_engine(self._track.path.name, block, self.channels).reshape(block.shape)
            yield samples / np.float32(self._track.full_scale)

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass


Reader = SoundReader | ArrayReader
NO_REFERENCE = ArrayTrack(Path("no reference"), samples=np.zeros((0, 1), np.float32), sample_rate=8000)
