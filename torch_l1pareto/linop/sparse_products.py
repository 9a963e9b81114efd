"""Products of a sparse matrix on the CPU. Nothing here checks that an index is in range.

The matrix is stored by columns. Mx then skips the zeros of x, and both products jump about only in the vector of
measurements, which is as a rule the shorter. Several items go side by side in the lanes of a vector, as a tile.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_columns import Columns, add_column, overlap
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import add_product, broadcast, lanes, load, pointer, store, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper, pieces_for, threads_for

Array = np.ndarray

_VECTOR = 64  # bytes
_BLOCK = 64  # entries of each item that enter or leave a tile at a time
_FEW = 2  # more items than this go in tiles


@helper
def _scatter(task: int, cuts: Array, M: Columns, x: Array, sums: Array) -> None:
    item, piece = divmod(task, len(cuts) - 1)
    weights, out = x[item], sums[piece, item]
    for i in range(len(out)):
        out[i] = 0
    for j in range(cuts[piece], cuts[piece + 1]):
        if weights[j] != 0:
            add_column(M, j, weights[j], out)


@helper
def _gather(task: int, cuts: Array, M: Columns, y: Array, x: Array) -> None:
    item, piece = divmod(task, len(cuts) - 1)
    source, out = y[item], x[item]
    for j in range(cuts[piece], cuts[piece + 1]):
        out[j] = overlap(M, j, source)


@Threaded
def _singly(team: int, cuts: Array, M: Columns, x: Array, y: Array, adjoint: bool) -> None:
    """x = Mᴴy[0], or else y[piece] = the share of Mx that the columns between two `cuts` make."""
    if adjoint:
        spread(team, len(x) * (len(cuts) - 1), _gather, (cuts, M, y[0], x))
    else:
        spread(team, len(x) * (len(cuts) - 1), _scatter, (cuts, M, x, y))


@helper
def _enter(items: Array, first: int, start: int, stop: int, tile: Array) -> None:
    """tile[i, lane] = items[first + lane, start + i], or zero where there is no such item."""
    for lane in range(tile.shape[1]):
        present = first + lane < len(items)
        source = items[first + lane * present, start:stop]
        for i in range(len(source)):
            tile[i, lane] = source[i] if present else tile.dtype.type(0)


@helper
def _leave(tile: Array, first: int, start: int, stop: int, items: Array) -> None:
    """The inverse of `_enter`."""
    for lane in range(min(tile.shape[1], len(items) - first)):
        target = items[first + lane, start:stop]
        for i in range(len(target)):
            target[i] = tile[i, lane]


@helper
def _fill(task: int, pieces: int, y: Array, tiles: Array) -> None:
    index, lo, hi = span(task, pieces, y.shape[1])
    for start in range(lo, hi, _BLOCK):
        _enter(y, index * tiles.shape[3], start, min(start + _BLOCK, hi), tiles[0, index, start:])


@helper
def _drain(task: int, pieces: int, tiles: Array, y: Array) -> None:
    """y = the sum of `tiles` over their first axis."""
    index, lo, hi = span(task, pieces, y.shape[1])
    for start in range(lo, hi, _BLOCK):
        stop, sums = min(start + _BLOCK, hi), pointer(tiles[0, index, start:])
        V = lanes(sums)
        for share in range(1, len(tiles)):
            more = pointer(tiles[share, index, start:])
            for i in range(0, (stop - start) * V, V):
                store(sums + i, V, load(sums + i, V) + load(more + i, V))
        _leave(tiles[0, index, start:], index * tiles.shape[3], start, stop, y)


@allocating
def _scatter_tile(task: int, cuts: Array, M: Columns, x: Array, tiles: Array) -> None:
    index, piece = divmod(task, len(cuts) - 1)
    (starts, rows, values), out, block = M, pointer(tiles[piece, index]), np.empty((_BLOCK, tiles.shape[3]), x.dtype)
    V, last = lanes(out), cuts[piece + 1]
    for i in range(tiles.shape[2]):
        store(out + i * V, V, zero(out))
    for start in range(cuts[piece], last, _BLOCK):
        stop = min(start + _BLOCK, last)
        _enter(x, index * tiles.shape[3], start, stop, block)
        for j in range(start, stop):
            used = False
            for lane in range(tiles.shape[3]):
                used |= block[j - start, lane] != 0
            if used:
                weights = load(pointer(block) + (j - start) * V, V)
                for k in range(starts[j], starts[j + 1]):
                    at = out + np.int64(rows[k]) * V
                    store(at, V, add_product(load(at, V), broadcast(values[k]), weights, values))


@allocating
def _gather_tile(task: int, cuts: Array, M: Columns, tiles: Array, x: Array) -> None:
    index, piece = divmod(task, len(cuts) - 1)
    (starts, rows, values), source, block = M, pointer(tiles[0, index]), np.empty((_BLOCK, tiles.shape[3]), x.dtype)
    V, last = lanes(source), cuts[piece + 1]
    for start in range(cuts[piece], last, _BLOCK):
        stop = min(start + _BLOCK, last)
        for j in range(start, stop):
            total = other = zero(source)
            for k in range(starts[j], starts[j + 1]):  # two sums by turns, so that neither waits for its last term
                entries = load(source + np.int64(rows[k]) * V, V)
                total, other = other, add_product(total, broadcast(values[k].conjugate()), entries, values)
            store(pointer(block) + (j - start) * V, V, total + other)
        _leave(block, index * tiles.shape[3], start, stop, x)


@Threaded
def _in_tiles(team: int, cuts: Array, M: Columns, x: Array, tiles: Array, y: Array, adjoint: bool) -> None:
    """x = Mᴴy, or else y = Mx, by way of `tiles`, which are `(pieces or 1, tiles, m, lanes)`."""
    pieces = len(cuts) - 1
    tasks = tiles.shape[1] * pieces
    if adjoint:
        spread(team, tasks, _fill, (pieces, y, tiles))
        spread(team, tasks, _gather_tile, (cuts, M, tiles, x))
    else:
        spread(team, tasks, _scatter_tile, (cuts, M, x, tiles))
        spread(team, tasks, _drain, (pieces, tiles, y))


class SparseProducts:
    """x @ M.T and y @ conj(M) for the rows of x and y, which must be complex if M is. M has m rows."""

    def __init__(self, M: Columns, m: int) -> None:
        self._columns, self._m, self._n = M, m, len(M[0]) - 1
        self._cuts: dict[int, Array] = {}

    def _divide(self, tasks: int) -> tuple[int, Array]:
        """The threads for so many items or tiles, and the columns at which each of those is cut into equal work."""
        starts = self._columns[0]
        entries = int(starts[-1])
        threads = threads_for(tasks * entries)
        # Each piece of Mx has a result of its own, which must not cost more than the piece saves.
        pieces = min(pieces_for(tasks, threads), max(2, entries // self._m))
        if pieces not in self._cuts:
            inner = starts.searchsorted(np.arange(1, pieces, dtype=np.uint64) * entries // pieces)
            self._cuts[pieces] = np.array([0, *inner, self._n], np.int64)
        return threads, self._cuts[pieces]

    def _tiled(self, x: Array, y: Array, adjoint: bool) -> Array:
        per_tile = _VECTOR // x.itemsize
        count = -(-len(x) // per_tile)
        threads, cuts = self._divide(count)
        tiles = pool.empty((1 if adjoint else len(cuts) - 1, count, self._m, per_tile), x.dtype)
        _in_tiles(threads, cuts, self._columns, x, tiles, y, adjoint)
        return x if adjoint else y

    def forward(self, x: Array) -> Array:
        if len(x) > _FEW:
            return self._tiled(x, pool.empty((len(x), self._m), x.dtype), False)
        threads, cuts = self._divide(len(x))
        shares = pool.empty((len(cuts) - 1, len(x), self._m), x.dtype)
        _singly(threads, cuts, self._columns, x, shares, False)
        if len(shares) == 1:
            return shares[0]
        with np.errstate(all="ignore"):
            return shares.sum(0, out=pool.empty(shares.shape[1:], x.dtype))

    def adjoint(self, y: Array) -> Array:
        x = pool.empty((len(y), self._n), y.dtype)
        if len(y) > _FEW:
            return self._tiled(x, y, True)
        _singly(*self._divide(len(y)), self._columns, x, y[None], True)
        return x
