"""Checks the arrays that callers hand in, and converts them to the engine's float32 and back."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from echocanceller.errors import InputError

_INT16_SCALE = np.float32(32768)


def to_engine(name: str, samples: ArrayLike, channels: int) -> NDArray[np.float32]:
    """Interleaved float32, writable because numba would compile again for a read-only array."""
    array = np.asarray(samples)
    if array.dtype.kind == "S":
        raise InputError(f"{name} is bytes. For 16-bit PCM, pass numpy.frombuffer(data, numpy.int16)")
    if array.shape[1:] != (channels,) and (array.ndim, channels) != (1, 1):
        expected = "(samples,)" if channels == 1 else f"(samples, {channels})"
        hint = (
            "; pass reference_channels=2 for stereo"
            if name == "reference" and array.shape[1:] == (2,)
            else ""
        )
        raise InputError(f"{name} has shape {array.shape}, but must have shape {expected}{hint}")
    if array.dtype == np.float32:
        return array.ravel() if array.flags.behaved else array.flatten()
    if array.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return array.astype(np.float32).ravel()
    if array.dtype.kind == "i" and array.dtype.itemsize == 2:
        return array.ravel() / _INT16_SCALE
    raise InputError(f"{name} holds {array.dtype}, but must hold floats from -1 to 1, or int16")


def from_engine(samples: NDArray[np.float32], like: NDArray[Any]) -> NDArray[Any]:
    """In the type and shape of `like`."""
    if like.dtype.kind == "i":
        samples = np.clip(np.rint(samples * _INT16_SCALE), -32768, 32767)
    return samples.astype(like.dtype, copy=False).reshape(like.shape)
