"""Picking entries by index, its adjoint, and weighted routing, on the CPU. Nothing here checks an index's range."""

from __future__ import annotations

import math
from functools import cache, cached_property, partial

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span, times
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, pieces_for, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import leading_axes

Array = np.ndarray


@helper
def _gather(task: int, pieces: int, x: Array, index: Array, y: Array) -> None:
    item, lo, hi = span(task, pieces, len(index))
    source, target = x[item], y[item]
    for j in range(np.uint64(lo), np.uint64(hi)):
        target[j] = source[np.uint64(index[j])]


@Threaded
def _gather_all(team: int, pieces: int, x: Array, index: Array, y: Array) -> None:
    """y[:, j] = x[:, index[j]], with each row in so many `pieces`."""
    spread(team, len(y) * pieces, _gather, (pieces, x, index, y))


@helper
def _scatter(task: int, cuts: Array, y: Array, index: Array, x: Array) -> None:
    item, piece = divmod(task, cuts.shape[1] - 1)
    source, target = y[item], x[item]
    for i in range(np.uint64(cuts[0, piece]), np.uint64(cuts[0, piece + 1])):
        target[i] = 0
    for j in range(np.uint64(cuts[1, piece]), np.uint64(cuts[1, piece + 1])):
        target[np.uint64(index[j])] += source[j]


@Threaded
def _scatter_all(team: int, cuts: Array, y: Array, index: Array, x: Array) -> None:
    """The adjoint of `_gather_all`. The two rows of `cuts` divide a row of x, and `index`, into the same pieces."""
    spread(team, len(x) * (cuts.shape[1] - 1), _scatter, (cuts, y, index, x))


def _cuts(index: Array, n: int, pieces: int) -> Array:
    """Where to divide a row of n entries, and an ascending index into it, into the same pieces."""
    ends = np.arange(pieces + 1) * n // pieces
    return np.array([ends, index.searchsorted(ends.astype(index.dtype))])


class Picking:
    """x ↦ the entries `index` of each flattened item of `shape`, and its adjoint."""

    def __init__(self, shape: Shape, index: Array) -> None:
        self._shape, self._n, self._index = shape, math.prod(shape), index
        self._whole = np.array([[0, self._n], [0, len(index)]])

    @cached_property
    def _ascending(self) -> bool:
        return bool((self._index[1:] >= self._index[:-1]).all())

    def forward(self, x: Array) -> Array:
        batch, threads = leading_axes(x, self._shape), threads_for(x.size)
        if threads == 1:
            return x.reshape(*batch, self._n).take(self._index, -1)
        rows = np.ascontiguousarray(x).reshape(-1, self._n)
        y = pool.empty((len(rows), len(self._index)), x.dtype)
        _gather_all(threads, threads if len(rows) < threads else 1, rows, self._index, y)
        return y.reshape(*batch, -1)

    def adjoint(self, y: Array) -> Array:
        batch, rows = leading_axes(y, self._index.shape), np.ascontiguousarray(y).reshape(-1, len(self._index))
        x, cuts = pool.empty((len(rows), self._n), y.dtype), self._whole
        threads = threads_for(x.size)
        if len(rows) < threads and self._ascending:
            cuts = _cuts(self._index, self._n, threads)
        _scatter_all(threads, cuts, rows, self._index, x)
        return x.reshape(batch + self._shape)


@helper
def _route(task: int, cuts: Array, x: Array, sources: Array, targets: Array, weights: Array, y: Array) -> None:
    item, piece = divmod(task, cuts.shape[1] - 1)
    source, target = x[item], y[item]
    for i in range(np.uint64(cuts[0, piece]), np.uint64(cuts[0, piece + 1])):
        target[i] = 0
    for k in range(np.uint64(cuts[1, piece]), np.uint64(cuts[1, piece + 1])):
        target[targets[k]] += times(weights[k], source[sources[k]])


@Threaded
def _route_all(team: int, cuts: Array, x: Array, sources: Array, targets: Array, weights: Array, y: Array) -> None:
    spread(team, len(y) * (cuts.shape[1] - 1), _route, (cuts, x, sources, targets, weights, y))


class Routing:
    """Rows x ↦ rows y of this `size`, to which each k adds `weights[k]` times entry `sources[k]`, at `targets[k]`.

    The entries are sorted by their targets, so that threads fill separate pieces of a row. With under one entry for
    each coefficient, as a curvelet has, `SparseProducts` takes two to five times as long for one item.
    """

    def __init__(self, sources: Array, targets: Array, weights: Array, size: int) -> None:
        order, narrow = np.argsort(targets, kind="stable"), np.uint32 if max(sources.max(), size) < 2**32 else np.uint64
        self._table = sources[order].astype(narrow), targets[order].astype(narrow), weights[order]
        self._size, self._cuts = size, cache(partial(_cuts, self._table[1], size))

    def __call__(self, x: Array) -> Array:
        y, threads = pool.empty((len(x), self._size), x.dtype), threads_for(len(x) * len(self._table[0]))
        _route_all(threads, self._cuts(pieces_for(len(x), threads)), x.reshape(len(x), -1), *self._table, y)
        return y
