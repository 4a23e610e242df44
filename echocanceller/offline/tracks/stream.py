"""A track as the canceller wants it: mixed, edited, at its rate, and in pieces of any size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from echocanceller.files.blocks import resampled, silence
from echocanceller.offline.search.timing import ReferenceEdit
from echocanceller.offline.tracks.source import Track


@dataclass(frozen=True)
class Reading:
    """How a track is to be read."""

    track: Track
    mix: np.ndarray
    """Of shape (the track's channels, the channels wanted)."""
    rate_hz: float
    """The rate that it is taken to have, whatever its header says."""
    edits: Sequence[ReferenceEdit] = ()
    shift_s: float = 0.0
    """After the edits. If positive, silence goes before the track; if negative, its beginning is skipped."""

    @property
    def channels(self) -> int:
        return self.mix.shape[1]


class TrackStream:
    """Gives shape (n,) for one channel and (n, channels) for more."""

    def __init__(self, reading: Reading, sample_rate: int) -> None:
        self.reader = reading.track.open()
        self._channels = channels = reading.channels
        # Mixing comes first, so that the cost of resampling does not grow with the file's channels.
        blocks: Iterator[np.ndarray] = (_mixed(block, reading.mix) for block in self.reader.blocks())
        # Edits are made at the higher of the two rates, where a whole sample is the finest step.
        edit_hz = max(reading.rate_hz, sample_rate)
        blocks = _edited(resampled(blocks, reading.rate_hz, edit_hz), reading.edits, edit_hz, channels)
        blocks = resampled(blocks, edit_hz, sample_rate)
        self._blocks = _edited(blocks, [ReferenceEdit(0, reading.shift_s)], sample_rate, channels)
        self._held = np.zeros((0, channels), np.float32)
        self.padded_frames = 0

    def take(self, frames: int) -> np.ndarray:
        """The next piece. It is shorter than asked only at the end."""
        pieces, count = [self._held], len(self._held)
        while count < frames and (block := next(self._blocks, None)) is not None:
            pieces.append(block)
            count += len(block)
        joined = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        self._held = joined[frames:]
        return np.ascontiguousarray(joined[:frames, 0] if self._channels == 1 else joined[:frames])

    def take_padded(self, frames: int) -> np.ndarray:
        """The next piece, with silence after the end."""
        piece = self.take(frames)
        missing = frames - len(piece)
        self.padded_frames += missing
        return (
            np.concatenate([piece, np.zeros((missing, *piece.shape[1:]), np.float32)]) if missing else piece
        )

    def pieces(self, frames: int) -> Iterator[np.ndarray]:
        while len(piece := self.take(frames)):
            yield piece

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reader.close()


def _mixed(block: np.ndarray, mix: np.ndarray) -> np.ndarray:
    # Only the channels in use are multiplied, because 0 × NaN would carry another channel's fault over.
    with np.errstate(invalid="ignore", over="ignore"):
        columns = [(block[:, weights != 0] * weights[weights != 0]).sum(axis=1) for weights in mix.T]
        return np.stack(columns, axis=1).astype(np.float32, copy=False)


def _edited(
    blocks: Iterable[np.ndarray], edits: Sequence[ReferenceEdit], rate_hz: float, channels: int
) -> Iterator[np.ndarray]:
    """The blocks with silence put in and sound left out. The edits are in the order of time."""
    pending = [(round(edit.at_s * rate_hz), round(edit.length_s * rate_hz)) for edit in reversed(edits)]
    start = kept_from = 0
    for block in blocks:
        end = start + len(block)
        while pending and pending[-1][0] < end:
            at, length = pending.pop()
            if kept_from < at:
                yield block[max(kept_from - start, 0) : at - start]
            yield from silence(length, channels)
            kept_from = max(kept_from, at) - min(length, 0)
        if kept_from < end:
            yield block[max(kept_from - start, 0) :]
        start = end
