"""Sixteen float32 or complex64 numbers as one value in a kernel, with + - * / and a few functions.

LLVM will not vectorise a loop over bands that holds a loop over taps. These values are LLVM vectors from the
start, which it maps to whatever the processor has (AVX-512, AVX2, SSE, NEON). Plain numbers broadcast.

    for first in range(0, bins, LANES):
        store(out, first, power(load(spectrum, first)) * 0.5)

An index names the first of the sixteen elements. Pad arrays with `padded`: bounds are checked only under
numba's own switch, NUMBA_BOUNDSCHECK=1.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

LANES = 16
Lanes = Any
# numba's own annotation counts the typing context as an argument.
intrinsic: Any = extending.intrinsic

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_INDEX = ir.IntType(32)
_BITS = ir.VectorType(_INDEX, LANES)
_FAST = ("reassoc", "contract", "nsz")
# A real value is [vector] and a complex one [real vector, imaginary vector].
_Parts = list[Any]


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class _LanesType(types.Type):
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__("complex_lanes" if is_complex else "real_lanes")


_REAL, _COMPLEX = _LanesType(False), _LanesType(True)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: _LanesType) -> None:
        super().__init__(manager, lanes_type, _PAIR if lanes_type.is_complex else _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(order))(order))


def _unpack(context: Any, builder: Any, kind: Any, value: Any) -> _Parts:
    if kind == _COMPLEX:
        return [builder.extract_value(value, i) for i in range(2)]
    if kind == _REAL:
        return [value]
    number = context.cast(builder, value, kind, types.float32)
    vector = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return [_shuffle(builder, vector, vector, [0] * LANES)]


def _pack(builder: Any, parts: _Parts) -> Any:
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]


def _generator(formula: Callable[..., _Parts]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = [_unpack(context, builder, *pair) for pair in zip(signature.args, args, strict=True)]
        return _pack(builder, formula(builder, *operands))

    return generate


def _termwise(instruction: str) -> Callable[..., _Parts]:
    def formula(builder: Any, a: _Parts, b: _Parts) -> _Parts:
        count = max(len(a), len(b))
        a, b = ([*parts, _VECTOR(None)][:count] for parts in (a, b))
        return [getattr(builder, instruction)(x, y, flags=_FAST) for x, y in zip(a, b, strict=True)]

    return formula


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    terms = [builder.fmul(x, y, flags=_FAST) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return [builder.fsub(terms[0], terms[3], flags=_FAST), builder.fadd(terms[1], terms[2], flags=_FAST)]


def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    (real_divisor,) = b
    return [builder.fdiv(x, real_divisor) for x in a]


def _define_operators(operators: list[Any], formula: Callable[..., _Parts]) -> None:
    class Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            if any(isinstance(arg, _LanesType) for arg in args):
                return (_COMPLEX if _COMPLEX in args else _REAL)(*args)
            return None

    for function in operators:
        infer_global(function)(Typing)
        lower_builtin(function, _LanesType, types.Any)(_generator(formula))
        for number in (types.Number, types.Boolean):
            lower_builtin(function, number, _LanesType)(_generator(formula))


_define_operators([operator.add, operator.iadd], _termwise("fadd"))
_define_operators([operator.sub, operator.isub], _termwise("fsub"))
_define_operators([operator.mul, operator.imul], _multiply)
_define_operators([operator.truediv], _divide)


def _unary(result: Any, formula: Callable[..., _Parts]) -> Any:
    return intrinsic(lambda _, a: (result(a), _generator(formula)))


def _binary(result: Any, formula: Callable[..., _Parts]) -> Any:
    return intrinsic(lambda _, a, b: (result(a, b), _generator(formula)))


def _choose(comparison: str) -> Callable[..., _Parts]:
    return lambda builder, a, b: [builder.select(builder.fcmp_ordered(comparison, a[0], b[0]), a[0], b[0])]


def _call(name: str) -> Callable[..., _Parts]:
    signature, symbol = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f32"
    return lambda builder, a: [
        builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), a)
    ]


def _fold(formula: Callable[..., _Parts]) -> Callable[..., _Parts]:
    """Combine the sixteen lanes into one number."""

    def folded(builder: Any, a: _Parts) -> _Parts:
        for width in (8, 4, 2, 1):
            halves = ([_shuffle(builder, a[0], a[0], list(range(i, i + width)))] for i in (0, width))
            a = formula(builder, *halves)
        return [builder.extract_element(a[0], _INDEX(0))]

    return folded


def _power(builder: Any, a: _Parts) -> _Parts:
    return [builder.fadd(*(builder.fmul(x, x, flags=_FAST) for x in a), flags=_FAST)]


def _low_half(builder: Any, a: _Parts) -> _Parts:
    return [builder.bitcast(builder.shl(builder.bitcast(a[0], _BITS), _BITS([16] * LANES)), _VECTOR)]


def _is_positive(builder: Any, a: _Parts) -> _Parts:
    return [builder.uitofp(builder.fcmp_ordered(">", a[0], _VECTOR(None)), _VECTOR)]


def _reverse(builder: Any, a: _Parts) -> _Parts:
    return [_shuffle(builder, part, part, list(reversed(range(LANES)))) for part in a]


splat = _unary(_REAL, lambda _, a: a)
real = _unary(_REAL, lambda _, a: a[:1])
imag = _unary(_REAL, lambda _, a: a[1:])
conj = _unary(_COMPLEX, lambda builder, a: [a[0], builder.fneg(a[1], flags=_FAST)])
power = _unary(_REAL, _power)  # |z|²
sqrt = _unary(_REAL, _call("sqrt"))
floor = _unary(_REAL, _call("floor"))
# A float's bit pattern as a number, and back.
to_bits = _unary(_REAL, lambda builder, a: [builder.sitofp(builder.bitcast(a[0], _BITS), _VECTOR)])
from_bits = _unary(_REAL, lambda builder, a: [builder.bitcast(builder.fptosi(a[0], _BITS), _VECTOR)])
low_half = _unary(_REAL, _low_half)  # The lower 16 bits, read as a bfloat16.
is_positive = _unary(_REAL, _is_positive)  # 1 or 0
reverse = intrinsic(lambda _, a: (a(a), _generator(_reverse)))
total = _unary(types.float32, _fold(lambda builder, a, b: [builder.fadd(a[0], b[0])]))
greatest = _unary(types.float32, _fold(_choose(">")))
complex_of = _binary(_COMPLEX, lambda _, a, b: a + b)
maximum = _binary(_REAL, _choose(">"))
minimum = _binary(_REAL, _choose("<"))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any, count: int = LANES) -> Any:
    """Of `count` elements in one row. With none, the index is never checked."""
    array_type, index_type = signature.args[:2]
    pairs = [(args[1], index_type)]
    if hasattr(index_type, "types"):
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type.types, strict=True))
    if len(pairs) != array_type.ndim or array_type.layout != "C":
        raise TypeError(f"{index_type} does not name contiguous elements of {array_type}")
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    model = context.data_model_manager[array_type]
    shape = cgutils.unpack_tuple(builder, model.get(builder, args[0], "shape"))
    if count and context.enable_boundscheck:
        last = builder.add(indices[-1], indices[-1].type(count - 1))
        for index, length in zip([*indices, last], [*shape, shape[-1]], strict=True):
            cgutils.do_boundscheck(context, builder, index, length)
    offset = indices[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), index)
    element = builder.gep(model.get(builder, args[0], "data"), [offset])
    return builder.bitcast(element, vector.as_pointer())


_STORED = {types.float32: _VECTOR, types.complex64: ir.VectorType(ir.FloatType(), 2 * LANES)}


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen elements of a float32 or complex64 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = builder.load(_address(context, builder, signature, args, _STORED[array.dtype]), align=4)
        if array.dtype == types.complex64:
            parts = [_shuffle(builder, vector, vector, list(range(i, 2 * LANES, 2))) for i in range(2)]
            return _pack(builder, parts)
        return vector

    return (_COMPLEX if array.dtype == types.complex64 else _REAL)(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, *imaginary = _unpack(context, builder, value, args[2])
        if imaginary:
            interleaved = [i // 2 + i % 2 * LANES for i in range(2 * LANES)]
            vector = _shuffle(builder, vector, imaginary[0], interleaved)
        builder.store(vector, _address(context, builder, signature, args, _STORED[array.dtype]), align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def load_planar(_: Any, array: Any, index: Any) -> Any:
    """A complex value kept as 32 floats, the real parts first, which spares the hot loops a shuffle."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, _VECTOR, 2 * LANES)
        return _pack(builder, [builder.load(builder.gep(address, [_INDEX(i)]), align=4) for i in range(2)])

    return _COMPLEX(array, index), generate


@intrinsic
def store_planar(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, _VECTOR, 2 * LANES)
        for i, part in enumerate(_unpack(context, builder, value, args[2])):
            builder.store(part, builder.gep(address, [_INDEX(i)]), align=4)
        return context.get_dummy_value()

    return types.none(array, index, _COMPLEX), generate


@intrinsic
def prefetch_planar(_: Any, array: Any, index: Any) -> Any:
    """Ask the cache for what `load_planar` would read, without waiting. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, _VECTOR, count=0)
        hints = [_INDEX(0), _INDEX(2), _INDEX(1)]  # For reading, into the second level, as data.
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for i in range(2):
            builder.call(
                function, [builder.bitcast(builder.gep(address, [_INDEX(i)]), cgutils.voidptr_t), *hints]
            )
        return context.get_dummy_value()

    return types.none(array, index), generate
