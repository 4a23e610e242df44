"""A call's canceller, made and run on other threads so that the event loop stays free."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocanceller.config.settings import Config
from echocanceller.engine.canceller import EchoCanceller
from echocanceller.engine.problems.problem import Problem
from echocanceller.engine.samples import from_engine
from echocanceller.engine.summary import Summary, summarize
from echocanceller.errors import InputError
from echocanceller.integrations.call_log import CallLog
from echocanceller.integrations.playback_schedule import Chunk
from echocanceller.recording.recorder import Folder, check_folder, free_folder, recorded_file

# Not the loop's default executor, where a compile would hold up the framework's own work.
_CREATING_THREAD = ThreadPoolExecutor(1, "echocanceller-start")
# A second thread carries no more calls, and takes the GIL from the loop.
_PROCESSING_THREAD = ThreadPoolExecutor(1, "echocanceller")

# How long the microphone waits for a new canceller: enough to make one from code that is already loaded.
_CREATE_WAIT_S = 0.2
# Loading the code takes less than this, and compiling it more.
_LOADED_WITHIN_S = 3.0
# A healthy process takes milliseconds, so a wait this long means overload.
_OVERLOAD_WAIT_S = 1.0

_NOT_READY = (
    "The echo canceller is not ready. Until it is, the microphone passes with its echo. "
    "Run `echocanceller warm-up` when you install, so that it need not compile during a call."
)
_OVERLOADED = (
    "The microphone has waited over a second for the echo canceller. This process has too many calls or too "
    "little CPU: spread the calls over more processes."
)


class StreamFormats(NamedTuple):
    mic_rate: int
    mic_channels: int
    reference_rate: int
    reference_channels: int


def _created(creating: asyncio.Future[EchoCanceller]) -> EchoCanceller | None:
    return creating.result() if creating.done() and not creating.exception() else None


def _close_created(creating: asyncio.Future[EchoCanceller]) -> None:
    if canceller := _created(creating):
        canceller.close()


class CallCanceller:
    """Each `start` makes a new canceller. From the second on, the recording's folder gets a number."""

    def __init__(self, config: Config, log: CallLog, record: Folder | None, record_limit_mb: float) -> None:
        self.formats: StreamFormats | None = None
        self._config, self._log, self._limit_mb = config, log, record_limit_mb
        self._folder = None if record is None else check_folder(record, record_limit_mb)
        self._recordings: list[Path] = []
        self._creating: asyncio.Future[EchoCanceller] | None = None
        self._created_s = self._cpu_s = self._next_at_s = 0.0
        self._new_problems: list[Problem] = []

    @property
    def ready(self) -> EchoCanceller | None:
        """None until the microphone has started and the code is compiled, and if creating it failed."""
        return _created(self._creating) if self._creating else None

    async def start(self, formats: StreamFormats) -> None:
        self.finish_recording(is_last=False)
        loop = asyncio.get_running_loop()
        self.formats, self._created_s, self._cpu_s, self._next_at_s = formats, loop.time(), 0.0, 0.0
        self._creating = loop.run_in_executor(_CREATING_THREAD, self._create, formats, self._folder)
        await asyncio.wait([self._creating], timeout=_CREATE_WAIT_S)

    def check_start(self) -> None:
        """Call it while `ready` is None. Raises the error that ended the start, or warns of a compile."""
        if self._creating and self._creating.done():
            self._creating.result()
        elif asyncio.get_running_loop().time() - self._created_s > _LOADED_WITHIN_S:
            self._log.warn_once(_NOT_READY)

    async def process(self, canceller: EchoCanceller, mic: Chunk, skipped_s: float) -> bytes:
        """`skipped_s` of the queued reference was played before this chunk, and has no microphone."""
        # Converted here, because each NumPy call on the other thread gives up the GIL to a busy loop.
        near: NDArray[np.float32] = np.divide(mic, 32768, dtype=np.float32)
        at_s, duration_s = self._next_at_s + skipped_s, len(mic) / canceller.sample_rate
        self._next_at_s = at_s + duration_s
        loop = asyncio.get_running_loop()
        sent_s = loop.time()
        out = await loop.run_in_executor(_PROCESSING_THREAD, self._run, canceller, near, at_s)
        if loop.time() - sent_s > _OVERLOAD_WAIT_S:
            self._log.warn_once(_OVERLOADED)
        self._log.time_s, self._log.failure = self._next_at_s, None
        self._note_problems(canceller)
        return from_engine(out, like=mic[:, :1]).repeat(mic.shape[1]).tobytes()

    def finish_recording(self, is_last: bool = True) -> asyncio.Future[None] | None:
        """The result is done once the files are complete. It does not wait for a compile."""
        creating, folder = self._creating, self._folder
        self._folder = None if is_last else folder
        if not folder or not creating:
            return None
        if canceller := self.ready:
            return asyncio.get_running_loop().run_in_executor(None, canceller.close)
        creating.add_done_callback(_close_created)
        return None

    def summary(self) -> Summary:
        figures: Summary = {"duration_s": 0.0}
        if canceller := self.ready:
            time_s = canceller.stats.time_s
            figures = summarize(canceller, 100 * self._cpu_s / time_s if time_s else None)
        return figures | {"recordings": [str(folder) for folder in self._recordings]}

    def _create(self, formats: StreamFormats, folder: Path | None) -> EchoCanceller:
        folder = folder and free_folder(folder)
        create = partial(
            EchoCanceller,
            formats.mic_rate,
            self._config,
            mic_channels=formats.mic_channels,
            reference_rate=formats.reference_rate,
            reference_channels=formats.reference_channels,
            name=self._log.name,
            on_problem=self._new_problems.append,
            record_limit_mb=self._limit_mb,
        )
        try:
            canceller = create(record=folder)
        except InputError as error:
            # The folder has become unusable since the call began, so go on without it. An error with any
            # other cause is raised again by this second try.
            canceller = create()
            self._log.warn_once(f"The call is not recorded. {error}")
        if folder and recorded_file(folder):
            self._recordings.append(folder)
        # Sets the origin of the capture times, so that a gap before the first chunk is seen as one.
        canceller.process(np.zeros(0, np.float32), at_s=0.0)
        return canceller

    def _run(self, canceller: EchoCanceller, mic: NDArray[np.float32], at_s: float) -> NDArray[np.float32]:
        started_s = time.thread_time()
        out = canceller.process(mic, at_s=at_s)
        self._cpu_s += time.thread_time() - started_s
        return out

    def _note_problems(self, canceller: EchoCanceller) -> None:
        while self._new_problems:
            self._log.note(self._new_problems.pop(0))
        if self._log.problems:  # `stats` costs too much to read for every frame of a healthy call.
            for problem in filter(None, (self._log.problem, canceller.stats.problem)):
                self._log.note(problem)
