"""A track as the canceller wants it: at its rate, in its channels, in pieces of any size."""

from typing import Self

import numpy as np

from echocanceller.errors import InputError
from echocanceller.files.reading import SoundReader
from echocanceller.files.resampling import resampled
from echocanceller.offline.pairs import Track


class TrackStream:
    """Gives shape (n,) for one channel and (n, 2) for two. More than `max_channels` are mixed down to one.

    A positive `shift_s` puts silence before the track, and a negative one skips its beginning.
    """

    def __init__(self, track: Track, sample_rate: int, max_channels: int = 1, shift_s: float = 0) -> None:
        self.reader = reader = SoundReader(track.path)
        self._picked = list(track.channels or range(reader.channels))
        if max(self._picked) >= reader.channels:
            reader.close()
            raise InputError(f"{track.path}: has no channel {max(self._picked) + 1}, only {reader.channels}")
        self.channels = len(self._picked) if len(self._picked) <= max_channels else 1
        # Mixing comes first, so that the cost of resampling does not grow with the file's channels.
        self._blocks = resampled(map(self._mixed, reader.blocks()), reader.sample_rate, sample_rate)
        self._held = self._silence(0)
        self._shift_frames = round(shift_s * sample_rate)

    def take(self, frames: int) -> np.ndarray:
        """The next piece. It is shorter than asked only at the end."""
        pieces, count = [self._held], len(self._held)
        if self._shift_frames > 0:
            pieces = [self._silence(min(frames, self._shift_frames))]
            count = len(pieces[0])
            self._shift_frames -= count
        while count < frames and (block := next(self._blocks, None)) is not None:
            skipped = min(-self._shift_frames, len(block))
            self._shift_frames += skipped
            block = block[skipped:, 0] if self.channels == 1 else block[skipped:]
            pieces.append(block)
            count += len(block)
        joined = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
        self._held = joined[frames:]
        return np.ascontiguousarray(joined[:frames])

    def take_padded(self, frames: int) -> np.ndarray:
        """The next piece, with silence after the end."""
        piece = self.take(frames)
        return piece if len(piece) == frames else np.concatenate([piece, self._silence(frames - len(piece))])

    def _mixed(self, block: np.ndarray) -> np.ndarray:
        block = block[:, self._picked]
        return block if len(self._picked) == self.channels else block.mean(axis=1, keepdims=True)

    def _silence(self, frames: int) -> np.ndarray:
        return np.zeros(frames if self.channels == 1 else (frames, self.channels), np.float32)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.reader.close()
