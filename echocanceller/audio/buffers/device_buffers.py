"""The rings of an input and of an output, and how a block moves between them and the device."""

from typing import NamedTuple

from echocanceller.audio.buffers.clock import DeviceClock, create_clock, note_break, tick
from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring, fetch, frames_written
from echocanceller.jit.kernel import Scalars, clear, kernel, scalars

RING_S = 4.0  # How much of a stream is kept.
READABLE_S = RING_S - 1  # Older frames may be overwritten while they are read.
NO_LOW_WATER = 1 << 40  # The low-water mark until the device takes something.
_PENDING_S = 2.0  # More than the largest buffer and a burst.


class Capture(NamedTuple):
    """An input's recorded samples, and its clock."""

    ring: Ring
    clock: DeviceClock


class Playback(NamedTuple):
    """An output's samples: `ring` has gone to the device, silences and all, and `pending` is yet to go."""

    ring: Ring
    clock: DeviceClock
    pending: Ring
    now: Scalars
    """In frames: `taken` have left `pending`, and `held` wait in a sound server's queue. `prefill` must
    gather before playing starts, or goes on after an underrun. `low_water` is the least that was left after
    the device took some, until `LevelControl` resets it."""

    @property
    def queued_frames(self) -> int:
        return self.pending.written - int(self.now["taken"][0] - self.now["held"][0])


def create_capture(sample_rate: int, channels: int) -> Capture:
    return Capture(create_ring(sample_rate, channels, RING_S), create_clock())


def create_playback(sample_rate: int, channels: int) -> Playback:
    now = scalars(taken=0, held=0, prefill=0, low_water=NO_LOW_WATER, underruns=0, empty=True)
    pending = create_ring(sample_rate, channels, _PENDING_S)
    return Playback(*create_capture(sample_rate, channels), pending, now)


@kernel
def record(capture: Capture, block: Samples, time_s: float, glitch: bool) -> None:
    if glitch:
        note_break(capture.clock, glitch)
    append(capture.ring, block)
    tick(capture.clock, time_s, capture.ring.now[0].written / capture.ring.sample_rate)


@kernel
def pending_frames(output: Playback) -> int:
    return frames_written(output.pending) - output.now[0].taken


@kernel
def take(output: Playback, block: Samples, frames: int) -> None:
    """Fill the block with that many pending frames, and then silence."""
    fetch(output.pending, output.now[0].taken, block[:frames])
    clear(block[frames:])
    output.now[0].taken += frames


@kernel
def take_when_asked(output: Playback, block: Samples, time_s: float, glitch: bool) -> None:
    """For a device that calls back, and must then be given a whole block."""
    now = output.now[0]
    if glitch:
        note_break(output.clock, glitch)
    tick(output.clock, time_s, output.ring.now[0].written / output.ring.sample_rate)
    level = pending_frames(output)
    frames = 0 if now.empty and level < now.prefill else min(len(block), level)
    now.underruns += frames < len(block) and not now.empty
    now.empty = frames < len(block)
    take(output, block, frames)
    if frames:
        now.low_water = min(now.low_water, level - frames)
