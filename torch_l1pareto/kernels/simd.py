"""Explicit 64-byte vectors for Numba kernels. LLVM splits them into whatever registers the processor has.

Loops that read and write many rows of one array defeat the automatic vectoriser, and passing arrays between kernels
costs atomic reference counts. So inner loops work on pointers into contiguous real arrays, in which complex numbers
are adjacent pairs. Nothing checks bounds, and a pointer does not keep its array alive: take it from an argument of
the kernel.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from torch_l1pareto.kernels.threads import helper

VECTOR = 64  # bytes
_INT32 = ir.IntType(32)


Pointer = Any  # for annotations in kernels


class _Pointer(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"Pointer({dtype})"


register_model(_Pointer)(models.PointerModel)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 8 * VECTOR // dtype.bitwidth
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


def _swapped(builder: Any, v: Any) -> Any:
    return _shuffle(builder, v, v, (lane ^ 1 for lane in range(v.type.count)))


def _reals_negated(builder: Any, v: Any) -> Any:
    return builder.fmul(v, v.type([-1.0, 1.0] * (v.type.count // 2)))


def _masked(builder: Any, name: str, count: Any, vector: Any, returns: Any, operands: Callable[[Any], Any]) -> Any:
    """Call LLVM's masked load or store on the first `count` lanes."""
    lanes = ir.Constant(ir.VectorType(_INT32, vector.count), list(range(vector.count)))
    values = operands(builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, _INT32), vector.count)))
    kind = ir.FunctionType(returns, [value.type for value in values])
    name = f"llvm.masked.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _load(builder: Any, vector: Any, p: Any, count: Any) -> Any:
    p, result = builder.bitcast(p, vector.as_pointer()), cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", count, count.type(vector.count)), likely=True) as (whole, part):
        with whole:
            builder.store(builder.load(p, align=1), result)
        with part:
            value = _masked(builder, "load", count, vector, vector, lambda mask: [p, _INT32(1), mask, vector(None)])
            builder.store(value, result)
    return builder.load(result)


def _store_part(builder: Any, p: Any, count: Any, v: Any) -> None:
    """Store the first lanes. A masked store is slow on AMD processors, so the common counts go without."""
    done, other = builder.append_basic_block(), builder.append_basic_block()
    switch = builder.switch(count, other)
    for size in (v.type.count // 2, v.type.count // 4, v.type.count // 8):
        block = builder.append_basic_block()
        switch.add_case(count.type(size), block)
        builder.position_at_end(block)
        head = _shuffle(builder, v, v, range(size))
        builder.store(head, builder.bitcast(p, head.type.as_pointer()), align=1)
        builder.branch(done)
    builder.position_at_end(other)
    with builder.if_then(builder.icmp_signed(">", count, count.type(0))):
        _masked(builder, "store", count, v.type, ir.VoidType(), lambda mask: [v, p, _INT32(1), mask])
    builder.branch(done)
    builder.position_at_end(done)


def _vector_at(p: Any) -> Any:
    return ir.VectorType(p.type.pointee, 16 if isinstance(p.type.pointee, ir.FloatType) else 8)


def _holds_complex(data: Any) -> bool:
    return isinstance(data.type.pointee, ir.BaseStructType)


def _real(number: Any) -> Any:
    return getattr(number, "underlying_float", number)


@_primitive(lambda array: _Pointer(_real(array.dtype)), types.Array)
def pointer(builder: Any, kind: Any, data: Any) -> Any:
    """pointer(array): its first real number's address p, which allows p + n and p[n]."""
    return builder.bitcast(data, kind)


@helper
def aligned(room: Any) -> Pointer:
    """The first entry of a real array that starts a cache line."""
    return pointer(room) + (-np.int64(room.ctypes.data) & (VECTOR - 1)) // room.itemsize


@_primitive(lambda array: types.intp, types.Array)
def width_of(builder: Any, integer: Any, data: Any) -> Any:
    """width_of(array): 1 if it is real and 2 if it is complex, as a constant."""
    return integer(2 if _holds_complex(data) else 1)


@_primitive(lambda p: types.intp, _Pointer)
def lanes(builder: Any, integer: Any, p: Any) -> Any:
    """lanes(p): how many of its elements a vector holds."""
    return integer(_vector_at(p).count)


@_primitive(lambda p: _Vector(p.dtype), _Pointer)
def zero(builder: Any, vector: Any, p: Any) -> Any:
    """zero(p): a vector of zeros of its precision."""
    return vector(None)


@_primitive(lambda p: _Vector(p.dtype), _Pointer)
def repeat(builder: Any, vector: Any, p: Any) -> Any:
    """repeat(p): p[0] in every lane."""
    return _splat(builder, builder.load(p), vector.count)


@_primitive(lambda z: _Vector(_real(z)), types.Number)
def broadcast(builder: Any, vector: Any, z: Any) -> Any:
    """broadcast(z): a vector full of this real or complex number."""
    if z.type == vector.element:
        return _splat(builder, z, vector.count)
    real, imaginary = (_splat(builder, builder.extract_value(z, part), vector.count) for part in (0, 1))
    return _shuffle(builder, real, imaginary, _zipped(vector.count, 1)[: vector.count])


@_primitive(lambda p, number: _Vector(p.dtype), _Pointer, types.float64)
def rounded(builder: Any, vector: Any, p: Any, number: Any) -> Any:
    """rounded(p, number): a double in every lane of a vector of the pointer's precision."""
    return _splat(builder, builder.fptrunc(number, vector.element), vector.count)


@_primitive(lambda p, count: _Vector(p.dtype), _Pointer, types.Integer)
def load(builder: Any, vector: Any, p: Any, count: Any) -> Any:
    """load(p, count): at most `count` elements, then zeros."""
    return _load(builder, vector, p, count)


@_primitive(lambda like, p, count: like, _Vector, _Pointer, types.Integer)
def load_like(builder: Any, vector: Any, like: Any, p: Any, count: Any) -> Any:
    """load_like(v, p, count): as `load`, but widened to the precision of v. 16-bit integers are bfloat16."""
    found = _load(builder, ir.VectorType(p.type.pointee, vector.count), p, count)
    if isinstance(p.type.pointee, ir.IntType):
        words = ir.VectorType(_INT32, vector.count)
        bits = builder.shl(builder.zext(found, words), words([16] * vector.count))
        found = builder.bitcast(bits, ir.VectorType(ir.FloatType(), vector.count))
    return found if found.type == vector else builder.fpext(found, vector)


@_primitive(lambda p, count, v: types.none, _Pointer, types.Integer, _Vector)
def store(builder: Any, _: Any, p: Any, count: Any, v: Any) -> None:
    """store(p, count, v): the first `count` lanes at most."""
    p = builder.bitcast(p, v.type.as_pointer())
    with builder.if_else(builder.icmp_signed(">=", count, count.type(v.type.count)), likely=True) as (whole, part):
        with whole:
            builder.store(v, p, align=1)
        with part:
            _store_part(builder, p, count, v)


@_primitive(lambda p, v: types.none, _Pointer, _Vector)
def stream(builder: Any, _: Any, p: Any, v: Any) -> None:
    """stream(p, v): store all lanes, past the cache. p must start a cache line."""
    stored = builder.store(v, builder.bitcast(p, v.type.as_pointer()), align=VECTOR)
    stored.set_metadata("nontemporal", builder.module.add_metadata([_INT32(1)]))


@_primitive(lambda: types.none)
def end_streams(builder: Any, _: Any) -> None:
    """end_streams(): let other threads see what `stream` has stored."""
    builder.fence("seq_cst")


@_primitive(lambda source, target: types.none, _Pointer, _Pointer)
def copy_pair(builder: Any, _: Any, source: Any, target: Any) -> None:
    """copy_pair(source, target): one complex number, in one move."""
    pair = ir.VectorType(source.type.pointee, 2).as_pointer()
    builder.store(builder.load(builder.bitcast(source, pair), align=1), builder.bitcast(target, pair), align=1)


def _prefetch(builder: Any, p: Any, i: Any, write: bool) -> None:
    address = builder.bitcast(builder.gep(p, [builder.zext(i, ir.IntType(64))]), cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, _INT32(int(write)), _INT32(3), _INT32(1)])


@_primitive(lambda p, i: types.none, types.Any, types.Integer)
def will_read(builder: Any, _: Any, p: Any, i: Any) -> None:
    """will_read(p, i): start to load the cache line of entry i of an array or a pointer. It need not exist."""
    _prefetch(builder, p, i, write=False)


@_primitive(lambda p, i: types.none, types.Any, types.Integer)
def will_write(builder: Any, _: Any, p: Any, i: Any) -> None:
    """will_write(p, i): as `will_read`, for an entry that will be stored."""
    _prefetch(builder, p, i, write=True)


@_primitive(lambda v, array: array.dtype, _Vector, types.Array)
def total(builder: Any, number: Any, v: Any, array: Any) -> Any:
    """total(v, array): the sum of the numbers in v, which are real or complex as those of the array are."""
    width = 1 if number == v.type.element else 2
    while (half := v.type.count // 2) >= width:
        v = builder.fadd(_shuffle(builder, v, v, range(half)), _shuffle(builder, v, v, range(half, 2 * half)))
    sums = [builder.extract_element(v, _INT32(part)) for part in range(width)]
    return sums[0] if width == 1 else cgutils.make_anonymous_struct(builder, sums, number)


@_primitive(lambda v: v, _Vector)
def square_root(builder: Any, vector: Any, v: Any) -> Any:
    """square_root(v): that of each lane."""
    name = f"llvm.sqrt.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), [v])


@_primitive(lambda a, b, then, otherwise: then, _Vector, _Vector, _Vector, _Vector)
def where_less(builder: Any, _: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """where_less(a, b, then, otherwise): lane by lane. NaN is not less."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_primitive(lambda v: types.intp, _Vector)
def any_nonzero(builder: Any, integer: Any, v: Any) -> Any:
    """any_nonzero(v): 1 if a lane is not zero, and else 0."""
    bits = builder.bitcast(builder.fcmp_unordered("!=", v, v.type(None)), ir.IntType(v.type.count))
    return builder.zext(builder.icmp_unsigned("!=", bits, bits.type(0)), integer)


@_primitive(lambda v, array: v, _Vector, types.Array)
def squared_moduli(builder: Any, _: Any, v: Any, array: Any) -> Any:
    """squared_moduli(v, array): |z|² in each lane of z, for numbers that are real or complex as the array's are."""
    squares = builder.fmul(v, v)
    return builder.fadd(squares, _swapped(builder, squares)) if _holds_complex(array) else squares


@_primitive(lambda v: v, _Vector)
def times_i(builder: Any, vector: Any, v: Any) -> Any:
    """times_i(v): each complex number times i."""
    return _reals_negated(builder, _swapped(builder, v))


@_primitive(lambda p: types.UniTuple(_Vector(p.dtype), 2), _Pointer)
def factor(builder: Any, pair: Any, p: Any) -> Any:
    """factor(p): the complex number there, laid out for `times_factor`."""
    vector = pair.element
    real, imaginary = (_splat(builder, builder.load(builder.gep(p, [_INT32(i)])), vector.count) for i in (0, 1))
    return cgutils.pack_array(builder, [real, _reals_negated(builder, imaginary)])


@_primitive(lambda v, w: v, _Vector, types.UniTuple)
def times_factor(builder: Any, vector: Any, v: Any, w: Any) -> Any:
    """times_factor(v, w): each complex number times a `factor`."""
    pairs = zip((v, _swapped(builder, v)), cgutils.unpack_tuple(builder, w), strict=True)
    return builder.fadd(*(builder.fmul(*pair, flags=["contract"]) for pair in pairs), flags=["contract"])


@_primitive(lambda v: types.UniTuple(v, 2), _Vector)
def parts(builder: Any, _: Any, v: Any) -> Any:
    """parts(v): each complex number's real part in both of its lanes, and likewise its imaginary part."""
    indices = range(v.type.count)
    return cgutils.pack_array(builder, [_shuffle(builder, v, v, (i & ~1 | part for i in indices)) for part in (0, 1)])


@_primitive(lambda start, a, b, array: start, _Vector, _Vector, _Vector, types.Array)
def add_product(builder: Any, vector: Any, start: Any, a: Any, b: Any, array: Any) -> Any:
    """add_product(start, a, b, array): start + ab, in the real or complex arithmetic of the array.

    Of the two factors, b should be the one that a loop reuses.
    """
    factors = [(a, b)]
    if _holds_complex(array):
        factors = list(
            zip(cgutils.unpack_tuple(builder, parts(builder, None, a)), (b, times_i(builder, vector, b)), strict=True)
        )
    for pair in factors:
        start = builder.fadd(start, builder.fmul(*pair, flags=["contract"]), flags=["contract"])
    return start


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


@helper
def factors_at(factors: Any, at: int, count: int, array: Any) -> Any:
    """For `count` reals of an array, from its real `at`: the factor of each one's entry. None is a row of ones."""
    ones, width = rounded(pointer(array), 1.0), width_of(array)
    if factors is None:
        return ones
    found = load_like(ones, pointer(factors) + at // width, min(count, lanes(pointer(array))) // width)
    return found if width == 1 else interleave(found, found, 1)[0]


def _rows(builder: Any, p: Any, where: Any, count: int) -> list[Any]:
    if not isinstance(where.type, ir.PointerType):
        return [builder.gep(p, [builder.mul(where, where.type(i))]) for i in range(count)]
    numbers = [builder.load(builder.gep(where, [_INT32(i)])) for i in range(count)]
    return [builder.gep(p, [builder.mul(number, number.type(_vector_at(p).count))]) for number in numbers]


@_primitive(lambda source, rows, target, columns: types.none, _Pointer, types.Any, _Pointer, types.Any)
def transpose(builder: Any, _: Any, source: Any, rows: Any, target: Any, columns: Any) -> None:
    """transpose(source, rows, target, columns): a square of complex numbers whose rows are vectors; it may be in place.

    `rows` and `columns` are each a pitch in elements, or a pointer to the numbers of the vectors.
    """
    vector = _vector_at(source)
    side = vector.count // 2
    sources, targets = _rows(builder, source, rows, side), _rows(builder, target, columns, side)

    def at(row: Any, column: int, count: int) -> Any:
        kind = ir.VectorType(vector.element, count)
        return builder.bitcast(builder.gep(row, [_INT32(2 * column)]), kind.as_pointer())

    def pair(i: int, j: int) -> Any:
        """Two entries of row i; in single precision also of row i + 2, as a load spares a shuffle across 16 bytes."""
        halves = [builder.load(at(row, j, 4), align=1) for row in sources[i : i + side // 2 : 2]]
        return halves[0] if len(halves) == 1 else _shuffle(builder, halves[0], halves[1], range(8))

    def quadrant(i: int, j: int) -> Iterable[tuple[Any, Any]]:
        order = [lane + part for start in range(0, side, 4) for lane in (start, start + side) for part in (0, 1)]
        for k in range(j, j + side // 2, 2):
            a, b = pair(i, k), pair(i + 1, k)
            for n in (0, 1):
                yield _shuffle(builder, a, b, (lane + 2 * n for lane in order)), at(targets[k + n], i, side)

    middle = side // 2
    for corners in [(0, 0)], [(0, middle), (middle, 0)], [(middle, middle)]:
        for value, address in [move for corner in corners for move in quadrant(*corner)]:
            builder.store(value, address, align=1)


def _define_arithmetic(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: a if isinstance(a, _Vector) and a == b else None)
    lower_builtin(function, _Vector, _Vector)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.iadd, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")

type_callable(operator.add)(
    lambda context: lambda p, n: p if isinstance(p, _Pointer) and isinstance(n, types.Integer) else None
)
lower_builtin(operator.add, _Pointer, types.Integer)(
    lambda context, builder, signature, values: builder.gep(values[0], values[1:], inbounds=True)
)
