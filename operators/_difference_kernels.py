"""Finite differences and their adjoint on the CPU, all axes in one pass over memory.

Along an axis, an item is a run of periods, in each of which an entry's neighbour is one `step` ahead, except for the
last `step` entries. The kernels subtract as if there were no periods, and then put the ends right.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import Pointer, lanes, load, pointer, store
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals, leading_axes

Array = np.ndarray
Triple = tuple[int, int, int]

_BLOCK = 2048  # entries that stay in the cache from one axis to the next
_SHORT = 8  # ends shorter than this are not worth a vector


@helper
def _subtract(a: Pointer, of_a: int, b: Pointer, of_b: int, out: Pointer, count: int) -> None:
    """`count` entries of a - b, each of which is zero beyond its own count."""
    for j in range(0, count, lanes(out)):
        store(out + j, count - j, load(a + j, of_a - j) - load(b + j, of_b - j))


@helper
def _mend(source: Pointer, out: Pointer, lo: int, hi: int, ends: Triple, shift: int, terms: tuple[bool, bool]) -> None:
    """out[i - lo] = source[i + shift] - source[i], with only the `terms` that are set, at the ends from lo to hi.

    Those are given as an offset into each period, a length, and the period.
    """
    (offset, step, period), (plus, minus) = ends, terms
    first = offset + (lo - lo % period if lo else 0)
    if step < _SHORT:
        for start in range(first, first + step):
            for i in range(start + period * (start < lo), hi, period):
                out[i - lo] = (source[i + shift] if plus else 0) - (source[i] if minus else 0)
    else:
        for start in range(first, hi, period):
            i = max(start, lo)
            count = min(start + step, hi) - i
            _subtract(source + (i + shift), count * plus, source + i, count * minus, out + (i - lo), count)


@helper
def _forward(x: Pointer, y: Pointer, lo: int, hi: int, size: int, step: int, period: int, circular: bool) -> None:
    """y[i - lo] = the difference at i along one axis, for i from lo to hi."""
    count = min(hi, size - step) - lo
    _subtract(x + (lo + step), count, x + lo, count, y, count)
    _mend(x, y, lo, hi, (period - step, step, period), step - period, (circular, circular))


@helper
def _adjoint(y: Pointer, x: Pointer, lo: int, hi: int, step: int, period: int, circular: bool) -> None:
    """x[i - lo] = one axis's term of the adjoint at i, for i from lo to hi."""
    start, yes = max(lo, step), np.bool_(True)
    _subtract(y + (start - step), hi - start, y + start, hi - start, x + (start - lo), hi - start)
    _mend(y, x, lo, hi, (np.int64(0), step, period), period - step, (circular, yes))
    if not circular:  # the last difference is no part of the operator
        _mend(y, x, lo, hi, (period - step, step, period), -step, (period > step, circular))


@helper
def _part(part: int, x: Array, y: Array, work: Array, steps: Array, circular: bool, adjoint: bool) -> None:
    size, ndim, term = steps[0], len(steps) - 1, pointer(work[part])
    _, start, stop = span(part, len(work), len(x))
    item, lo = divmod(start, size)
    while item * size + lo < stop:
        image, hi = pointer(x) + item * size, min(lo + _BLOCK, size, stop - item * size)
        for axis in range(ndim):
            field, period, step = pointer(y) + (item * ndim + axis) * size, steps[axis], steps[axis + 1]
            if not adjoint:
                _forward(image, field + lo, lo, hi, size, step, period, circular)
                continue
            _adjoint(field, term if axis else image + lo, lo, hi, step, period, circular)
            for j in range(0, hi - lo if axis else 0, lanes(term)):
                left = hi - lo - j
                store(image + (lo + j), left, load(image + (lo + j), left) + load(term + j, left))
        item, lo = (item + 1, 0) if hi == size else (item, hi)


@Threaded
def _run(team: int, parts: int, x: Array, y: Array, steps: Array, circular: bool, adjoint: bool) -> None:
    """y = Dx, or x = Dᵀy, on flat real arrays. `steps` holds an item's size, and then the stride of each axis."""
    spread(team, parts, _part, (x, y, np.empty((parts, _BLOCK), x.dtype), steps, circular, adjoint))


class Differences:
    """x ↦ the forward differences of each item of `shape` along each of its axes, and the adjoint."""

    def __init__(self, shape: Shape, circular: bool) -> None:
        self.shape, self._stacked, self.circular = shape, (len(shape), *shape), circular
        steps = np.array([math.prod(shape[axis:]) for axis in range(len(shape) + 1)])
        self.steps = {"f": steps, "c": 2 * steps}

    def _launch(self, x: Array, y: Array, adjoint: bool) -> None:
        threads = threads_for(y.size)
        _run(threads, threads, as_reals(x), as_reals(y), self.steps[x.dtype.kind], self.circular, adjoint)

    def forward(self, x: Array) -> Array:
        y = pool.empty(leading_axes(x, self.shape) + self._stacked, x.dtype)
        self._launch(x, y, False)
        return y

    def adjoint(self, y: Array) -> Array:
        x = pool.empty(leading_axes(y, self._stacked) + self.shape, y.dtype)
        self._launch(x, y, True)
        return x
