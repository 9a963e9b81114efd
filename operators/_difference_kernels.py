"""Finite differences and their adjoint on the CPU, all axes in one pass over memory.

Along an axis, an item is a run of periods, in each of which an entry's neighbour is one `step` ahead, except for the
last `step` entries. The kernels subtract as if there were no periods, and then put the ends right.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, serial, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals, leading_axes
from torch_l1pareto.linop.simd import Pointer, lanes, load, pointer, store

Array = np.ndarray

_BLOCK = 2048  # entries that stay in the cache from one axis to the next


@helper
def _subtract(a: Pointer, b: Pointer, out: Pointer, count: int) -> None:
    for j in range(0, count, lanes(out)):
        store(out + j, count - j, load(a + j, count - j) - load(b + j, count - j))


@helper
def _forward(x: Pointer, y: Pointer, lo: int, hi: int, size: int, step: int, period: int, circular: bool) -> None:
    """y[i - lo] = the difference at i along one axis, for i from lo to hi."""
    _subtract(x + (lo + step), x + lo, y, min(hi, size - step) - lo)
    for first in range(lo - lo % period, hi, period):
        for i in range(max(first + period - step, lo), min(first + period, hi)):
            y[i - lo] = x[i + step - period] - x[i] if circular else 0


@helper
def _adjoint(y: Pointer, x: Pointer, lo: int, hi: int, step: int, period: int, circular: bool) -> None:
    """x[i - lo] = one axis's term of the adjoint at i, for i from lo to hi."""
    start = max(lo, step)
    _subtract(y + (start - step), y + start, x + (start - lo), hi - start)
    for first in range(lo - lo % period, hi, period):
        for i in range(max(first, lo), min(first + step, hi)):
            x[i - lo] = y[i + period - step] - y[i] if circular else -y[i]
        if not circular:  # the last difference is no part of the operator
            for i in range(max(first + period - step, lo), min(first + period, hi)):
                x[i - lo] = y[i - step] if period > step else 0


@serial
def _piece(task: int, pieces: int, x: Array, y: Array, steps: Array, circular: bool, adjoint: bool) -> None:
    size, ndim = steps[0], len(steps) - 1
    item, start, stop = span(task, pieces, size)
    image, term = pointer(x) + item * size, np.empty(_BLOCK, x.dtype)
    for lo in range(start, stop, _BLOCK):
        hi = min(lo + _BLOCK, stop)
        for axis in range(ndim):
            field, period, step = pointer(y) + (item * ndim + axis) * size, steps[axis], steps[axis + 1]
            if not adjoint:
                _forward(image, field + lo, lo, hi, size, step, period, circular)
                continue
            _adjoint(field, pointer(term) if axis else image + lo, lo, hi, step, period, circular)
            for i in range(hi - lo if axis else 0):
                image[lo + i] += term[i]


@Threaded
def _run(team: int, pieces: int, x: Array, y: Array, steps: Array, circular: bool, adjoint: bool) -> None:
    """y = Dx, or x = Dᵀy, on flat real arrays. `steps` holds an item's size, and then the stride of each axis."""
    spread(team, len(x) // steps[0] * pieces, _piece, (pieces, x, y, steps, circular, adjoint))


class Differences:
    """x ↦ the forward differences of each item of `shape` along each of its axes, and the adjoint."""

    def __init__(self, shape: Shape, circular: bool) -> None:
        self._shape, self._stacked, self._circular = shape, (len(shape), *shape), circular
        steps = np.array([math.prod(shape[axis:]) for axis in range(len(shape) + 1)])
        self._steps = {"f": steps, "c": 2 * steps}

    def _launch(self, x: Array, y: Array, adjoint: bool) -> None:
        threads = threads_for(y.size)
        _run(threads, threads, as_reals(x), as_reals(y), self._steps[x.dtype.kind], self._circular, adjoint)

    def forward(self, x: Array) -> Array:
        y = pool.empty(leading_axes(x, self._shape) + self._stacked, x.dtype)
        self._launch(x, y, False)
        return y

    def adjoint(self, y: Array) -> Array:
        x = pool.empty(leading_axes(y, self._stacked) + self._shape, y.dtype)
        self._launch(x, y, True)
        return x
