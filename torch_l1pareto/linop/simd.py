"""Explicit 64-byte vectors for Numba kernels. LLVM splits them into whatever registers the processor has.

Loops that read and write many rows of one array defeat the automatic vectoriser, and compile slowly under it. Arrays
here are contiguous and real, offsets count elements from the start of the data, and nothing checks bounds. Complex
numbers are adjacent pairs. Numba's cache does not watch this file: after changing it, delete the `.nbi` files.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

_INT32 = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 512 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _primitive(result: Callable[..., Any], *arguments: Any) -> Callable[[Any], Any]:
    """Make `emit(builder, returned LLVM type, *values)` callable in kernels; `result` maps the arguments' types."""

    def register(emit: Any) -> Any:
        def typer(context: Any) -> Any:
            return result

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            returned = emit(builder, context.get_value_type(signature.return_type), *values)
            return context.get_dummy_value() if returned is None else returned

        type_callable(emit)(typer)
        lower_builtin(emit, *arguments)(lower)
        return emit

    return register


def _shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    indices = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(indices)), indices))


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, count), None), scalar, _INT32(0))
    return _shuffle(builder, first, first, [0] * count)


def _address(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _masked(builder: Any, name: str, count: Any, vector: Any, returns: Any, operands: Callable[[Any], Any]) -> Any:
    """Call LLVM's masked load or store on the first `count` lanes."""
    lanes = ir.Constant(ir.VectorType(_INT32, vector.count), list(range(vector.count)))
    values = operands(builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, _INT32), vector.count)))
    kind = ir.FunctionType(returns, [value.type for value in values])
    name = f"llvm.masked.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load(builder: Any, vector: Any, data: Any, offset: Any, count: Any) -> Any:
    address, result = _address(builder, data, offset, vector), cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(vector.count)), likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(address, align=1, typ=vector), result)
        with part:
            operands = lambda mask: [address, _INT32(1), mask, vector(None)]  # noqa: E731
            builder.store(_masked(builder, "load", count, vector, vector, operands), result)
    return builder.load(result)


@_primitive(lambda array: types.intp, types.Array)
def lanes(builder: Any, integer: Any, data: Any) -> Any:
    """lanes(array): how many of its elements a vector holds."""
    return integer(16 if isinstance(data.type.pointee, ir.FloatType) else 8)


@_primitive(lambda array: _Vector(array.dtype), types.Array)
def zero(builder: Any, vector: Any, data: Any) -> Any:
    """zero(array): a vector of zeros of its precision."""
    return vector(None)


@_primitive(lambda array, offset: _Vector(array.dtype), types.Array, types.Integer)
def repeat(builder: Any, vector: Any, data: Any, offset: Any) -> Any:
    """repeat(array, offset): that element in every lane."""
    return _splat(builder, builder.load(builder.gep(data, [offset])), vector.count)


@_primitive(lambda array, offset, count: _Vector(array.dtype), types.Array, types.Integer, types.Integer)
def load(builder: Any, vector: Any, data: Any, offset: Any, count: Any) -> Any:
    """load(array, offset, count): at most `count` elements, then zeros."""
    return _load(builder, vector, data, offset, count)


@_primitive(lambda like, array, offset, count: _Vector(like.dtype), types.Array, types.Array, *[types.Integer] * 2)
def load_like(builder: Any, vector: Any, like: Any, data: Any, offset: Any, count: Any) -> Any:
    """load_like(like, array, offset, count): as `load`, but a 16-bit integer array holds bfloat16 to be widened."""
    if not isinstance(data.type.pointee, ir.IntType):
        return _load(builder, vector, data, offset, count)
    words = ir.VectorType(_INT32, vector.count)
    halves = _load(builder, ir.VectorType(ir.IntType(16), vector.count), data, offset, count)
    bits = builder.shl(builder.zext(halves, words), words([16] * vector.count))
    singles = builder.bitcast(bits, ir.VectorType(ir.FloatType(), vector.count))
    return singles if singles.type == vector else builder.fpext(singles, vector)


@_primitive(lambda array, offset, count, v: types.none, types.Array, types.Integer, types.Integer, _Vector)
def store(builder: Any, _: Any, data: Any, offset: Any, count: Any, v: Any) -> None:
    """store(array, offset, count, v): the first `count` lanes at most."""
    address = _address(builder, data, offset, v.type)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(v.type.count)), likely=True) as (whole, part):
        with whole:
            builder.store(v, address, align=1)
        with part:
            _masked(builder, "store", count, v.type, ir.VoidType(), lambda mask: [v, address, _INT32(1), mask])


@_primitive(lambda v: v.dtype, _Vector)
def total(builder: Any, _: Any, v: Any) -> Any:
    """total(v): the sum of the lanes."""
    while (half := v.type.count // 2) >= 1:
        v = builder.fadd(_shuffle(builder, v, v, range(half)), _shuffle(builder, v, v, range(half, 2 * half)))
    return builder.extract_element(v, _INT32(0))


@_primitive(lambda v: v, _Vector)
def times_i(builder: Any, vector: Any, v: Any) -> Any:
    """times_i(v): each complex number times i."""
    swapped = _shuffle(builder, v, v, (lane ^ 1 for lane in range(vector.count)))
    return builder.fmul(swapped, vector([-1.0, 1.0] * (vector.count // 2)))


@_primitive(lambda v: types.UniTuple(v, 2), _Vector)
def parts(builder: Any, _: Any, v: Any) -> Any:
    """parts(v): each complex number's real part in both of its lanes, and likewise its imaginary part."""
    indices = range(v.type.count)
    return cgutils.pack_array(builder, [_shuffle(builder, v, v, (i & ~1 | part for i in indices)) for part in (0, 1)])


def _zipped(count: int, width: int) -> list[int]:
    """The lanes of two vectors, taking `width` from each in turn."""
    return [start + side + i for start in range(0, count, width) for side in (0, count) for i in range(width)]


def _rearranged(builder: Any, a: Any, b: Any, order: list[int]) -> list[Any]:
    return [_shuffle(builder, a, b, order[: a.type.count]), _shuffle(builder, a, b, order[a.type.count :])]


def _by_width(builder: Any, a: Any, b: Any, width: Any, order: Callable[[list[int]], list[int]]) -> Any:
    real, pairs = (_rearranged(builder, a, b, order(_zipped(a.type.count, w))) for w in (1, 2))
    is_real = builder.icmp_signed("==", width, width.type(1))
    return builder.select(is_real, cgutils.pack_array(builder, real), cgutils.pack_array(builder, pairs))


@_primitive(lambda a, b, width: types.UniTuple(a, 2), _Vector, _Vector, types.Integer)
def interleave(builder: Any, _: Any, a: Any, b: Any, width: Any) -> Any:
    """interleave(a, b, width): two vectors of real (`width` 1) or complex (2) numbers from a and b in turn."""
    return _by_width(builder, a, b, width, list)


@_primitive(lambda a, b, width: types.UniTuple(a, 2), _Vector, _Vector, types.Integer)
def deinterleave(builder: Any, _: Any, a: Any, b: Any, width: Any) -> Any:
    """deinterleave(a, b, width): the inverse of `interleave`."""
    return _by_width(builder, a, b, width, lambda order: [order.index(lane) for lane in range(len(order))])


@_primitive(lambda array, offset: types.none, types.Array, types.Integer)
def transpose(builder: Any, _: Any, data: Any, offset: Any) -> None:
    """transpose(array, offset): in place, the square of complex numbers whose rows are consecutive vectors."""
    vector = ir.VectorType(data.type.pointee, 16 if isinstance(data.type.pointee, ir.FloatType) else 8)
    side, order = vector.count // 2, _zipped(vector.count, 2)
    addresses = [_address(builder, data, builder.add(offset, offset.type(2 * side * i)), vector) for i in range(side)]
    rows = [builder.load(address, align=1, typ=vector) for address in addresses]
    for _ in range(side.bit_length() - 1):
        rows = [row for i in range(side // 2) for row in _rearranged(builder, rows[i], rows[i + side // 2], order)]
    for row, address in zip(rows, addresses, strict=True):
        builder.store(row, address, align=1)


def _define_arithmetic(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: a if isinstance(a, _Vector) and a == b else None)
    lower_builtin(function, _Vector, _Vector)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.iadd, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
