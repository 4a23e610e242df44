"""Writes a running session to a folder that `replay` can read."""

import contextlib
import queue
import threading
from pathlib import Path

import numpy as np

from echocanceller.config.loading import dump_config
from echocanceller.config.settings import Config
from echocanceller.errors import InputError, RunError
from echocanceller.files.wav_writer import WavWriter
from echocanceller.streams.ring import Samples

_FILES = ("mic.wav", "reference.wav", "out.wav", "config.yaml")
_MAX_WAITING_S = 60
_TAIL_PATIENCE_S = 0.4

Inputs = tuple[Samples, Samples]


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; a recording needs a folder.")
    for name in _FILES:
        if (folder / name).exists():
            raise InputError(
                f"{folder}: already holds {name}. Record into another folder, or move that away."
            )


class Recorder:
    """The runner's thread adds blocks and never waits; a thread of the recorder's own writes them."""

    def __init__(self, folder: Path, sample_rate: int, reference_channels: int, config: Config) -> None:
        self.folder = folder
        self.problem: str | None = None
        """Why the recording ended early. What was written before is whole."""
        check_folder(folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "config.yaml").write_text(dump_config(config), encoding="utf-8")
        except OSError as error:
            raise InputError(f"{folder}: cannot write: {error.strerror}") from None
        self._mic = WavWriter(folder / "mic.wav", sample_rate)
        self._reference = WavWriter(folder / "reference.wav", sample_rate, reference_channels)
        self._out = WavWriter(folder / "out.wav", sample_rate)
        self._frames_added = self._frames_seen = 0
        self._max_waiting_frames = _MAX_WAITING_S * sample_rate
        self._closing = False
        self._blocks: queue.SimpleQueue[tuple[Inputs | None, Samples, int] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="echocanceller-disk", daemon=True)
        self._thread.start()

    def add(self, inputs: Inputs | None, clean: Samples, latency_samples: int) -> None:
        """`inputs` is microphone and reference, or None for the output that follows the last of them."""
        if self._frames_added - self._frames_seen > self._max_waiting_frames:
            self.problem = self.problem or f"{self.folder}: the disk has fallen a minute behind"
        if not self.problem:
            self._frames_added += len(clean)
            self._blocks.put((None if self._closing else inputs, clean, latency_samples))

    def close(self) -> None:
        """Waits a moment for the output of the last input, which lags it."""
        self._closing = True
        self._thread.join(_TAIL_PATIENCE_S)
        self._blocks.put(None)
        self._thread.join()

    def _run(self) -> None:
        with self._mic, self._reference, self._out:
            try:
                while (block := self._blocks.get()) and not self._write(*block):
                    pass
            except RunError as error:
                self.problem = str(error)
            with contextlib.suppress(RunError):
                self._out.write(np.zeros(self._mic.frames - self._out.frames, np.float32))

    def _write(self, inputs: Inputs | None, clean: Samples, latency_samples: int) -> bool:
        """True once the files are complete."""
        if inputs:
            self._mic.write(inputs[0])
            self._reference.write(inputs[1])
        # Place the output by the microphone frame it belongs to, since the latency can change on the way.
        gap = self._frames_seen - latency_samples - self._out.frames
        self._frames_seen += len(clean)
        lined_up = np.pad(clean, (gap, 0)) if gap > 0 else clean[-gap:]
        self._out.write(lined_up[: self._mic.frames - self._out.frames])
        return inputs is None and self._out.frames == self._mic.frames
