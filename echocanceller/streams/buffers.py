"""What the audio callbacks do: move one block between the device and a ring, and note the time."""

import numpy as np

from echocanceller.streams.clock import DeviceClock
from echocanceller.streams.ring import Ring

RING_S = 4.0


class Capture:
    """An input's recorded samples, and its clock."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        self.ring = Ring(sample_rate, channels, RING_S)
        self.clock = DeviceClock()

    def move(self, block: memoryview, now_s: float, glitch: bool) -> None:
        self.ring.write_bytes(block)
        self.clock.tick(now_s, self.ring.written / self.ring.sample_rate, glitch)


class Playback(Capture):
    """An output's samples: `pending` is yet to be played, and `ring` was played, zeros and all."""

    def __init__(self, sample_rate: int, channels: int) -> None:
        super().__init__(sample_rate, channels)
        self.pending = Ring(sample_rate, channels, RING_S)
        self.prefill_frames = 0
        """After an underrun, it plays silence until this much is pending."""
        self.underruns = 0
        self.low_water_frames = self.pending.capacity
        """The fewest frames left pending after any block. Its reader resets it."""
        self.block_frames = 0
        self._taken = 0
        self._skip_to = 0
        self._empty = True
        self._silence = memoryview(bytes(self.pending.frame_bytes * sample_rate))

    @property
    def pending_frames(self) -> int:
        return self.pending.written - max(self._taken, self._skip_to)

    def discard(self, keep_frames: int = 0) -> None:
        """Fade out over the next block, then go on with only the newest `keep_frames` of what is pending."""
        self._skip_to = self.pending.written - keep_frames

    def move(self, block: memoryview, now_s: float, glitch: bool) -> None:
        frame_bytes, skip_to = self.pending.frame_bytes, self._skip_to
        wanted = self.block_frames = len(block) // frame_bytes
        if self._empty:
            self._taken = max(self._taken, skip_to)
        skipping = skip_to > self._taken
        level = self.pending.written - self._taken
        frames = 0 if self._empty and level < self.prefill_frames else min(wanted, level)
        if skipping:
            frames = min(frames, skip_to - self._taken)
        filled = frames * frame_bytes
        self.pending.read_bytes(self._taken, block[:filled])
        block[filled:] = self._silence[: len(block) - filled]
        if skipping:
            samples = np.frombuffer(block[:filled], np.float32).reshape(frames, self.pending.channels)
            samples *= np.linspace(1, 0, frames, dtype=np.float32)[:, None]
        elif frames < wanted and not self._empty:
            self.underruns += 1
        self._taken = skip_to if skipping else self._taken + frames
        self._empty = frames < wanted
        self.low_water_frames = min(self.low_water_frames, self.pending.written - self._taken)
        super().move(block, now_s, glitch)
