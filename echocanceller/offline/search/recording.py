"""A recording made ready for cross-correlation: mono, at 8 kHz, whitened, and readable at any position."""

import tempfile
from collections.abc import Iterable
from typing import Protocol, Self

import numpy as np

from echocanceller.engine.slips.whitening import HOP, powers_of, spectrogram, whitened

RATE = 8000
"""All positions and lags in this package count samples at this rate."""
# About four seconds, which are whitened together.
BLOCK = 2**15
# A block that stays within this, -100 dBFS, is not whitened, or rounding noise would match.
_SILENT_PEAK = 1e-5
# Whitened samples are kept as int8. Clipping at three times their RMS also keeps clicks from matching.
_CLIP_LEVEL = 2.7
# Beyond this, about 17 minutes, the samples go to a temporary file.
_IN_MEMORY_BYTES = 2**23


class Signal(Protocol):
    """Whitened samples that can be read at any position."""

    def __len__(self) -> int: ...

    def read(self, start: int, count: int) -> np.ndarray: ...


class _SpooledArray:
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
        self._samples, self._powers = _SpooledArray(np.int8, in_memory), _SpooledArray(np.float32, in_memory)
        self.is_silent = True
        try:
            for block in blocks:
                samples, powers = _whiten(block)
                self._samples.append(np.rint(127 * np.clip(samples / _CLIP_LEVEL, -1, 1)))
                self._powers.append(powers)
                self.is_silent &= not samples.any()
        except BaseException:
            self.__exit__()
            raise

    def __len__(self) -> int:
        return self._samples.length

    def read(self, start: int, count: int) -> np.ndarray:
        return self._samples.read(start, count) * np.float32(_CLIP_LEVEL / 127)

    def powers(self, start: int, count: int) -> np.ndarray:
        """The power in the speech band before whitening, for each HOP of these samples."""
        return self._powers.read(round(start / HOP), count // HOP)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._samples.close()
        self._powers.close()


def _whiten(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whitened block, and each hop's power."""
    block = np.clip(np.nan_to_num(block, posinf=0, neginf=0), -1e9, 1e9)
    spectra = spectrogram(block)
    samples = whitened(spectra)[: len(block)] if np.ptp(block) >= 2 * _SILENT_PEAK else np.zeros(len(block))
    return samples, powers_of(spectra[:-1]).mean(axis=1) / HOP
