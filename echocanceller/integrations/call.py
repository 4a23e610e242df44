"""One call's echo canceller on an event loop: what the frameworks' adapters share.

An adapter reports what goes to the player and what comes from the microphone, as it happens. Played audio
is put on a schedule by the microphone's clock, and the canceller's queue is filled from that schedule,
silences included. Queuing it directly would start each answer at the microphone's next block. That is up to
50 ms off, by another amount for each answer, and echo would leak at every start.

Every frame of the microphone comes back. After an exception of ours it comes back as it was.

All times here are seconds on the microphone's clock, unless named `loop_`. A *paced* write returns only when
the player wants more, so the next one follows at once unless the event loop stalls.
"""

import asyncio
import io
import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from echocanceller.engine.canceller import ConfigSource, EchoCanceller, as_config
from echocanceller.engine.stats import Stats, TalkState
from echocanceller.engine.summary import Summary
from echocanceller.integrations.call_canceller import CallCanceller, StreamFormats
from echocanceller.integrations.call_log import CallLog
from echocanceller.integrations.mic_clock import MicClock
from echocanceller.integrations.playback_schedule import Chunk, PlaybackSchedule
from echocanceller.recording.recorder import DEFAULT_LIMIT_MB, Folder

# How long a room's echo stays loud enough to start a voice detector.
_REVERBERATION_S = 0.25
# The schedule keeps this much of the past for a stalled microphone, which bounds its memory.
_LONGEST_MIC_STALL_S = 10.0
# Lost packets move the echo ahead of its reference. The canceller finds it only in what is already queued.
_QUEUE_AHEAD_S = 1.0
# A player fetches audio every 10 ms, so a write that is late by less than that leaves no gap in the sound.
_PLAYER_PERIOD_S = 0.01
# The offset from a player's own clock to the microphone's is updated only when it is this far out.
_PLAYER_CLOCK_TOLERANCE_S = 0.04
# A paced write that is late leaves no gap while the far end's playout buffer lasts. That buffer is part of
# the echo's delay, and is taken to be up to this fraction of it.
_PLAYOUT_FRACTION = 0.5
# The microphone has to wait for such a write, so one that is later than this counts as a gap.
_LATEST_WRITE_S = 0.12
# The period of the timer with which a paced write is awaited.
_TICK_S = 0.004
# The next paced write is expected for this many ticks after the last one returns. Ticks are counted in place
# of time, because a stall of the loop uses up only one.
_NEXT_WRITE_WITHIN_TICKS = 4
# A canceller that fails is replaced after this long. The wait doubles each time, as a fault may last.
_FIRST_RESTART_WAIT_S = 0.5
# After this long without a fault, the next one gets the first wait again.
_FAULT_IS_OVER_S = 30.0

# Carries the problem of a call that has no canceller.
_NOTHING_MEASURED = Stats(
    time_s=0.0,
    reference_dbfs=-120.0,
    mic_dbfs=-120.0,
    out_dbfs=-120.0,
    residual_echo_dbfs=-120.0,
    erle_db=None,
    filter_erle_db=None,
    mean_erle_db=None,
    mean_filter_erle_db=None,
    talk_state=TalkState.SILENCE,
    near_probability=0.0,
    far_active_s=0.0,
    delay_ms=None,
    drift_ppm=0.0,
    delay_jumps=0,
    clipped_samples=0,
    recoveries=0,
    echo_path_db=(),
    echo_path_start_ms=0.0,
    echo_path_step_ms=0.0,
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


class Call:
    """Only `stats` and `summary` are public. The rest is for the adapters, on the loop's own thread."""

    def __init__(
        self,
        config: ConfigSource,
        log: CallLog | None = None,
        record: Folder | None = None,
        record_limit_mb: float = DEFAULT_LIMIT_MB,
    ) -> None:
        settings, self.log = as_config(config), log or CallLog()
        self._canceller = CallCanceller(settings, self.log, record, record_limit_mb)
        self._longest_echo_s = settings.delay.max_ms / 1000 + _REVERBERATION_S

        self._schedule = PlaybackSchedule(24000, 1)
        self._waiting_for_resume: list[Audio] | None = None  # None unless the player is paused.
        self._player_is_stopping = False  # From `stop_playback` until the next write.
        self._player_offset_s = math.inf  # The loop's time less the microphone's.
        self._write_is_due = False  # Whether a paced write is under way, or the next one is expected.
        self._write_timer: asyncio.TimerHandle | None = None

        self._clock: MicClock | None = None
        self._after_gap: list[Audio] = []  # Frames whose position the clock has not yet decided.
        self._batches: deque[_MicBatch] = deque()
        self._cleaned_to_s = 0.0
        self._has_reference = False  # Whether the present canceller has been given any.
        # The schedule's position up to which the canceller has it. None if its queue is out of date.
        self._queued_to: int | None = None
        self._restart_at_loop_s, self._restart_wait_s = -math.inf, _FIRST_RESTART_WAIT_S

    @property
    def stats(self) -> Stats | None:
        """The canceller's, or None until the microphone has started and the code is compiled."""
        canceller, problem = self._canceller.ready, self.log.problem
        if canceller is None and self.log.failure is None:
            return None
        stats = canceller.stats if canceller else _NOTHING_MEASURED
        return replace(stats, problem=problem) if problem else stats

    def summary(self) -> Summary:
        """The call's figures so far, under the keys of `replay --json`. It still works after the call."""
        problems = list(self.log.problems.values())
        longest = max(problems, key=lambda problem: problem["to_s"] - problem["from_s"], default=None)
        return {
            "name": self.log.name,
            **self._canceller.summary(),
            "problem": longest and {key: longest[key] for key in longest if key not in ("from_s", "to_s")},
            "problems": problems,
            "warnings": list(self.log.warnings),
        }

    def end(self) -> asyncio.Future[None] | None:
        """The call is over. The result, if any, is done once its recording is complete."""
        return self._canceller.finish_recording()

    # The player.

    def set_playback_format(self, sample_rate: int, channels: int) -> None:
        """Call it early where the format is known, because a change starts a new canceller."""
        if (sample_rate, channels) != (self._schedule.sample_rate, self._schedule.channels):
            self._schedule = PlaybackSchedule(sample_rate, channels)
            self._queued_to = None
            self._restart_at_loop_s = -math.inf  # The last format may have been the cause of a failure.

    def play(self, audio: Audio, loop_time_s: float | None = None) -> float:
        """Note audio as it is written to the player. Returns the time at which it will start.

        `loop_time_s` is that time on the loop's clock, from a player that knows it to the sample.
        """
        if self._waiting_for_resume is not None:
            self._waiting_for_resume.append(audio)
            return math.inf
        self.set_playback_format(audio.sample_rate, audio.channels)
        schedule, now_s = self._schedule, self._now_s()
        end_s = schedule.end / audio.sample_rate
        if loop_time_s is not None:
            start_s = self._on_mic_clock(loop_time_s)
        elif now_s - end_s <= _PLAYER_PERIOD_S or self._write_is_late(now_s):
            start_s = min(now_s, end_s)
        else:
            start_s = now_s
        if self._player_is_stopping:
            # Most players drop the interrupted answer at once, so the next one does not wait for its end.
            self._player_is_stopping = False
            self._cancel_playback_from(max(start_s, now_s))
        schedule.forget_before(schedule.position(now_s - _LONGEST_MIC_STALL_S))
        start = schedule.add(audio.samples, schedule.position(start_s))
        self._schedule_changed_at(start)
        return start / audio.sample_rate

    @contextmanager
    def paced_write(self) -> Iterator[None]:
        """Put it around each paced write."""
        self._write_is_due = True
        if self._write_timer:
            self._write_timer.cancel()
        try:
            yield
        finally:
            self._expect_write(_NEXT_WRITE_WITHIN_TICKS)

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

    def _on_mic_clock(self, loop_time_s: float) -> float:
        """Converts with a steady offset. The true one wanders with the network, and would move the echo."""
        offset_s = loop_time_s - self._started_clock().position_at(loop_time_s)
        if abs(offset_s - self._player_offset_s) > _PLAYER_CLOCK_TOLERANCE_S:
            self._player_offset_s = offset_s
        return loop_time_s - self._player_offset_s

    def _expect_write(self, ticks: int) -> None:
        self._write_is_due = ticks > 0
        if ticks:
            self._write_timer = asyncio.get_running_loop().call_later(_TICK_S, self._expect_write, ticks - 1)

    def _write_is_late(self, time_s: float) -> bool:
        """Whether the schedule ends before this time only because the event loop has held up the writer."""
        late_s = time_s - self._schedule.end / self._schedule.sample_rate
        if not self._write_is_due or self._player_is_stopping or not 0 <= late_s <= _LATEST_WRITE_S:
            return False
        return late_s < _PLAYOUT_FRACTION * (self._echo_delay_s or 0)

    def _cancel_playback_from(self, time_s: float) -> None:
        if (position := self._schedule.position(time_s)) < self._schedule.end:
            self._schedule.cancel_from(position)
            self._schedule_changed_at(position)

    def _schedule_changed_at(self, position: int) -> None:
        if self._queued_to is not None and position < self._queued_to:
            self._queued_to = None

    # The microphone.

    def hear(self, audio: Audio, stamped_loss_s: float | None = None) -> None:
        """Take a frame of the microphone as it arrives. `clean` gives it back.

        `stamped_loss_s` is how much audio was lost before it, where the packets' timestamps tell.
        """
        self._after_gap.append(audio)
        lost_s: float | None = 0.0
        with self.log.guard():
            lost_s = self._time_arrival(audio, stamped_loss_s)
        if lost_s is None:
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
        with self.log.guard():
            return await self._cancel(lost_s, frames)
        self._plan_restart()
        return frames

    def _time_arrival(self, audio: Audio, stamped_loss_s: float | None) -> float | None:
        """How much was lost before the frames in `_after_gap`. None while that is undecided."""
        clock, now_s = self._started_clock(), asyncio.get_running_loop().time()
        is_playing = self._schedule.end > self._schedule.position(clock.position_s)
        lost_s = clock.arrive(now_s, audio.duration_s, stamped_loss_s)
        if not clock.gap_is_undecided:
            return lost_s
        # Waiting for the clock's decision delays the voice, so only frames that may have echo do.
        return None if is_playing and self._echo_delay_s is not None else clock.skip_gap(now_s)

    async def _cancel(self, lost_s: float, frames: list[Audio]) -> list[Audio]:
        mic = frames[0]._replace(pcm=b"".join(frame.pcm for frame in frames))
        lost_s = round(lost_s * mic.sample_rate) / mic.sample_rate
        start_s = self._cleaned_to_s + lost_s
        end_s = self._cleaned_to_s = start_s + mic.duration_s
        if self.log.failure and asyncio.get_running_loop().time() < self._restart_at_loop_s:
            self.log.time_s += lost_s + mic.duration_s
            self.log.note(self.log.failure)
            return frames
        while self._write_is_late(end_s) and self._write_is_late(self._now_s()):
            await asyncio.sleep(_TICK_S)
        # The formats can change again during the wait for a canceller.
        while (formats := self._formats(mic)) != self._canceller.formats:
            self._has_reference = False
            await self._canceller.start(formats)
        if (canceller := self._canceller.ready) is None:
            self._canceller.check_start()
            return frames
        if not (self._has_reference and 0 <= lost_s <= self._longest_echo_s):
            # The canceller is new, or the clock has gone back or far ahead. Refill its queue, from as far
            # back as can still echo.
            lost_s = round(min(start_s, self._longest_echo_s) * mic.sample_rate) / mic.sample_rate
            self._has_reference, self._queued_to = True, None
        self._queue_reference(canceller, start_s - lost_s, end_s)
        out = io.BytesIO(await self._canceller.process(canceller, mic.samples, lost_s))
        return [frame._replace(pcm=out.read(len(frame.pcm))) for frame in frames]

    def _started_clock(self) -> MicClock:
        self._clock = self._clock or MicClock(asyncio.get_running_loop().time())
        return self._clock

    def _now_s(self) -> float:
        return self._started_clock().position_at(asyncio.get_running_loop().time())

    # The canceller.

    @property
    def _echo_delay_s(self) -> float | None:
        stats = self.stats
        return None if stats is None or stats.delay_ms is None else stats.delay_ms / 1000

    def _plan_restart(self) -> None:
        """An exception may have left the canceller in any state, so a new one is to take its place."""
        loop_s = asyncio.get_running_loop().time()
        if loop_s >= self._restart_at_loop_s:
            is_new_fault = loop_s - self._restart_at_loop_s > _FAULT_IS_OVER_S
            self._restart_wait_s = _FIRST_RESTART_WAIT_S if is_new_fault else 2 * self._restart_wait_s
            self._restart_at_loop_s, self._canceller.formats = loop_s + self._restart_wait_s, None

    def _formats(self, mic: Audio) -> StreamFormats:
        return StreamFormats(
            mic.sample_rate, mic.channels, self._schedule.sample_rate, self._schedule.channels
        )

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
        history_s = self._longest_echo_s + self._started_clock().max_rewind_s
        schedule.forget_before(schedule.position(mic_end_s - history_s))
