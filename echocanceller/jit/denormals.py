"""Decaying state reaches denormal numbers in silence, and x86 processors are very slow on them."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from echocanceller.jit.lanes import intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO_BITS = 0x8040
_WORD = ir.IntType(32)


def _call_with_slot(builder: Any, name: str, word: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, word)
    if _IS_X86:
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.x86.sse.{name}")
        builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Make this thread treat denormals as zero. Returns the mode to give to `restore_float_mode`."""

    def generate(_context: Any, builder: Any, _signature: Any, _args: Any) -> Any:
        mode = _call_with_slot(builder, "stmxcsr", _WORD(0))
        _call_with_slot(builder, "ldmxcsr", builder.or_(mode, _WORD(_FLUSH_TO_ZERO_BITS)))
        return mode

    return types.uint32(), generate


@intrinsic
def restore_float_mode(_: Any, mode: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _call_with_slot(builder, "ldmxcsr", args[0])

    return types.uint32(types.uint32), generate
