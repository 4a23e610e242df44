"""Writes a running session to a folder that `replay` can read. Its failure never ends the stream."""

import contextlib
import itertools
import math
import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from echocanceller.config.loading import dump_config
from echocanceller.config.settings import Config
from echocanceller.errors import InputError, RunError
from echocanceller.named_log import NamedLog
from echocanceller.recording.wav_writer import HEADER_BYTES, WavWriter

DEFAULT_LIMIT_MB = 1000.0

_SOUND_FILES = ("mic.wav", "reference.wav", "out.wav")
# Every write takes the GIL from the audio's thread, so blocks are gathered for this long.
_WRITE_PERIOD_S = 0.1
# A disk that hangs ends the recording once this much is waiting, which bounds the memory.
_MAX_WAITING_BYTES = 64_000_000
# How long `close` waits for the output of the last inputs, which lags them by the engine's latency.
_LAST_OUTPUT_WAIT_S = 0.4

Folder = str | os.PathLike[str]
Samples = NDArray[np.float32]
Inputs = tuple[Samples, Samples]
"""The microphone and the reference, each of shape (samples, channels)."""


class _RecordedBlock(NamedTuple):
    inputs: Inputs | None
    clean: Samples
    latency_samples: int


def recorded_file(folder: Path) -> str | None:
    """The name of a file in `folder` that a recording would replace."""
    return next((name for name in (*_SOUND_FILES, "config.yaml") if os.path.exists(folder / name)), None)


def free_folder(first: Path) -> Path:
    """`first`, or if that holds a recording, the first of `first-2`, `first-3`... that does not exist."""
    numbered = (Path(f"{first}-{number}") for number in itertools.count(2))
    return next(itertools.filterfalse(os.path.exists, numbered)) if recorded_file(first) else first


def check_folder(record: Folder, limit_mb: float = math.inf) -> Path:
    """Raises InputError for what the caller can mend before the stream starts. Returns the absolute path."""
    if not isinstance(record, str | os.PathLike) or record == "":
        raise InputError(f"record is {record!r}, but must be the path of a folder")
    if not isinstance(limit_mb, int | float) or not limit_mb > 0:
        raise InputError(f"record_limit_mb is {limit_mb!r}, but must be a number above 0")
    folder = Path(record)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file; a recording needs a folder.")
    if name := recorded_file(folder):
        raise InputError(f"{folder}: already holds {name}. Record into another folder, or move that away.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: cannot write: no permission to write to {nearest}")
    return folder.absolute()


class Recorder:
    """One thread adds blocks and never waits; a thread of the recorder's own writes them.

    If the recording ends early, that second thread calls `on_stop` with the reason.
    """

    def __init__(
        self,
        folder: Path,
        sample_rate: int,
        reference_channels: int,
        config: Config,
        limit_bytes: float = math.inf,
        on_stop: Callable[[str], object] | None = None,
    ) -> None:
        self.folder = folder
        self.problem: str | None = None
        """Why the recording ended early. What was written before is whole."""
        check_folder(folder)
        settings = dump_config(config).encode()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "config.yaml").write_bytes(settings)
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {error.strerror}") from None
        with contextlib.ExitStack() as files:
            self._mic, self._reference, self._out = (
                files.enter_context(WavWriter(folder / name, sample_rate, channels))
                for name, channels in zip(_SOUND_FILES, (1, reference_channels, 1), strict=True)
            )
            self._files = files.pop_all()
        self._sample_rate, self._limit_bytes, self._on_stop = sample_rate, limit_bytes, on_stop
        self._max_sound_bytes = limit_bytes - len(settings) - 3 * HEADER_BYTES
        self._frames_added = self._frames_taken = 0  # Put in the queue, and taken from it for the disk.
        self._takes_inputs, self._closed = True, threading.Event()
        self._blocks: deque[_RecordedBlock] = deque()
        self._thread = threading.Thread(target=self._run, name="echocanceller-disk", daemon=True)
        self._thread.start()

    @property
    def added_s(self) -> float:
        return self._frames_added / self._sample_rate

    def add(self, inputs: Inputs | None, clean: Samples, latency_samples: int) -> None:
        """`inputs` is microphone and reference, or None for the output that follows the last of them.

        The arrays are kept until they are written, and must not change.
        """
        if self.problem or self._closed.is_set():
            return
        if inputs and not self._frames_added:
            self._mic.channels = inputs[0].shape[1]
        frame_bytes = 4 * (self._mic.channels + self._reference.channels + 1)
        if (self._frames_added + len(clean)) * frame_bytes > self._max_sound_bytes:
            self.problem = f"{self.folder}: has reached its limit of {self._limit_bytes / 1e6:g} MB"
        elif (self._frames_added - self._frames_taken) * frame_bytes > _MAX_WAITING_BYTES:
            self.problem = f"{self.folder}: the disk has fallen {_MAX_WAITING_BYTES / 1e6:g} MB behind"
        else:
            self._frames_added += len(clean)
            inputs = inputs if self._takes_inputs else None
            self._blocks.append(_RecordedBlock(inputs, clean, latency_samples))

    def add_copies(self, mic: Samples, reference: Samples, clean: Samples, latency_samples: int) -> None:
        """As `add`, for arrays that the caller will use again. The inputs are interleaved."""
        if not (self.problem or self._closed.is_set()):
            near, far = (signal.reshape(len(clean), -1).copy() for signal in (mic, reference))
            self.add((near, far), clean.copy(), latency_samples)

    def close(self, *, awaits_tail: bool = True) -> None:
        """Take no more inputs, and return once the files are complete.

        With `awaits_tail`, the output of the last inputs may still be added for a moment. Output that never
        comes is written as silence.
        """
        self._takes_inputs = False
        if awaits_tail:
            self._thread.join(_LAST_OUTPUT_WAIT_S)
        self._closed.set()
        if threading.current_thread() is not self._thread:  # The garbage collector may call from any.
            self._thread.join()

    def _run(self) -> None:
        with self._files:
            try:
                is_last = False
                while not is_last:
                    is_last = self._closed.wait(_WRITE_PERIOD_S) or self.problem is not None
                    is_last |= self._write([self._blocks.popleft() for _ in range(len(self._blocks))])
            except RunError as error:
                self.problem = str(error)
                self._blocks.clear()
            with contextlib.suppress(RunError):  # The three files end at the same length.
                self._out.write(np.zeros(self._mic.frames - self._out.frames, np.float32))
        if self.problem and self._on_stop:
            self._on_stop(self.problem)

    def _write(self, blocks: list[_RecordedBlock]) -> bool:
        """True once the files are complete."""
        if not blocks:
            return False
        if inputs := [block.inputs for block in blocks if block.inputs]:
            # The first block has set the file's channels. Another microphone's are cut off, or repeated.
            columns = range(self._mic.channels)
            self._mic.write(np.concatenate([mic.take(columns, axis=1, mode="wrap") for mic, _ in inputs]))
            self._reference.write(np.concatenate([reference for _, reference in inputs]))
        lined_up, out_frames = [], self._out.frames
        for _, clean, latency_samples in blocks:
            # Place the output by the microphone frame it belongs to, since the latency can change on the way.
            gap = self._frames_taken - latency_samples - out_frames
            self._frames_taken += len(clean)
            lined_up.append(np.pad(clean, (gap, 0)) if gap > 0 else clean[-gap:])
            out_frames += len(lined_up[-1])
        self._out.write(np.concatenate(lined_up)[: self._mic.frames - self._out.frames])
        return blocks[-1].inputs is None and self._out.frames == self._mic.frames


def start_recorder(
    folder: Path, limit_mb: float, sample_rate: int, reference_channels: int, config: Config, name: str | None
) -> Recorder | None:
    """What `record=` does: a recorder whose failure is only logged. None if the disk refuses the files."""

    def log_stop(reason: str) -> None:
        NamedLog("echocanceller.recording", name).warning(
            "The recording has stopped, and the echo canceller goes on. %s", reason
        )

    try:
        return Recorder(folder, sample_rate, reference_channels, config, 1e6 * limit_mb, log_stop)
    except (InputError, RunError) as error:
        log_stop(str(error))
        return None
