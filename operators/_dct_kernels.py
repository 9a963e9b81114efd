"""The orthonormal DCT along one axis, with its reordering and twiddles fused into the loads and stores of an FFT.

Makhoul's method takes one FFT of the same length. The DCT is a real matrix, so one complex FFT serves two real lines.
Those share their round-off and any NaN, and so never belong to different items.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.simd import VECTOR, Pointer, lanes, load, pointer, repeat, store, times_i, transpose
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals
from torch_l1pareto.operators._butterflies import NO_VECTORS, load_line, store_line, transform_strip
from torch_l1pareto.operators._common import makhoul_order
from torch_l1pareto.operators._fft_recipes import LONGEST, recipe

Array = np.ndarray
Pair = tuple[int, int]


@helper
def _move(x: Pointer, y: Pointer, strides: Pair, counts: Pair, n: int, rows: Pointer) -> None:
    """y[k] = x[rows[k]] for n rows. The pairs say, for x and y, how far apart rows are and how many reals they have."""
    for k in range(n):
        store(y + k * strides[1], counts[1], load(x + rows[k] * strides[0], counts[0]))


@helper
def _twiddle(x: Pointer, y: Pointer, strides: Pair, counts: Pair, n: int, rows: Pointer, twiddles: Pointer) -> None:
    """As `_move`, but y[k] combines x[rows[k]] and x[rows[-k]], by the kth pair of complex `twiddles`."""
    for k in range(n):
        u, v = load(x + rows[k] * strides[0], counts[0]), load(x + rows[n - k if k else 0] * strides[0], counts[0])
        t = twiddles + 4 * k
        turned = times_i(u * repeat(t + 1) + v * repeat(t + 3))
        store(y + k * strides[1], counts[1], u * repeat(t) + v * repeat(t + 2) + turned)


@helper
def _line(line: int, lines: int, rows: int, n: int, width: int) -> tuple[int, int, int]:
    """Where a complex line starts, and its reals in that row and in the next. It is one complex row, or two real."""
    if line >= lines:
        return 0, 0, 0
    if width == 2:
        return 2 * n * line, 2 * n, 0
    item, pair = divmod(line, (rows + 1) >> 1)
    return (item * rows + 2 * pair) * n, n, n if 2 * pair + 1 < rows else 0


@helper
def _stand_up(x: Pointer, strip: Pointer, line: int, lines: int, rows: int, n: int, width: int) -> None:
    """Make the lines from `line` on the columns of a strip."""
    V = lanes(x)
    for i in range(V >> 1):
        start, first, second = _line(line + i, lines, rows, n, width)
        for k in range(0, n, V):
            u, v = load_line(x + start, x + (start + n), (first, second), k, width)
            store(strip + (k + i) * V, V, u)
            store(strip + (k + i + (V >> 1)) * V, V, v)
    for k in range(0, n, V >> 1):
        transpose(strip + k * V, V, strip + k * V, V)


@helper
def _lay_down(y: Pointer, strip: Pointer, line: int, lines: int, rows: int, n: int, width: int) -> None:
    """The inverse of `_stand_up`."""
    V = lanes(y)
    for k in range(0, n, V >> 1):
        transpose(strip + k * V, V, strip + k * V, V)
    for i in range(V >> 1):
        start, first, second = _line(line + i, lines, rows, n, width)
        for k in range(0, n, V):
            u, v = load(strip + (k + i) * V, V), load(strip + (k + i + (V >> 1)) * V, V)
            store_line(y + start, y + (start + n), (first, second), k, width, u, v)


@helper
def _part(part: int, x: Array, y: Array, rows: int, steps: Array, table: Array, adjoint: bool, work: Array) -> None:
    """A thread's share of the DCT along the middle axis of x. One or two reals on the last are a line's entry."""
    outer, n, inner = x.shape
    strip, order, twiddles = pointer(work[part]), pointer(steps), pointer(table)
    V = lanes(strip)
    lines, across = outer if inner > 1 else outer // rows * ((rows + 1) >> 1), -(-inner // V)
    jobs = outer * across if inner > 2 else -(-lines // (V >> 1))
    for job in range(jobs * part // len(work), jobs * (part + 1) // len(work)):
        if inner > 2:
            column = job % across * V
            start, stride, count = job // across * n * inner + column, inner, inner - column
            source, target = pointer(x) + start, pointer(y) + start
        else:
            source = target = strip + n * V  # the FFT's spare room too, as the lines have left it by then
            stride = count = V
            _stand_up(pointer(x), source, job * (V >> 1), lines, rows, n, inner)
        if adjoint:
            _twiddle(source, strip, (stride, V), (count, V), n, order, twiddles)
        else:
            _move(source, strip, (stride, V), (count, V), n, order)
        transform_strip(strip, n, order + 2 * n, twiddles + 4 * n, strip + n * V, (strip, NO_VECTORS))
        if adjoint:
            _move(strip, target, (V, stride), (V, count), n, order + n)
        else:
            _twiddle(strip, target, (V, stride), (V, count), n, order + n, twiddles)
        if inner <= 2:
            _lay_down(pointer(y), target, job * (V >> 1), lines, rows, n, inner)


@Threaded
def _run(team: int, x: Array, y: Array, rows: int, steps: Array, table: Array, adjoint: bool, work: Array) -> None:
    spread(team, len(work), _part, (x, y, rows, steps, table, adjoint, work))


@lru_cache(maxsize=64)
def _tables(n: int, real: Any, adjoint: bool) -> tuple[Array, Array]:
    """The rows to load, the rows to store and the `recipe`'s steps; and the pairs of twiddles and its roots."""
    k, order, (steps, roots, positions, _) = np.arange(n), makhoul_order(n), recipe(n)
    t = np.sqrt(np.where(k, 0.5, 0.25) / n) * np.exp(-0.5j * np.pi * k / n)
    rows = (k, positions[order.argsort()]) if adjoint else (order, positions)
    twiddles = np.stack([t, (t[-k] if adjoint else t).conj()], 1)
    table = np.concatenate([twiddles.ravel(), roots])
    return np.concatenate([*rows, steps]).astype(np.int64), table.view(np.float64).astype(real)


def suits(shape: Shape, dtype: np.dtype[Any], axis: int, ndim: int) -> bool:
    """Whether `cosines_along` takes this length, and finds enough lines in such an array to fill half a vector."""
    n, count = shape[axis], math.prod(shape[axis:][1:])  # of lines that lie side by side
    if count == 1 and (dtype.kind == "c" or math.prod(shape[-ndim:axis]) > 1):
        count = math.prod(shape) // n
    return 2 * count * dtype.itemsize >= VECTOR and n <= LONGEST


def cosines_along(x: Array, y: Array, axis: int, ndim: int, adjoint: bool) -> None:
    """The DCT along a negative `axis` of x, whose items have `ndim` axes, into y. That is contiguous, and may be x."""
    source, target, n = as_reals(x), as_reals(y), x.shape[axis]
    shape, rows = (math.prod(x.shape[:axis]), n, -1), math.prod(x.shape[-ndim:axis])
    threads, V = threads_for(source.size), VECTOR // source.itemsize
    work = pool.empty((threads, (n + max(n + V, recipe(n).spare)) * V), source.dtype)
    _run(threads, source.reshape(shape), target.reshape(shape), rows, *_tables(n, source.dtype, adjoint), adjoint, work)
