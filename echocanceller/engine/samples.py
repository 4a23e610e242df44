"""Checks the audio that callers hand in, and converts them to the engine's float32 and back."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeGuard, cast

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike, NDArray

from echocanceller.engine.array.state import MOST_MIC_CHANNELS
from echocanceller.errors import InputError
from echocanceller.jit.calls import without_dispatch
from echocanceller.jit.kernel import Floats, entry_point

Pcm = bytes | bytearray | memoryview
"""16-bit little-endian samples, with the channels interleaved."""

FLOAT32, _INT16 = np.dtype(np.float32), np.dtype(np.int16)
_INT16_SCALE = np.float32(32768)


# In a call, NumPy's own arithmetic would take a third as long as the engine, since its code has gone cold.
@entry_point
def _decode(integers: NDArray[np.int16], floats: Floats) -> None:
    for i in range(len(floats)):
        floats[i] = integers[i] / _INT16_SCALE


@entry_point
def _encode(floats: Floats, integers: NDArray[np.int16]) -> None:
    for i in range(len(floats)):
        integers[i] = min(max(np.rint(floats[i] * _INT16_SCALE), -32768), 32767)


@cache
def load_kernels() -> tuple[Callable[..., None], Callable[..., None]]:
    floats, integers = np.zeros(0, FLOAT32), np.zeros(0, _INT16)
    return without_dispatch(_decode, integers, floats), without_dispatch(_encode, floats, integers)


def is_pcm(audio: object) -> bool:
    """A memoryview that has a sample type of its own is an array like any other."""
    return isinstance(audio, Pcm) and (not isinstance(audio, memoryview) or audio.itemsize == 1)


def is_engine_mono(audio: object) -> TypeGuard[NDArray[np.float32]]:
    """Whether it needs no converting. For a block of 10 ms, the other checks cost a twentieth of the time."""
    return type(audio) is ndarray and audio.dtype is FLOAT32 and audio.ndim == 1 and audio.flags.carray


def is_engine_columns(audio: object, channels: int) -> TypeGuard[NDArray[np.float32]]:
    """Likewise, for several channels."""
    is_array = type(audio) is ndarray and audio.dtype is FLOAT32 and audio.flags.carray
    return is_array and channels > 1 and cast(ndarray, audio).shape[1:] == (channels,)


def as_array(name: str, audio: ArrayLike | Pcm, channels: int) -> NDArray[Any]:
    if not is_pcm(audio):
        return np.asarray(audio)
    data = bytes(cast(Pcm, audio))
    if len(data) % (2 * channels):
        layout = {1: "mono", 2: "stereo"}.get(channels, f"{channels}-channel")
        raise InputError(
            f"{name} has {len(data)} bytes, but 16-bit {layout} PCM comes in multiples of {2 * channels}. "
            "Keep the odd bytes, and put them before the next chunk"
        )
    return np.frombuffer(data, "<i2").reshape(-1, channels)


def to_engine(name: str, samples: ArrayLike | Pcm, channels: int) -> NDArray[np.float32]:
    """Interleaved float32, writable because numba would compile again for a read-only array."""
    if channels == 1 and is_engine_mono(samples):
        return samples
    array = as_array(name, samples, channels)
    kind = array.dtype.kind
    if kind == "S":
        raise InputError(f"{name} is a sequence of bytes objects. Join them first, with b''.join(chunks)")
    if array.shape[1:] != (channels,) and (array.ndim, channels) != (1, 1):
        expected = "(samples,)" if channels == 1 else f"(samples, {channels})"
        hint = (
            "; pass reference_channels=2 for stereo"
            if name == "reference" and array.shape[1:] == (2,)
            else ""
        )
        raise InputError(f"{name} has shape {array.shape}, but must have shape {expected}{hint}")
    if kind == "i" and array.itemsize == 2:
        (decode, _), floats = load_kernels(), np.empty(array.size, FLOAT32)
        decode(array.astype(_INT16, copy=False).ravel(), floats)
        return floats
    if array.dtype == FLOAT32:
        return array.ravel() if array.flags.behaved else array.flatten()
    if kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            return array.astype(np.float32).ravel()
    raise InputError(f"{name} holds {array.dtype}, but must hold floats from -1 to 1, int16 or bytes")


def check_mic_channels(channels: int) -> int:
    if channels not in range(1, MOST_MIC_CHANNELS + 1):
        raise InputError(f"the microphone has {channels!r} channels, but must have 1 to {MOST_MIC_CHANNELS}")
    return int(channels)


def mic_to_engine(
    mic: ArrayLike | Pcm, named_channels: int | None
) -> tuple[NDArray[np.float32], int, NDArray[Any]]:
    """The interleaved samples, their channels, and an array of the type and shape that the output gets."""
    array = as_array("mic", mic, named_channels or 1)
    channels = named_channels or (array.shape[1] if array.ndim == 2 else 1) or 1
    if array.shape == (0,) and channels > 1:
        array = array.reshape(0, channels)
    if channels > MOST_MIC_CHANNELS:
        raise InputError(
            f"mic has shape {array.shape}, but must have shape (samples,) or (samples, channels), "
            f"with up to {MOST_MIC_CHANNELS} channels"
        )
    return to_engine("mic", array, channels), channels, array if channels == 1 else array[:, 0]


def from_engine(samples: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """In the type and shape of `like`."""
    if like.dtype.kind == "i":
        (_, encode), floats = load_kernels(), samples.astype(FLOAT32, copy=False).ravel()
        samples = np.empty(len(floats), _INT16)
        encode(floats, samples)
    return samples.astype(like.dtype, copy=False).reshape(like.shape)
