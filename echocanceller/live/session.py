"""Echo-free listening for a program that also talks."""

import asyncio
import contextlib
import numbers
from collections.abc import AsyncIterator, Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from echocanceller.audio.buffers.play_queue import SPEECH, playable
from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.routing.planning import DeviceRequest, plan_route
from echocanceller.audio.stream import BLOCK_S
from echocanceller.engine.canceller import ConfigSource
from echocanceller.engine.problems.problem import Problem
from echocanceller.engine.samples import Pcm, as_array
from echocanceller.engine.stats import Stats
from echocanceller.errors import InputError, RunError
from echocanceller.live.block_queue import BlockQueue
from echocanceller.live.canceller import LiveCanceller
from echocanceller.live.runner import Runner
from echocanceller.named_log import NamedLog
from echocanceller.rates import SOURCE_RATES
from echocanceller.recording.recorder import DEFAULT_LIMIT_MB, Folder, check_folder, start_recorder

_UNREAD_BLOCKS = 1000  # 10 s.
_LOUDEST_DB = 20  # A higher volume is likelier a percentage than decibels.


class LiveSession:
    """Plays what you queue, and gives back the microphone without its echo.

    Use it once, in `with` or `async with`. Any thread may call any method. An error on an audio thread ends
    the session, and is raised as RunError by `play` and `read`, or else on leaving. A lost device is no
    error. If it was not named, the system's next choice takes its place; if it was, or there is no other,
    `problem` names it, and the session goes on when it returns.

    `sample_rate` is that of the cleaned blocks; playback keeps its own. Devices are given by number or name,
    as `echocanceller devices` lists them. `mic_channels` count from 1. `stereo` keeps two played channels
    apart, where otherwise they are mixed. `reference_device` is an input that carries another program's
    sound, whose echo is removed too; "system" is all that the speakers play.

    `name`, `on_problem`, `record` and `record_limit_mb` are as for `EchoCanceller`. `on_problem` also hears
    of each lost device. It runs on the thread that feeds the speakers, so it must return within 0.3 s.
    """

    def __init__(
        self,
        sample_rate: int = 16000,
        config: ConfigSource = None,
        *,
        input_device: str | int | None = None,
        output_device: str | int | None = None,
        mic_channels: Sequence[int] = (),
        stereo: bool = False,
        buffer_ms: float | None = None,
        reference_device: str | int | None = None,
        name: str | None = None,
        on_problem: Callable[[Problem], object] | None = None,
        record: Folder | None = None,
        record_limit_mb: float = DEFAULT_LIMIT_MB,
    ) -> None:
        self.sample_rate, self._name, self._channels = sample_rate, name, 2 if stereo else 1
        self._folder = None if record is None else check_folder(record, record_limit_mb)
        self._record_limit_mb = record_limit_mb
        if isinstance(mic_channels, int):
            raise InputError(
                f"mic_channels is {mic_channels}, but must list the channels to use, as in [1, 2]"
            )
        route = plan_route(
            DeviceRequest(
                input_device,
                output_device,
                tuple(mic_channels),
                buffer_ms,
                reference_device,
                has_own_sound=True,
            )
        )
        channels = max(self._channels, min(route.reference.channels, 2) if route.reference else 1)
        canceller = LiveCanceller(sample_rate, config, channels, name, on_problem)
        self._blocks = BlockQueue(_UNREAD_BLOCKS)
        self._unfinished_block = np.zeros(0, np.float32)
        self._runner = Runner(route, canceller, deliver=self._deliver, on_tick=self._report, on_end=self._end)
        self._opened: contextlib.ExitStack | None = None
        self._logged_advice = {""}
        self._used = self._error_raised = False

    def __enter__(self) -> Self:
        if self._used:
            raise RunError("A LiveSession can be opened only once; make a new one.")
        self._used = True
        with contextlib.ExitStack() as stack:
            stack.callback(self._end)
            stack.enter_context(self._runner.devices)
            if self._folder:  # Only now, so that a device that will not open leaves no files.
                self._start_recording(self._folder, stack)
            stack.enter_context(self._runner)
            self._opened = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        opened, self._opened = self._opened, None
        if opened:
            opened.close()
        if kind is None and not self._error_raised:
            self._raise_error()

    async def __aenter__(self) -> Self:
        opening = asyncio.ensure_future(asyncio.to_thread(self.__enter__))
        try:
            return await asyncio.shield(opening)
        except asyncio.CancelledError:
            # The thread cannot be stopped, and would leave the microphone open.
            await asyncio.gather(opening, return_exceptions=True)
            await self.__aexit__(asyncio.CancelledError)
            raise

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        await asyncio.to_thread(self.__exit__, kind)

    def play(
        self,
        audio: ArrayLike | Pcm,
        sample_rate: int | None = None,
        *,
        block: bool = True,
        item: Hashable = None,
        track: str = SPEECH,
    ) -> None:
        """Queue floats or int16 of any length, as (frames,) or (frames, channels), or bytes.

        Bytes are 16-bit little-endian PCM, interleaved if the session is `stereo`. The rate is the session's
        unless given. `item` names what the chunk is part of, for `heard_s` and `stop_playback`.

        Up to eight tracks play side by side, and the chunks of each follow without a gap. Once a track has
        60 s queued it waits for room, or with `block=False` raises queue.Full.
        """
        self._check_open()
        rate = self.sample_rate if sample_rate is None else sample_rate
        if not SOURCE_RATES.allow(rate):
            raise InputError(f"sample_rate must be {SOURCE_RATES}, not {rate}.")
        if not (route := self._runner.devices.route).speaker:
            raise InputError(
                f"The session's own sound would not be in {route.reference}, so its echo would stay. Give "
                'output_device, and both are played there; or use reference_device="system".'
            )
        samples = playable(as_array("audio", audio, self._channels))
        self._runner.to_play.put(samples, round(rate), item, track, block)
        self._raise_error()

    def stop_playback(self, track: str = SPEECH) -> dict[Any, float]:
        """Drop all that a track has queued. Returns the seconds heard of each item that was cut short.

        What the device already holds is still played, and counts as heard.
        """
        return self._runner.to_play.stop(track)

    def heard_s(self, item: Hashable) -> float:
        """How much of an item has left the loudspeaker: 0 for one that is unknown, or 10,000 items old."""
        return self._runner.to_play.heard_s(item)

    def set_volume(self, volume_db: float, track: str = SPEECH) -> None:
        """Fade a track to this volume, in about 0.1 s. 0 plays it as it is, and -math.inf mutes it."""
        if not (isinstance(volume_db, numbers.Real) and volume_db <= _LOUDEST_DB):
            raise InputError(f"volume_db is {volume_db!r}, but must be in decibels, up to {_LOUDEST_DB}.")
        self._runner.to_play.set_gain(10 ** (volume_db / 20), track)

    def read(self, timeout_s: float | None = None) -> Samples:
        """The next 10 ms of cleaned microphone, as float32. Raises TimeoutError if it is not there in time.

        Unread blocks are kept for 10 s. Then the oldest go, and `dropped_blocks` counts them.
        """
        self._check_open()
        return self._or_raise(self._blocks.get(timeout_s))

    async def read_async(self) -> Samples:
        """Like `read`. Cancelling it loses no block."""
        self._check_open()
        return self._or_raise(await self._blocks.get_async())

    def __iter__(self) -> Iterator[Samples]:
        """Every block, until the session is closed."""
        self._check_open()
        while (block := self._blocks.get(None)) is not None:
            yield block
        self._raise_error()

    async def __aiter__(self) -> AsyncIterator[Samples]:
        self._check_open()
        while (block := await self._blocks.get_async()) is not None:
            yield block
        self._raise_error()

    @property
    def stats(self) -> Stats:
        """As of the newest block, which may not have been read yet."""
        return self._runner.canceller.stats

    @property
    def queued_s(self) -> float:
        """How much of the default track is still to be played: 0 once all has gone to the device."""
        return self._runner.to_play.queued_s()

    @property
    def dropouts(self) -> int:
        """How often the devices have lost audio."""
        return self._runner.dropouts

    @property
    def dropped_blocks(self) -> int:
        return self._blocks.dropped_blocks

    @property
    def problem(self) -> str | None:
        """Which device is gone or stalled, in words. None while all is well."""
        return self._runner.devices.problem

    def _start_recording(self, folder: Path, stack: contextlib.ExitStack) -> None:
        engine = self._runner.canceller
        self._runner.recorder = recorder = start_recorder(
            folder,
            self._record_limit_mb,
            engine.sample_rate,
            engine.reference_channels,
            engine.config,
            self._name,
        )
        if recorder:
            stack.callback(recorder.close)

    def _report(self) -> None:
        if (advice := self._runner.devices.advice) not in self._logged_advice:
            self._logged_advice.add(advice)
            NamedLog("echocanceller.problem", self._name).warning("%s", advice)
        self._runner.canceller.report_lost_device(self.problem)

    def _deliver(self, voice: Samples) -> None:
        voice, frames = np.concatenate([self._unfinished_block, voice]), round(self.sample_rate * BLOCK_S)
        whole = len(voice) // frames * frames
        self._unfinished_block = voice[whole:]
        for block in voice[:whole].reshape(-1, frames):
            self._blocks.put(block)

    def _end(self) -> None:
        self._blocks.close()
        self._runner.to_play.stop_all()

    def _check_open(self) -> None:
        self._raise_error()
        if not self._opened:
            raise RunError("The session is not open. Use it inside `with LiveSession() as session:`.")

    def _or_raise(self, block: Samples | None) -> Samples:
        if block is None:
            self._raise_error()
            raise RunError("The session has been closed.")
        return block

    def _raise_error(self) -> None:
        if error := self._runner.error:
            self._error_raised = True
            raise RunError(f"The audio stopped: {error!r}") from error
