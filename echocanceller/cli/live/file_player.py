"""What `live` plays by itself: a sound file, or the bundled speech over and over."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from echocanceller.audio.buffers.play_queue import PlayQueue, playable
from echocanceller.bundled import bundled_folder
from echocanceller.files.reading import SoundReader

_AHEAD_S = 10.0  # Of the file is decoded in advance.


class FilePlayer:
    def __init__(self, path: Path | None) -> None:
        self.reader = SoundReader(path or bundled_folder("recordings") / "far.ogg")
        self.channels = 2 if self.reader.channels == 2 else 1
        self.exhausted = False
        self._blocks = self.reader.blocks() if path else self._for_ever()

    def _for_ever(self) -> Iterator[np.ndarray]:
        while True:
            yield from self.reader.blocks()
            self.reader.close()
            self.reader = SoundReader(self.reader.path)

    def top_up(self, to_play: PlayQueue) -> None:
        while not self.exhausted and to_play.queued_s() < _AHEAD_S:
            if (block := next(self._blocks, None)) is None:
                self.exhausted = True
            else:
                to_play.put(playable(block), self.reader.sample_rate)

    def close(self) -> None:
        self.reader.close()
