"""One call's canceller on an event loop: what the frameworks' adapters share.

A queue alone would start each answer at the microphone's next block, which can be 50 ms off and differs from
answer to answer. That leaks echo at each start. So the reference is laid on a timeline by the loop's clock,
and the canceller's queue is filled from there, silences included.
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
from echocanceller.engine.metering.stats import Stats
from echocanceller.engine.samples import from_engine
from echocanceller.integrations.hook_check import HookCheck
from echocanceller.integrations.mic_clock import MicClock
from echocanceller.integrations.timeline import Chunk, Timeline, as_floats, compile_resampler

logger = logging.getLogger("echocanceller.integrations")

# Not the loop's default executor, where a compile would hold up the framework's own work.
_STARTER = ThreadPoolExecutor(1, "echocanceller-start")
# A second worker carries no more calls, and takes the GIL from the loop.
_WORKER = ThreadPoolExecutor(1, "echocanceller")

_LOAD_WAIT_S = 2.0  # Enough to load from the cache, but not to compile.
_ECHO_LASTS_S = 0.9  # Where its delay is not known.
_RINGING_S = 0.25
# Reference that is not played does less harm than echo that has no reference, so a stop is placed late.
_STOPS_WITHIN_S = 0.02
_LONGEST_STALL_S = 10.0
_QUEUED_AHEAD_S = 1.0
_NOT_READY = (
    "The echo canceller is not ready. Until it is, the microphone is muted while the agent speaks. "
    "Run `echocanceller warm-up` when you install, so that it need not compile during a call."
)
_BEHIND_S = 1.0
_BEHIND = (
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


class _Stretch(NamedTuple):
    """Frames of the microphone that follow each other."""

    lost_before_s: float
    frames: list[Audio]


class Call:
    """Only `stats` is public. The rest is for the adapters, on the loop's own thread."""

    def __init__(self, config: ConfigSource, hooks: HookCheck | None = None) -> None:
        self._hooks = hooks
        self._config = as_config(config)
        self._timeline = Timeline(24000, 1)
        self._clock: MicClock | None = None
        self._paused: list[Audio] | None = None
        self._stopped = False
        self._skipped_to_s = -math.inf  # Where the microphone came back after audio was lost.
        self._held: list[Audio] = []
        self._ready: deque[_Stretch] = deque()
        self._heard_s = 0.0  # How far the microphone has been cleaned, in the clock's positions.
        # How far the canceller has the timeline, in the microphone's samples. None: queue it afresh.
        self._queued_to: int | None = None
        self._format: tuple[int, int] | None = None  # The microphone's rate and the played channels.
        self._starting: asyncio.Future[EchoCanceller] | None = None
        self._warned: set[str] = set()

    @property
    def stats(self) -> Stats | None:
        """The canceller's, or None until the microphone has started and the code is compiled."""
        if not (self._starting and self._starting.done()):
            return None
        stats, problem = self._starting.result().stats, self._hooks and self._hooks.problem
        return replace(stats, problem=problem) if problem else stats

    def warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            logger.warning(message)

    def expect(self, sample_rate: int, channels: int) -> None:
        """The format of what will be played. Say it early: a change of channels starts a new canceller."""
        if (sample_rate, channels) != (self._timeline.sample_rate, self._timeline.channels):
            self._timeline = Timeline(sample_rate, channels)
            self._queued_to = None

    def play(self, audio: Audio) -> float:
        """Note audio as it goes to the player. Returns the position at which it starts, in seconds."""
        if self._paused is not None:
            self._paused.append(audio)
            return math.inf
        self.expect(audio.sample_rate, audio.channels)
        now_s = self._now_s()
        if self._stopped:
            self._stopped = False
            self._cut(now_s)
        self._timeline.forget(self._sample(now_s - _LONGEST_STALL_S))
        start = self._timeline.add(audio.samples, self._sample(now_s), earliest=self._sample(self._heard_s))
        self._changed_from(start)
        return start / audio.sample_rate

    def clear(self, within_s: float = _STOPS_WITHIN_S) -> None:
        """The player drops what it holds, and falls silent within this time."""
        self._cut(self._now_s() + within_s)
        self._stopped = True
        if self._paused:
            self._paused.clear()

    def take_back(self, start_s: float) -> None:
        """There was no player for the audio that `play` put here, and so there is none for the rest."""
        self._cut(min(start_s, self._now_s()))

    def pause(self) -> None:
        if self._paused is None:
            timeline = self._timeline
            rest = timeline.read(self._sample(self._now_s()), timeline.end)
            self.clear()
            self._paused = [Audio(rest.tobytes(), timeline.sample_rate, timeline.channels)]

    def resume(self) -> None:
        waiting, self._paused = self._paused or [], None
        for audio in waiting:
            self.play(audio)

    def hear(self, audio: Audio) -> None:
        """Note a frame of the microphone as it arrives. `clean` gives it back."""
        clock = self._started_clock()
        # With no echo to come, nothing depends on where a frame belongs.
        echo_is_due = self._timeline.end > self._sample(clock.position_s)
        lost_s = clock.arrive(asyncio.get_running_loop().time(), audio.duration_s, can_wait=echo_is_due)
        self._held.append(audio)
        if clock.in_step:
            for frame in self._held:
                last = self._ready[-1].frames[-1] if self._ready else None
                if (
                    lost_s
                    or last is None
                    or (last.sample_rate, last.channels) != (frame.sample_rate, frame.channels)
                ):
                    self._ready.append(_Stretch(lost_s, []))
                self._ready[-1].frames.append(frame)
                lost_s = 0
            self._held.clear()

    @property
    def has_frames(self) -> bool:
        """Whether `clean` has work. Frames that follow a gap wait until it is known where they belong."""
        return bool(self._ready)

    async def clean(self) -> list[Audio]:
        """The oldest frames, each at its own length. One call at a time.

        Frames that have piled up go to the worker as one, so a busy process spends less on each.
        """
        lost_s, frames = self._ready.popleft()
        if lost_s:
            self._heard_s += lost_s
            self._queued_to, self._skipped_to_s = None, self._heard_s
        mic = frames[0]._replace(pcm=b"".join(frame.pcm for frame in frames))
        canceller = await self._canceller_for(mic.sample_rate)
        from_s, mutes = self._heard_s, []
        for frame in frames:
            mutes.append(self._has_unknown_echo(canceller, frame.duration_s))
            self._heard_s += frame.duration_s
        if canceller is None:
            self.warn_once(_NOT_READY)
        clean = io.BytesIO(await self._cancel(canceller, mic, from_s) if canceller else mic.pcm)
        pieces = [clean.read(len(frame.pcm)) for frame in frames]
        return [
            frame._replace(pcm=bytes(len(pcm)) if muted else pcm)
            for frame, pcm, muted in zip(frames, pieces, mutes, strict=True)
        ]

    async def _cancel(self, canceller: EchoCanceller, mic: Audio, from_s: float) -> bytes:
        rate, first = mic.sample_rate, self._queued_to
        if first is None:
            first = round(from_s * rate)
            canceller.clear_reference()
        # What is yet to be played is queued too, so that the canceller can look for an early echo there.
        ahead_s = min(self._timeline.end / self._timeline.sample_rate, self._heard_s + _QUEUED_AHEAD_S)
        self._queued_to = max(first, math.floor(ahead_s * rate), round(self._heard_s * rate))
        if first < self._queued_to:
            canceller.queue_reference(self._timeline.read_at(rate, first, self._queued_to))
        self._timeline.forget(self._sample(self._heard_s - _ECHO_LASTS_S - self._started_clock().revocable_s))
        # The worker gets floats. Each NumPy call there would let go of the GIL, and wait for a busy loop.
        samples = mic.samples
        near = as_floats(samples) if mic.channels == 1 else as_floats(samples).mean(axis=1, keepdims=True)
        loop = asyncio.get_running_loop()
        sent_s, clean = loop.time(), await loop.run_in_executor(_WORKER, canceller.process, near)
        if loop.time() - sent_s > _BEHIND_S:
            self.warn_once(_BEHIND)
        return from_engine(clean, like=samples[:, :1]).repeat(mic.channels).tobytes()

    async def _canceller_for(self, mic_rate: int) -> EchoCanceller | None:
        while (wanted := (mic_rate, self._timeline.channels)) != self._format:
            self._format, self._queued_to = wanted, None
            loop = asyncio.get_running_loop()
            self._starting = loop.run_in_executor(_STARTER, _create, self._config, *wanted)
            await asyncio.wait([self._starting], timeout=_LOAD_WAIT_S)
        return self._starting.result() if self._starting and self._starting.done() else None

    def _has_unknown_echo(self, canceller: EchoCanceller | None, duration_s: float) -> bool:
        """Whether the next frame can hold the echo of sound that no canceller has had."""
        if canceller is None:
            return self._played(self._heard_s - _ECHO_LASTS_S, self._heard_s + duration_s)
        if self._heard_s > self._skipped_to_s + _ECHO_LASTS_S:
            return False
        delay_ms = canceller.stats.delay_ms
        lasts_s = _ECHO_LASTS_S if delay_ms is None else delay_ms / 1000 + _RINGING_S
        return self._played(self._heard_s - lasts_s, self._skipped_to_s)

    def _played(self, from_s: float, to_s: float) -> bool:
        return bool(self._timeline.read(self._sample(from_s), self._sample(to_s)).any())

    def _cut(self, position_s: float) -> None:
        if (position := self._sample(position_s)) < self._timeline.end:
            self._timeline.cut(position)
            self._changed_from(position)

    def _changed_from(self, position: int) -> None:
        if self._format and self._queued_to is not None:
            queued_to_s = self._queued_to / self._format[0]
            if position < self._sample(queued_to_s):
                self._queued_to = None

    def _started_clock(self) -> MicClock:
        self._clock = self._clock or MicClock(asyncio.get_running_loop().time())
        return self._clock

    def _now_s(self) -> float:
        return self._started_clock().position_at(asyncio.get_running_loop().time())

    def _sample(self, position_s: float) -> int:
        return round(position_s * self._timeline.sample_rate)


def _create(config: ConfigSource, mic_rate: int, channels: int) -> EchoCanceller:
    compile_resampler()
    return EchoCanceller(mic_rate, config, reference_channels=channels)
