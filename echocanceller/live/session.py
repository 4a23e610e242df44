"""Echo-free listening for a program that also talks."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from echocanceller.audio.buffers.play_queue import playable
from echocanceller.audio.buffers.ring import Samples
from echocanceller.audio.routing.planning import DeviceRequest, plan_route
from echocanceller.audio.stream import BLOCK_S
from echocanceller.engine.canceller import ConfigSource
from echocanceller.engine.samples import Pcm, as_array
from echocanceller.engine.stats import Stats
from echocanceller.errors import InputError, RunError
from echocanceller.live.canceller import PumpedCanceller
from echocanceller.live.inbox import Inbox
from echocanceller.live.runner import Runner
from echocanceller.rates import SOURCE_RATES

_UNREAD_BLOCKS = 1000


class LiveSession:
    """Plays what you queue, and gives back the microphone without its echo.

    Use it once, in `with` or `async with`. Any thread may call any method. An error on an audio thread ends
    the session, and is raised as RunError by `play` and `read`, or else on leaving. A lost device is no
    error. If it was not named, the system's next choice takes its place; if it was, or there is no other,
    `problem` names it, and the session goes on when it returns.

    `sample_rate` is that of the cleaned blocks; playback keeps its own. Devices are given by number or name,
    as `echocanceller devices` lists them. `mic_channels` count from 1. `stereo` keeps two played channels
    apart, where otherwise they are mixed.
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
    ) -> None:
        self.sample_rate = sample_rate
        self._channels = channels = 2 if stereo else 1
        route = plan_route(DeviceRequest(input_device, output_device, tuple(mic_channels), buffer_ms))
        canceller = PumpedCanceller(sample_rate, config, channels)
        self._inbox = Inbox(_UNREAD_BLOCKS)
        self._unfinished_block = np.zeros(0, np.float32)
        self._runner = Runner(route, canceller, deliver=self._deliver, on_end=self._end)
        self._opened: contextlib.ExitStack | None = None
        self._logged_advice = {""}
        self._used = self._error_raised = False

    def __enter__(self) -> Self:
        if self._used:
            raise RunError("A LiveSession can be opened only once; make a new one.")
        self._used = True
        with contextlib.ExitStack() as stack:
            stack.callback(self._end)
            stack.enter_context(self._runner.link)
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

    def play(self, audio: ArrayLike | Pcm, sample_rate: int | None = None, *, block: bool = True) -> None:
        """Queue floats or int16 of any length, as (frames,) or (frames, channels), or bytes.

        Bytes are 16-bit little-endian PCM, interleaved if the session is `stereo`. The rate is the session's
        unless given. Chunks follow each other without a gap. Once 60 s are queued it waits for room, or with
        `block=False` raises queue.Full.
        """
        self._check_open()
        rate = self.sample_rate if sample_rate is None else sample_rate
        if not SOURCE_RATES.allow(rate):
            raise InputError(f"sample_rate must be {SOURCE_RATES}, not {rate}.")
        self._runner.to_play.put(playable(as_array("audio", audio, self._channels)), round(rate), block=block)
        self._raise_error()

    def stop_playback(self) -> None:
        """Drop all that is queued, fading out within 20 ms. What the device already holds is still heard."""
        self._runner.to_play.clear()

    def read(self, timeout_s: float | None = None) -> Samples:
        """The next 10 ms of cleaned microphone, as float32. Raises TimeoutError if it is not there in time.

        Unread blocks are kept for 10 s. Then the oldest go, and `dropped_blocks` counts them.
        """
        self._check_open()
        return self._or_raise(self._inbox.get(timeout_s))

    async def read_async(self) -> Samples:
        """Like `read`. Cancelling it loses no block."""
        self._check_open()
        return self._or_raise(await self._inbox.get_async())

    def __iter__(self) -> Iterator[Samples]:
        """Every block, until the session is closed."""
        self._check_open()
        while (block := self._inbox.get(None)) is not None:
            yield block
        self._raise_error()

    async def __aiter__(self) -> AsyncIterator[Samples]:
        self._check_open()
        while (block := await self._inbox.get_async()) is not None:
            yield block
        self._raise_error()

    @property
    def stats(self) -> Stats:
        """As of the newest block, which may not have been read yet."""
        return self._runner.canceller.stats

    @property
    def queued_s(self) -> float:
        """How much is still to be played: 0 once all has gone to the device."""
        return self._runner.to_play.queued_s

    @property
    def dropouts(self) -> int:
        """How often the devices have lost audio."""
        return self._runner.dropouts

    @property
    def dropped_blocks(self) -> int:
        return self._inbox.dropped_blocks

    @property
    def problem(self) -> str | None:
        """Which device is gone or stalled, in words. None while all is well."""
        return self._runner.link.problem

    def _deliver(self, voice: Samples) -> None:
        if (advice := self._runner.link.advice) not in self._logged_advice:
            self._logged_advice.add(advice)
            logging.getLogger("echocanceller.problem").warning("%s", advice)
        voice, frames = np.concatenate([self._unfinished_block, voice]), round(self.sample_rate * BLOCK_S)
        whole = len(voice) // frames * frames
        self._unfinished_block = voice[whole:]
        for block in voice[:whole].reshape(-1, frames):
            self._inbox.put(block)

    def _end(self) -> None:
        self._inbox.close()
        self._runner.to_play.clear()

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
