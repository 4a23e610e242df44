"""Hands a whole tree of state to a kernel as one array of bytes.

numba would otherwise inspect every array in the tree on every call, which costs more than the call's work.
The bytes point into the tree and count no references: whoever keeps a handle must keep its tree too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import typeof, types
from numpy.typing import NDArray

from echocanceller.engine.compiled.kernel import zeros
from echocanceller.engine.compiled.lanes import intrinsic

Handle = NDArray[np.uint8]
_HANDLE_BYTES = 32768


def new_handle() -> Handle:
    return zeros(_HANDLE_BYTES, dtype=np.uint8)


def _address(context: Any, builder: Any, handle_type: Any, handle: Any, tree_type: Any) -> Any:
    layout = context.get_value_type(tree_type)
    if context.get_abi_sizeof(layout) > _HANDLE_BYTES:
        raise TypeError(f"the state has outgrown a handle's {_HANDLE_BYTES} bytes")
    return builder.bitcast(
        context.make_array(handle_type)(context, builder, handle).data, layout.as_pointer()
    )


def accessors(example: Callable[[], Any]) -> tuple[Any, Any]:
    """`write(handle, tree)` and `read(handle)` for kernels, for trees of exactly the example's type."""

    @intrinsic
    def write(_: Any, handle: Any, tree: Any) -> Any:
        if tree != typeof(example()):
            raise TypeError("a field of the state has a type that depends on the settings")

        def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            builder.store(args[1], _address(context, builder, handle, args[0], tree))
            return context.get_dummy_value()

        return types.none(handle, tree), generate

    @intrinsic
    def read(_: Any, handle: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, handle, args[0], signature.return_type))

        return typeof(example())(handle), generate

    return write, read
