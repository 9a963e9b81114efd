"""The undecimated wavelet transform on the CPU."""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.simd import Pointer, pointer
from torch_l1pareto.operators._filter_kernels import Array, filter_pair, flat, shaped, wrap


@helper
def _filter_cyclically(
    a: Pointer, b: Pointer, shifts: Pointer, taps: Pointer, T: int,
    p: Pointer, q: Pointer, period: int, size: int, at: Pointer,
) -> None:  # fmt: skip
    """`filter_pair` on each run of `period` entries, of which term j reads `shifts[j]` ahead, cyclically."""
    for run in range(0, size, period):
        start = 0
        while start < period:
            n = period - start  # up to where the next term wraps around
            for j in range(2 * T):
                at[j] = wrap(start + shifts[j], period)
                n = min(n, period - at[j])
            filter_pair(a + run, b + run, at, taps, T, p + run + start, q + run + start, n)
            start += n


@helper
def _trees(
    part: int, x: Array, y: Array, n: int, periods: Array, shifts: Array,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    """All levels between one part of the n items of x and their undecimated bands in y.

    A level is a binary tree: node k splits into 2k and 2k + 1 along the next axis, and the leaves are the bands.
    A row of `work` has two slots that coarse bands alternate between, then the inner nodes from 2.
    """
    levels, ndim, size = len(shifts), len(periods), periods[0]
    details, nodes, bank, T, at = (1 << ndim) - 1, pointer(work[part]), pointer(taps), len(taps), pointer(index[part])
    for item in range(n * part // len(work), n * (part + 1) // len(work)):
        image, bands = pointer(x) + item * size, pointer(y) + item * (1 + levels * details) * size
        for step in range(levels * details):
            position = levels * details - 1 - step if adjoint else step
            level, node = position // details, position % details + 1
            axis = (node > 1) + (node > 3)
            parent = nodes + node * size if axis else nodes + (level & 1) * size if level else image
            low = nodes + 2 * node * size
            if axis == ndim - 1:
                low = bands + ((levels - 2 - level) * details + 2 * node - 1) * size
            high = low + size
            if 2 * node == details + 1 and level < levels - 1:
                low = nodes + (~level & 1) * size
            a, b, p, q = (low, high, parent, parent) if adjoint else (parent, parent, low, high)
            ahead = pointer(shifts) + (level * ndim + axis) * 2 * T
            _filter_cyclically(a, b, ahead, bank, T, p, q, periods[axis], size, at)


@Threaded
def _trees_in_parts(
    team: int, x: Array, y: Array, n: int, periods: Array, shifts: Array,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    spread(team, len(work), _trees, (x, y, n, periods, shifts, taps, adjoint, work, index))


def undecimated(bands: Shape, periods: Array, shifts: Array, taps: Array, adjoint: bool, x: Array) -> Array:
    """The undecimated transform of each item of x into an array of shape `bands`, or its adjoint."""
    old, new = (bands, bands[1:]) if adjoint else (bands[1:], bands)
    given, width = flat(x, taps)
    items = x.size // math.prod(old)
    result = pool.empty((items * math.prod(new) * width,), taps.dtype)
    image, stack = (result, given) if adjoint else (given, result)
    threads, tables = 1 if items == 1 else threads_for(stack.size), (periods * width, shifts * width, taps, adjoint)
    work = pool.empty((threads, width * math.prod(bands[1:]) << len(periods)), taps.dtype)
    index = np.empty((threads, 2 * len(taps) + 16), np.int64)
    _trees_in_parts(threads, image, stack, items, *tables, work, index)
    return shaped(result, width, x.shape[: -len(old)] + new)
