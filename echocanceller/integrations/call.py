"""One call's echo canceller on an event loop: what the frameworks' adapters share.

An adapter reports what goes to the player and what comes from the microphone, as it happens. Played audio
is put on a schedule by the microphone's clock, and the canceller's queue is filled from that schedule,
silences included. Queuing it directly would start each answer at the microphone's next block. That is up to
50 ms off, by another amount for each answer, and echo would leak at every start.

All times here are seconds on the microphone's clock.
"""

import asyncio
import io
import logging
import math
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from echocanceller.engine.canceller import ConfigSource, EchoCanceller, as_config
from echocanceller.engine.health.states import Health
from echocanceller.engine.metering.stats import Stats
from echocanceller.engine.samples import from_engine
from echocanceller.integrations.hook_check import HookCheck
from echocanceller.integrations.mic_clock import MicClock
from echocanceller.integrations.playback_schedule import Chunk, PlaybackSchedule

logger = logging.getLogger("echocanceller.integrations")

# Not the loop's default executor, where a compile would hold up the framework's own work.
_CREATING_THREAD = ThreadPoolExecutor(1, "echocanceller-start")
# A second thread carries no more calls, and takes the GIL from the loop.
_PROCESSING_THREAD = ThreadPoolExecutor(1, "echocanceller")

# How long the microphone waits for a new canceller: enough to load its code, but not to compile it.
_CREATE_WAIT_S = 2.0
# From playing a sound to the end of its echo, while the delay is unknown: a slow network and a room.
_LONGEST_ECHO_S = 0.9
# How long a room's echo stays loud enough to start a voice detector.
_REVERBERATION_S = 0.25
# The schedule keeps this much of the past for a stalled microphone, which bounds its memory.
_LONGEST_MIC_STALL_S = 10.0
# Lost packets move the echo ahead of its reference. The canceller finds it only in what is already queued.
_QUEUE_AHEAD_S = 1.0
# A healthy process takes milliseconds, so a wait this long means overload.
_OVERLOAD_WAIT_S = 1.0

_NOT_READY = (
    "The echo canceller is not ready. Until it is, the microphone is muted while the agent speaks. "
    "Run `echocanceller warm-up` when you install, so that it need not compile during a call."
)
_OVERLOADED = (
    "The microphone has waited over a second for the echo canceller. This process has too many calls or too "
    "little CPU: spread the calls over more processes."
)


class Audio(NamedTuple):
    """A frame of s16le, as both frameworks have it."""

    pcm: bytes
    sample_rate: int
    channels: int
    frame: Any = None
    """The framework's own object, which comes back with the cleaned audio."""

    @property
    def samples(self) -> Chunk:
        return np.frombuffer(self.pcm, "<i2").reshape(-1, self.channels)

    @property
    def duration_s(self) -> float:
        return len(self.pcm) / (2 * self.channels * self.sample_rate)


class _MicBatch(NamedTuple):
    """Microphone frames of one format, with nothing lost between them."""

    lost_before_s: float
    frames: list[Audio]

    def takes(self, audio: Audio) -> bool:
        return (audio.sample_rate, audio.channels) == (self.frames[0].sample_rate, self.frames[0].channels)


class _StreamFormats(NamedTuple):
    mic_rate: int
    reference_rate: int
    reference_channels: int


class Call:
    """Only `stats` is public. The rest is for the adapters, on the loop's own thread."""

    def __init__(self, config: ConfigSource, hooks: HookCheck | None = None) -> None:
        self._config, self._hooks = as_config(config), hooks
        self._warned: set[str] = set()

        self._schedule = PlaybackSchedule(24000, 1)
        self._waiting_for_resume: list[Audio] | None = None  # None unless the player is paused.
        self._player_is_stopping = False

        self._clock: MicClock | None = None
        self._after_gap: list[Audio] = []  # Frames whose position the clock has not yet decided.
        self._batches: deque[_MicBatch] = deque()
        self._cleaned_to_s = 0.0
        self._last_loss_end_s = -math.inf

        self._formats: _StreamFormats | None = None
        self._creating: asyncio.Future[EchoCanceller] | None = None
        # The schedule's position up to which the canceller has it. None if its queue is out of date.
        self._queued_to: int | None = None

    @property
    def stats(self) -> Stats | None:
        """The canceller's, or None until the microphone has started and the code is compiled."""
        if self._canceller is None:
            return None
        stats, problem = self._canceller.stats, self._hooks and self._hooks.problem
        return replace(stats, problem=problem) if problem else stats

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning(message)

    # The player.

    def set_playback_format(self, sample_rate: int, channels: int) -> None:
        """Call it early where the format is known, because a change starts a new canceller."""
        if (sample_rate, channels) != (self._schedule.sample_rate, self._schedule.channels):
            self._schedule = PlaybackSchedule(sample_rate, channels)
            self._queued_to = None

    def play(self, audio: Audio) -> float:
        """Note audio as it is written to the player. Returns the time at which it will start."""
        if self._waiting_for_resume is not None:
            self._waiting_for_resume.append(audio)
            return math.inf
        self.set_playback_format(audio.sample_rate, audio.channels)
        schedule, now_s = self._schedule, self._now_s()
        if self._player_is_stopping:
            # Most players drop the interrupted answer at once, so the next one does not wait for its end.
            self._player_is_stopping = False
            self._cancel_playback_from(now_s)
        schedule.forget_before(schedule.position(now_s - _LONGEST_MIC_STALL_S))
        start = schedule.add(audio.samples, schedule.position(now_s))
        self._schedule_changed_at(start)
        return start / audio.sample_rate

    def write_failed(self, start_s: float) -> None:
        """The player refused the audio that was to start then, as when its client has left."""
        self._cancel_playback_from(min(start_s, self._now_s()))

    def stop_playback(self, within_s: float = 0.0) -> None:
        """The player drops what it holds, and falls silent within this time."""
        self._cancel_playback_from(self._now_s() + within_s)
        self._player_is_stopping = True
        if self._waiting_for_resume:
            self._waiting_for_resume.clear()

    def pause(self) -> None:
        """The player falls silent, and keeps what it holds for `resume`."""
        if self._waiting_for_resume is None:
            schedule = self._schedule
            unplayed = schedule.read(schedule.position(self._now_s()), schedule.end)
            self.stop_playback()
            self._waiting_for_resume = [Audio(unplayed.tobytes(), schedule.sample_rate, schedule.channels)]

    def resume(self) -> None:
        waiting, self._waiting_for_resume = self._waiting_for_resume or [], None
        for audio in waiting:
            self.play(audio)

    def _cancel_playback_from(self, time_s: float) -> None:
        if (position := self._schedule.position(time_s)) < self._schedule.end:
            self._schedule.cancel_from(position)
            self._schedule_changed_at(position)

    def _schedule_changed_at(self, position: int) -> None:
        if self._queued_to is not None and position < self._queued_to:
            self._queued_to = None

    # The microphone.

    def hear(self, audio: Audio) -> None:
        """Note a frame of the microphone as it arrives. `clean` gives it back."""
        clock = self._started_clock()
        # A frame's exact position matters only if it can hold echo. Otherwise the caller is not kept waiting.
        can_hold_echo = self._schedule.end > self._schedule.position(clock.position_s)
        lost_s = clock.arrive(asyncio.get_running_loop().time(), audio.duration_s, can_wait=can_hold_echo)
        self._after_gap.append(audio)
        if clock.gap_is_undecided:
            return
        for frame in self._after_gap:
            if lost_s or not self._batches or not self._batches[-1].takes(frame):
                self._batches.append(_MicBatch(lost_s, []))
            self._batches[-1].frames.append(frame)
            lost_s = 0
        self._after_gap.clear()

    @property
    def has_frames(self) -> bool:
        """Whether `clean` has work."""
        return bool(self._batches)

    async def clean(self) -> list[Audio]:
        """The oldest frames with their echo removed, each at its own length. Await one call before the next.

        Frames that have piled up are processed as one, so an overloaded process spends less on each.
        """
        lost_s, frames = self._batches.popleft()
        if lost_s:
            self._cleaned_to_s += lost_s
            self._queued_to, self._last_loss_end_s = None, self._cleaned_to_s
        mic = frames[0]._replace(pcm=b"".join(frame.pcm for frame in frames))
        canceller = await self._canceller_for(mic.sample_rate)
        start_s, mutes = self._cleaned_to_s, []
        for frame in frames:
            mutes.append(self._must_mute(canceller, self._cleaned_to_s, frame.duration_s))
            self._cleaned_to_s += frame.duration_s
        if canceller is None:
            self.warn_once(_NOT_READY)
            out = io.BytesIO(mic.pcm)
        else:
            self._queue_reference(canceller, start_s, self._cleaned_to_s)
            out = io.BytesIO(await self._process(canceller, mic))
        pieces = [out.read(len(frame.pcm)) for frame in frames]
        return [
            frame._replace(pcm=bytes(len(pcm)) if muted else pcm)
            for frame, pcm, muted in zip(frames, pieces, mutes, strict=True)
        ]

    def _must_mute(self, canceller: EchoCanceller | None, start_s: float, duration_s: float) -> bool:
        """Whether this frame can hold the echo of sound that the canceller never got as its reference.

        That is all sound while there is no canceller, and what played while the microphone's audio was lost.
        """
        if canceller is None:
            return self._sound_played(start_s - _LONGEST_ECHO_S, start_s + duration_s)
        if start_s > self._last_loss_end_s + _LONGEST_ECHO_S:
            return False
        stats = canceller.stats
        # Until the canceller has had some reference, NO_ECHO says nothing about the caller's device.
        if stats.health is Health.NO_ECHO and stats.far_active_s > 0:
            return False
        echo_s = _LONGEST_ECHO_S if stats.delay_ms is None else stats.delay_ms / 1000 + _REVERBERATION_S
        return self._sound_played(start_s - echo_s, self._last_loss_end_s)

    def _sound_played(self, from_s: float, to_s: float) -> bool:
        schedule = self._schedule
        return bool(schedule.read(schedule.position(from_s), schedule.position(to_s)).any())

    def _started_clock(self) -> MicClock:
        self._clock = self._clock or MicClock(asyncio.get_running_loop().time())
        return self._clock

    def _now_s(self) -> float:
        return self._started_clock().position_at(asyncio.get_running_loop().time())

    # The canceller.

    @property
    def _canceller(self) -> EchoCanceller | None:
        return self._creating.result() if self._creating and self._creating.done() else None

    async def _canceller_for(self, mic_rate: int) -> EchoCanceller | None:
        """One for the present formats, or None while it compiles. They can change again during the wait."""
        while (
            formats := _StreamFormats(mic_rate, self._schedule.sample_rate, self._schedule.channels)
        ) != self._formats:
            self._formats, self._queued_to = formats, None
            loop = asyncio.get_running_loop()
            self._creating = loop.run_in_executor(_CREATING_THREAD, _create, self._config, formats)
            await asyncio.wait([self._creating], timeout=_CREATE_WAIT_S)
        return self._canceller

    def _queue_reference(self, canceller: EchoCanceller, mic_start_s: float, mic_end_s: float) -> None:
        """Queue what plays during this stretch of the microphone, and what is scheduled just after it."""
        schedule, first = self._schedule, self._queued_to
        if first is None:
            first = schedule.position(mic_start_s)
            canceller.clear_reference()
        needed = schedule.position(mic_end_s) + 1  # Rounding must not leave the queue a sample short.
        self._queued_to = max(first, needed, min(schedule.end, schedule.position(mic_end_s + _QUEUE_AHEAD_S)))
        if first < self._queued_to:
            canceller.queue_reference(schedule.read(first, self._queued_to))
        history_s = _LONGEST_ECHO_S + self._started_clock().max_rewind_s
        schedule.forget_before(schedule.position(mic_end_s - history_s))

    async def _process(self, canceller: EchoCanceller, mic: Audio) -> bytes:
        # Converted here, because each NumPy call on the other thread gives up the GIL to a busy loop.
        samples = mic.samples
        near = np.divide(samples, 32768, dtype=np.float32)
        near = near if mic.channels == 1 else near.mean(axis=1, keepdims=True)
        loop = asyncio.get_running_loop()
        sent_s, out = loop.time(), await loop.run_in_executor(_PROCESSING_THREAD, canceller.process, near)
        if loop.time() - sent_s > _OVERLOAD_WAIT_S:
            self.warn_once(_OVERLOADED)
        return from_engine(out, like=samples[:, :1]).repeat(mic.channels).tobytes()


def _create(config: ConfigSource, formats: _StreamFormats) -> EchoCanceller:
    return EchoCanceller(
        formats.mic_rate,
        config,
        reference_rate=formats.reference_rate,
        reference_channels=formats.reference_channels,
    )
