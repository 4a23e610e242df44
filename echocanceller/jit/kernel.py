"""The decorators for kernels, and the arrays that hold their state."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike, NDArray

from echocanceller.jit.cache import KernelCache, can_be_cached
from echocanceller.jit.linking import EntryCompiler, KernelCompiler

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Spectrum = NDArray[np.complex64]
Integers = NDArray[np.int64]
# One record: a NamedTuple cannot hold a number that changes.
Scalars = NDArray[Any]

Function = TypeVar("Function", bound=Callable[..., Any])

# Not fastmath=True, which would remove the checks for NaN.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}
_CACHE_LINE_BYTES = 64


def kernel(function: Function) -> Function:
    """Mark a function that compiled code calls. It cannot allocate, so it counts no references either."""
    return register_jitable(pipeline_class=KernelCompiler, **_OPTIONS)(function)


def view_kernel(function: Function) -> Function:
    """A kernel that returns part of an array, which without reference counts takes inlining."""
    return cast(Function, numba.njit(inline="always")(function))


def entry_point(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it with all that it calls."""
    dispatcher: Any = numba.njit(pipeline_class=EntryCompiler, **_OPTIONS)(function)
    if can_be_cached(function):
        dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """State that starts on a cache line, so that a vector never straddles two."""
    size_bytes = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size_bytes + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size_bytes].view(dtype).reshape(shape)


def spectra(*shape: int) -> Spectrum:
    return zeros(*shape, dtype=np.complex64)


def table(values: Any, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """A constant. Being read-only is what tells it from state when settings change."""
    array = zeros(*np.shape(values), dtype=dtype)
    array[...] = values
    array.flags.writeable = False
    return array


def scalars(**initial: float) -> Scalars:
    """Named numbers, each of the type of its first value."""
    fields = [(name, {bool: "?", int: "i8"}.get(type(value), "f8")) for name, value in initial.items()]
    return np.array([tuple(initial.values())], np.dtype(fields, align=True))


@kernel
def clear(array: NDArray[Any]) -> None:
    flat = array.flat
    for i in range(array.size):
        flat[i] = 0


@kernel
def multiply(array: NDArray[Any], factor: float) -> None:
    flat = array.flat
    for i in range(array.size):
        flat[i] *= np.float32(factor)


@kernel
def copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Slice assignment may allocate; this does not.

    Give it rows by their index. Those that come from iterating over an array count as strided, and are slow.
    """
    old, new = source.flat, target.flat
    for i in range(source.size):
        new[i] = old[i]


@kernel
def smooth(average: Any, value: Any, factor: Any) -> Any:
    """One step of exponential smoothing, in which the new value has the weight `factor`."""
    return average + (value - average) * factor
