"""Hands a whole tree of state to kernels by reference.

numba would inspect every array of a NamedTuple on every call from Python, and pass all their shapes and
strides by value from kernel to kernel. That costs more than a call's work, and a third of the compile. Here
the tree is described once, in a table of 64-bit words, and a part of it is a pointer into that table:

    an array     its address, then its shape
    a number     its value
    a tuple      its fields, one after another

Kernels read fields as they would from the NamedTuple itself, and take either.
"""

import struct
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.numpy_support import as_dtype

from echocanceller.jit.lanes import intrinsic

_WORD = ir.IntType(64)


class Handle:
    """The table for a tree, which it keeps alive. `address` is what kernels take."""

    def __init__(self, tree: Any, layout: Any) -> None:
        self._tree, self._words = tree, np.fromiter(_describe(tree, layout), np.int64)
        self.address = int(self._words.ctypes.data)


def _describe(value: Any, kind: Any) -> Iterator[int]:
    if isinstance(kind, types.BaseNamedTuple):
        for field, field_kind in zip(value, cast(Any, kind), strict=True):
            yield from _describe(field, field_kind)
    elif isinstance(kind, types.Array):
        if typeof(value) != kind or kind.layout != "C":
            raise TypeError(f"the state holds {typeof(value)} in place of a contiguous {kind}")
        yield from (value.ctypes.data, *value.shape)
    elif kind == types.float64:
        yield from struct.unpack("q", struct.pack("d", value))
    elif value == int(value):
        yield int(value)
    else:
        raise TypeError(f"the state holds {value!r} in place of {kind}")


@cache
def _words(kind: Any) -> int:
    if isinstance(kind, types.BaseNamedTuple):
        return sum(map(_words, cast(Any, kind)))
    return 1 + kind.ndim if isinstance(kind, types.Array) else 1


class _Reference(types.Type):
    def __init__(self, tuple_type: Any) -> None:
        self.tuple_type = tuple_type
        super().__init__(f"&{tuple_type.instance_class.__name__}")

    @property
    def key(self) -> Any:
        # numba hashes a type at every turn, and the tree's own type would walk all its branches each time.
        return id(self.tuple_type)

    def field(self, name: str) -> tuple[int, Any]:
        """Its offset in words, and its type."""
        index = self.tuple_type.fields.index(name)
        kind = self.tuple_type[index]
        offset = sum(map(_words, self.tuple_type.types[:index]))
        return offset, _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, _WORD.as_pointer())


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:  # type: ignore[override]
        return reference.field(name)[1] if name in reference.tuple_type.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    offset, kind = reference.field(name)

    def word(index: int, as_type: Any = _WORD) -> Any:
        place = builder.gep(pointer, [_WORD(offset + index)], inbounds=True)
        value = builder.load(builder.bitcast(place, as_type.as_pointer()))
        # The table never changes, so LLVM may keep a word in a register across stores to the arrays.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, _Reference):
        return builder.gep(pointer, [_WORD(offset)], inbounds=True)
    if kind == types.float64:
        return word(0, ir.DoubleType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, word(0), types.int64, kind)
    shape = [word(1 + axis) for axis in range(kind.ndim)]
    return array_at(context, builder, kind, word(0, context.get_data_type(kind.dtype).as_pointer()), shape)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    """A contiguous array with no owner. numba's own helpers would emit several times the code for it."""
    model, counts = context.data_model_manager[kind], [_WORD(1)]
    for length in reversed(shape):
        counts.insert(0, builder.mul(counts[0], length))
    size = _WORD(as_dtype(kind.dtype).itemsize)
    fields = {
        "data": data,
        "nitems": counts[0],
        "itemsize": size,
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, [builder.mul(size, count) for count in counts[1:]]),
    }
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = model.set(builder, array, value, name)
    return array


def reader(layout: Callable[[], Any]) -> Any:
    """`read(address)` for kernels, which gives the tree behind a handle. `layout()` is its numba type."""

    @intrinsic
    def read(_: Any, address: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], _WORD.as_pointer())

        return _Reference(layout())(types.int64), generate

    return read
