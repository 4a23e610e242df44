"""Calls that bypass Python: from kernels to C, from C to kernels, and to an entry point by its address."""

import ctypes
import sys
import time
from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from echocanceller.jit.cache import KernelCache
from echocanceller.jit.handle import array_at
from echocanceller.jit.kernel import Function, entry_point, kernel
from echocanceller.jit.lanes import intrinsic
from echocanceller.jit.linking import EntryCompiler

_WORD = ir.IntType(64)
_SYMBOL_PREFIX = "echocanceller_"


def bind(library: Any, *names: str) -> None:
    """Say where C functions are, before a kernel that calls them is compiled or loaded."""
    for name in names:
        address = ctypes.cast(getattr(library, name), ctypes.c_void_p).value
        binding.add_symbol(_SYMBOL_PREFIX + name, address)


def c_function(name: str, returns: Any = types.int32) -> Any:
    """For kernels: a C function whose arguments are integers and pointers, which 64-bit ABIs pass alike."""

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, args[0]), arguments, strict=True)
            words = [context.cast(builder, value, kind, types.int64) for value, kind in given]
            function_type = ir.FunctionType(context.get_value_type(returns), [_WORD] * len(words))
            function = cgutils.get_or_insert_function(builder.module, function_type, _SYMBOL_PREFIX + name)
            return builder.call(function, words)

        return returns(types.StarArgTuple.from_types(arguments)), generate

    return call


def c_callback(function: Callable[..., Any], signature: Any) -> int:
    """Compile or load a kernel, and return the address at which C can call it, with no need of the GIL."""
    options: dict[str, Any] = {"_nrt": False, "nogil": True, "error_model": "numpy"}
    dispatcher: Any = numba.njit(pipeline_class=EntryCompiler, **options)(function)
    dispatcher._cache = KernelCache(function)
    dispatcher.compile(signature)
    compiled = dispatcher.overloads[signature.args]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name))


def _compiled(dispatcher: Any, example_arguments: tuple[Any, ...]) -> Any:
    kinds = tuple(numba.typeof(argument) for argument in example_arguments)
    dispatcher.compile(kinds)
    return dispatcher.overloads[kinds]


def without_dispatch(entry_point: Function, *example_arguments: Any) -> Function:
    """Compile or load an entry point. The result must only ever get arguments of these types."""
    return cast(Function, _compiled(entry_point, example_arguments).entry_point)


def address_of(entry_point: Callable[..., object], *example_arguments: Any) -> int:
    """Compile or load an entry point for arguments of these types. It stays loaded."""
    compiled = _compiled(entry_point, example_arguments)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call what `address_of` returned, which keeps its code out of the caller. It must return nothing."""

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        function = builder.inttoptr(args[0], convention.get_function_type(types.none, kinds).as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, _ = convention.call_function(builder, function, types.none, kinds, values)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), generate


def _view(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """What `numba.carray` makes, which needs the reference counts that kernels do without."""
    data = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
    return array_at(context, builder, kind, data, shape)


@intrinsic
def block_at(_: Any, address: Any, frames: Any, channels: Any) -> Any:
    """The interleaved float32 samples at an address, as (frames, channels)."""
    kind, word = types.Array(types.float32, 2, "C"), types.int64
    return kind(word, word, word), lambda c, builder, _s, args: _view(
        c, builder, kind, args[0], list(args[1:])
    )


@intrinsic
def words_at(_: Any, address: Any, count: Any) -> Any:
    kind, word = types.Array(types.int64, 1, "C"), types.int64
    return kind(word, word), lambda c, builder, _s, args: _view(c, builder, kind, args[0], [args[1]])


@intrinsic
def word_at(_: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], _WORD.as_pointer()))

    return types.int64(types.int64), generate


@intrinsic
def two_words(_: Any) -> Any:
    """The address of sixteen zero bytes on the stack, for a C function's results."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once(builder, ir.ArrayType(_WORD, 2), zfill=True), _WORD)

    return types.int64(), generate


@intrinsic
def fence(_: Any) -> Any:
    """Keeps the compiler and the processor from moving a load or a store across this point."""

    def generate(context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        builder.fence("acq_rel")
        return context.get_dummy_value()

    return types.none(), generate


if sys.platform == "win32":
    bind(ctypes.windll.kernel32, "QueryPerformanceCounter", "QueryPerformanceFrequency")
    _read_counter = c_function("QueryPerformanceCounter")
    _read_frequency = c_function("QueryPerformanceFrequency")

    @kernel
    def system_time_s() -> float:
        result = two_words()
        _read_counter(result)
        _read_frequency(result + 8)
        return word_at(result) / word_at(result + 8)

else:
    bind(ctypes.CDLL(None), "clock_gettime")
    _clock_gettime = c_function("clock_gettime")
    _MONOTONIC = int(time.CLOCK_MONOTONIC)

    @kernel
    def system_time_s() -> float:
        result = two_words()
        _clock_gettime(_MONOTONIC, result)
        return word_at(result) + 1e-9 * word_at(result + 8)


@entry_point
def read_system_time_s() -> float:
    """The clock by which the audio threads note the time."""
    return system_time_s()
