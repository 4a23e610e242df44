"""A preallocated ring buffer that is addressed by absolute frame number."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocanceller.jit.calls import fence
from echocanceller.jit.kernel import Scalars, clear, entry_point, kernel, scalars

Samples = NDArray[np.float32]


class Ring(NamedTuple):
    """The last few seconds of a stream, as (frames, channels). One thread writes; any may read, with no lock.

    The writer never waits, and readers keep their own position, so one that falls behind can tell exactly
    what it missed.
    """

    samples: Samples
    sample_rate: int
    now: Scalars

    @property
    def channels(self) -> int:
        return self.samples.shape[1]

    @property
    def written(self) -> int:
        """Frames written so far. It is advanced only after they can be read."""
        return int(self.now["written"][0])

    def write(self, block: Samples) -> None:
        """Append (frames, channels), or (frames,)."""
        _write(self, np.require(block if block.ndim == 2 else block[:, None], np.float32, ["C", "W"]))

    def read(self, start: int, stop: int, channels: int | None = None) -> Samples:
        """A copy of frames that the ring holds, in all its channels or the first few."""
        first = start % len(self.samples)
        head = self.samples[first : first + stop - start, :channels]
        return np.concatenate([head, self.samples[: stop - start - len(head), :channels]])


def create_ring(sample_rate: int, channels: int, seconds: float) -> Ring:
    # Unlike zeros(), this touches every page, so that no audio thread waits for one.
    samples = np.full((round(seconds * sample_rate), channels), 0, np.float32)
    return Ring(samples, sample_rate, scalars(written=0))


@kernel
def frames_written(ring: Ring) -> int:
    """For a reader on another thread than the writer's."""
    written = ring.now[0].written
    fence()
    return written


@kernel
def copy_frames(source: Samples, target: Samples) -> None:
    """All of `source` to the start of `target`, as a mix in every channel if their channels differ."""
    if source.shape[1] == target.shape[1]:
        old, new = source.flat, target.flat
        for i in range(source.size):
            new[i] = old[i]
        return
    for frame in range(len(source)):
        total = np.float32(0)
        for channel in range(source.shape[1]):
            total += source[frame, channel]
        for channel in range(target.shape[1]):
            target[frame, channel] = total / np.float32(source.shape[1])


@kernel
def append(ring: Ring, block: Samples) -> None:
    written, done = ring.now[0].written, 0
    while done < len(block):
        first = (written + done) % len(ring.samples)
        count = min(len(block) - done, len(ring.samples) - first)
        copy_frames(block[done : done + count], ring.samples[first:])
        done += count
    fence()
    ring.now[0].written = written + done


@kernel
def append_silence(ring: Ring, frames: int) -> None:
    written = ring.now[0].written
    for frame in range(written, written + min(frames, len(ring.samples))):
        for channel in range(ring.samples.shape[1]):
            ring.samples[frame % len(ring.samples), channel] = 0
    fence()
    ring.now[0].written = written + frames


@kernel
def fetch(ring: Ring, start: int, out: Samples) -> None:
    """Copy the frames from `start` on. Those that the ring does not hold, yet or any more, are silence."""
    written, capacity = frames_written(ring), len(ring.samples)
    done, stop = min(max(max(written - capacity, 0) - start, 0), len(out)), min(written - start, len(out))
    if done or stop < len(out):
        clear(out)
    while done < stop:
        first = (start + done) % capacity
        count = min(stop - done, capacity - first)
        copy_frames(ring.samples[first : first + count], out[done:])
        done += count


@kernel
def fade(block: Samples, first_gain: float, last_gain: float) -> None:
    slope = (last_gain - first_gain) / max(len(block) - 1, 1)
    for frame in range(len(block)):
        for channel in range(block.shape[1]):
            block[frame, channel] *= first_gain + slope * frame


@entry_point
def _write(ring: Ring, block: Samples) -> None:
    append(ring, block)
