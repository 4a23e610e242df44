"""A recording made ready for cross-correlation: mono, at 8 kHz, whitened, and readable at any position."""

import tempfile
from collections.abc import Iterable
from typing import Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

RATE = 8000
"""All positions and lags in this package count samples at this rate."""
BLOCK = 2**15
HOP = 128
_SILENT_PEAK = 1e-5
_LOWEST_BIN = 4  # 125 Hz, above mains hum and rumble.
_WINDOW = np.sin(np.pi * (np.arange(2 * HOP) + 0.5) / (2 * HOP))
# A fully whitened signal has an RMS of 1/16. Clipping at three times that keeps clicks from matching.
_LARGEST = 3 / 16
_IN_MEMORY_BYTES = 2**23


class Signal(Protocol):
    def __len__(self) -> int: ...

    def read(self, start: int, count: int) -> np.ndarray: ...


class _Spool:
    """An array that grows in memory and then in a temporary file, so that memory stays flat."""

    def __init__(self, dtype: type, in_memory: bool) -> None:
        self._file = tempfile.SpooledTemporaryFile(0 if in_memory else _IN_MEMORY_BYTES)  # noqa: SIM115
        self._dtype = np.dtype(dtype)
        self.length = 0

    def append(self, values: np.ndarray) -> None:
        self._file.write(values.astype(self._dtype).tobytes())
        self.length += len(values)

    def read(self, start: int, count: int) -> np.ndarray:
        values = np.zeros(count, np.float32)
        first, end = max(start, 0), min(start + count, self.length)
        if first < end:
            self._file.seek(first * self._dtype.itemsize)
            data = self._file.read((end - first) * self._dtype.itemsize)
            values[first - start : end - start] = np.frombuffer(data, self._dtype)
        return values

    def close(self) -> None:
        self._file.close()


class Whitened:
    """Made from blocks of BLOCK samples. It reads as silence before its start and after its end."""

    def __init__(self, blocks: Iterable[np.ndarray], in_memory: bool = False) -> None:
        self._samples, self._powers = _Spool(np.int8, in_memory), _Spool(np.float32, in_memory)
        self.is_silent = True
        try:
            for block in blocks:
                samples, powers = _whiten(block)
                self._samples.append(np.rint(127 * np.clip(samples / _LARGEST, -1, 1)))
                self._powers.append(powers)
                self.is_silent &= not samples.any()
        except BaseException:
            self.__exit__()
            raise

    def __len__(self) -> int:
        return self._samples.length

    def read(self, start: int, count: int) -> np.ndarray:
        return self._samples.read(start, count)

    def powers(self, start: int, count: int) -> np.ndarray:
        """The power above 125 Hz before whitening, for each HOP of these samples."""
        return self._powers.read(round(start / HOP), count // HOP)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._samples.close()
        self._powers.close()


def _whiten(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The block with each bin of its short-time spectrum brought near one magnitude, and each hop's power."""
    block = np.clip(np.nan_to_num(block, posinf=0, neginf=0), -1e9, 1e9).astype(np.float64)
    # Mirrored, because an abrupt edge would be a click at the same place in both recordings.
    padded = np.pad(block, (HOP, HOP + -len(block) % HOP), "reflect")
    bins = np.fft.rfft(sliding_window_view(padded, 2 * HOP)[::HOP] * _WINDOW)
    bins[:, :_LOWEST_BIN] = 0
    magnitudes = np.abs(bins)
    powers = np.mean(magnitudes[:-1] ** 2, axis=1) / HOP
    if np.ptp(block) < 2 * _SILENT_PEAK:
        return np.zeros(len(block)), powers
    # The floor keeps the noise in pauses from counting as much as speech.
    bins /= magnitudes + 0.3 * np.sqrt(np.mean(magnitudes**2, axis=0)) + 1e-3 * magnitudes.mean() + 1e-30
    frames = np.fft.irfft(bins) * _WINDOW
    return (frames[1:, :HOP] + frames[:-1, HOP:]).ravel()[: len(block)], powers
