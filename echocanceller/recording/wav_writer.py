"""A WAV writer for recordings that must survive a crash."""

import struct
from pathlib import Path
from typing import Self

import numpy as np

from echocanceller.errors import InputError, RunError

RIFF_LIMIT_BYTES = 0xFFFFFFFF  # A RIFF chunk's size has 32 bits.
HEADER_BYTES = 94  # The chunks RIFF, ds64 (or JUNK), fmt and fact, and the start of data.
IEEE_FLOAT = 3  # The format tag of float samples.


class WavWriter:
    """Writes float32 samples exactly as given.

    Every `write` goes straight to the operating system and then brings the header up to date, so the file
    is whole at any moment, even after kill -9. The header keeps room for RF64's 64-bit sizes (EBU Tech 3306),
    and turns into RF64 when the file passes 4 GB.
    """

    def __init__(self, path: Path, sample_rate: int, channels: int = 1) -> None:
        self.path, self.sample_rate, self.channels = path, sample_rate, channels
        self.frames = 0
        try:
            self._file = open(path, "wb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise InputError(f"{path}: cannot write: {error.strerror}") from None
        try:
            self._write_at(0, self._header())
        except RunError:
            self.close()
            raise

    def write(self, samples: np.ndarray) -> None:
        """Appends samples of shape (n,) or (n, channels). Raises RunError if the disk is full."""
        frames = np.asarray(samples, "<f4").reshape(len(samples), self.channels)
        self._write_at(HEADER_BYTES + 4 * self.channels * self.frames, frames.tobytes())
        self.frames += len(frames)
        self._write_at(0, self._header())

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write_at(self, position: int, data: bytes) -> None:
        rest = memoryview(data)
        try:
            self._file.seek(position)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise RunError(f"{self.path}: cannot write: {error.strerror}") from None

    def _header(self) -> bytes:
        frame_bytes = 4 * self.channels
        data_bytes = frame_bytes * self.frames
        riff_bytes = HEADER_BYTES - 8 + data_bytes
        frames = self.frames
        if riff_bytes < RIFF_LIMIT_BYTES:
            opening = struct.pack("<4sI4s4sI28x", b"RIFF", riff_bytes, b"WAVE", b"JUNK", 28)
        else:
            opening = struct.pack("<4sI4s", b"RF64", RIFF_LIMIT_BYTES, b"WAVE")
            opening += struct.pack("<4sIQQQI", b"ds64", 28, riff_bytes, data_bytes, frames, 0)
            data_bytes = frames = RIFF_LIMIT_BYTES
        rate = self.sample_rate
        layout = (IEEE_FLOAT, self.channels, rate, rate * frame_bytes, frame_bytes, 32, 0)
        return (
            opening
            + struct.pack("<4sIHHIIHHH", b"fmt ", 18, *layout)
            + struct.pack("<4sII4sI", b"fact", 4, frames, b"data", data_bytes)
        )
