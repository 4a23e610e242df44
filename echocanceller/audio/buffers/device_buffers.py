"""The rings of an input and of an output, and how a block moves between them and the device."""

from typing import NamedTuple

from echocanceller.audio.buffers.clock import DeviceClock, create_clock, note_break, tick
from echocanceller.audio.buffers.ring import Ring, Samples, append, create_ring, fade, fetch, frames_written
from echocanceller.jit.kernel import Scalars, clear, kernel, scalars

RING_S = 4.0
_PENDING_S = 2.0
NO_LOW_WATER = 1 << 40


class Capture(NamedTuple):
    """An input's recorded samples, and its clock."""

    ring: Ring
    clock: DeviceClock


class Playback(NamedTuple):
    """An output's samples: `pending` is yet to go to the device, and `ring` has gone, silences and all."""

    ring: Ring
    clock: DeviceClock
    pending: Ring
    now: Scalars
    """In frames: `held` waits in a sound server's queue. `prefill` must gather before playing starts, or goes
    on after an underrun. `low_water` is the least that was left after the device took some, until its reader
    resets it."""

    @property
    def pending_frames(self) -> int:
        return self.pending.written - int(max(self.now["taken"][0], self.now["skip_to"][0]))

    @property
    def queued_frames(self) -> int:
        return self.pending_frames + int(self.now["held"][0])

    def discard(self) -> None:
        """Fade out over the next block, and drop the rest of what is pending."""
        self.now["skip_to"] = self.pending.written


def create_capture(sample_rate: int, channels: int) -> Capture:
    return Capture(create_ring(sample_rate, channels, RING_S), create_clock())


def create_playback(sample_rate: int, channels: int) -> Playback:
    now = scalars(taken=0, skip_to=0, held=0, prefill=0, low_water=NO_LOW_WATER, underruns=0, empty=True)
    return Playback(
        *create_capture(sample_rate, channels), create_ring(sample_rate, channels, _PENDING_S), now
    )


@kernel
def record(capture: Capture, block: Samples, now_s: float, glitch: bool) -> None:
    if glitch:
        note_break(capture.clock, glitch)
    append(capture.ring, block)
    tick(capture.clock, now_s, capture.ring.now[0].written / capture.ring.sample_rate)


@kernel
def pending_frames(output: Playback) -> int:
    return frames_written(output.pending) - output.now[0].taken


@kernel
def take(output: Playback, block: Samples, frames: int) -> None:
    """Fill the block with that many pending frames, and then silence."""
    now = output.now[0]
    skip_to = now.skip_to
    skipping = skip_to > now.taken
    sound = block[: min(frames, skip_to - now.taken) if skipping else frames]
    fetch(output.pending, now.taken, sound)
    clear(block[len(sound) :])
    if skipping:
        fade(sound, 1.0, 0.0)
    now.taken = skip_to if skipping else now.taken + frames
    append(output.ring, block)


@kernel
def play(output: Playback, block: Samples, now_s: float, glitch: bool) -> None:
    """For a device that must be given a whole block when it asks."""
    now = output.now[0]
    if glitch:
        note_break(output.clock, glitch)
    tick(output.clock, now_s, output.ring.now[0].written / output.ring.sample_rate)
    if now.empty:
        now.taken = max(now.taken, now.skip_to)
    level = pending_frames(output)
    frames = 0 if now.empty and level < now.prefill else min(len(block), level)
    now.underruns += frames < len(block) and not now.empty
    now.empty = frames < len(block)
    take(output, block, frames)
    if frames:
        now.low_water = min(now.low_water, level - frames)
