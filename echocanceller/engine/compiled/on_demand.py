"""Kernels that are compiled only when a config needs them, and called through their address."""

from collections.abc import Callable
from typing import Any

from numba import types

from echocanceller.engine.compiled.lanes import intrinsic


def address_of(function: Callable[..., int]) -> int:
    """Compile or load an entry point that takes integers and returns one. It stays loaded."""
    dispatcher: Any = function
    arguments = (types.int64,) * dispatcher.py_func.__code__.co_argcount
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    if types.unliteral(compiled.signature.return_type) != types.int64:
        raise TypeError(f"{function.__name__} returns {compiled.signature.return_type}, and not an integer")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call what `address_of` returned, with a tuple of integers."""
    kinds = (types.int64,) * len(arguments)

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        function_type = context.call_conv.get_function_type(types.int64, kinds)
        function = builder.inttoptr(args[0], function_type.as_pointer())
        values = [builder.extract_value(args[1], i) for i in range(len(kinds))]
        status, result = context.call_conv.call_function(builder, function, types.int64, kinds, values)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return types.int64(types.int64, types.UniTuple(types.int64, len(kinds))), generate
