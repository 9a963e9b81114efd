"""Products of a sparse matrix on the CPU. Nothing here checks that an index is in range.

The matrix is stored by columns. Mx then skips the zeros of x, and both products jump about only in the vector of
measurements, which is as a rule the shorter. Several items go side by side in the lanes of a vector, as a tile.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels import pool, simd
from torch_l1pareto.kernels.numba_columns import Columns, add_column, overlap
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import Pointer, add_product, broadcast, lanes, load, pointer, store, width_of, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, inlined, pieces_for, threads_for

Array = np.ndarray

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


@inlined
def _transpose(square: Pointer, width: int) -> None:
    """In place, for real (`width` 1) or complex numbers, and rows that are vectors."""
    V = lanes(square)
    apart = V // width // 2
    while apart:
        for i in range(V // width):
            if not i & apart:
                a, b = square + i * V, square + (i + apart) * V
                first, second = simd.interleave(load(a, V), load(b, V), width)
                store(a, V, first)
                store(b, V, second)
        apart //= 2


@helper
def _enter(items: Array, first: int, start: int, stop: int, tile: Pointer) -> None:
    """tile[i, lane] = items[first + lane, start + i], or zero where there is no such entry, in whole squares."""
    V, width = lanes(tile), width_of(items)
    for at in range(start, stop, V // width):
        square = tile + (at - start) * V
        for lane in range(V // width):
            source = pointer(items) + ((first + lane) * items.shape[1] + at) * width
            simd.will_read(source, _BLOCK * width)
            store(square + lane * V, V, load(source, (stop - at) * width) if first + lane < len(items) else zero(tile))
        _transpose(square, width)


@helper
def _leave(tile: Pointer, first: int, start: int, stop: int, items: Array) -> None:
    """The inverse of `_enter`, which spoils the tile."""
    V, width = lanes(tile), width_of(items)
    for at in range(start, stop, V // width):
        square = tile + (at - start) * V
        _transpose(square, width)
        for lane in range(min(V // width, len(items) - first)):
            target = pointer(items) + ((first + lane) * items.shape[1] + at) * width
            simd.will_write(target, _BLOCK * width)
            store(target, (stop - at) * width, load(square + lane * V, V))


@helper
def _fill(task: int, pieces: int, y: Array, tiles: Array) -> None:
    index, lo, hi = span(task, pieces, tiles.shape[2] // _BLOCK)
    start, stop = lo * _BLOCK, min(hi * _BLOCK, y.shape[1])
    _enter(y, index * tiles.shape[3], start, stop, pointer(tiles[0, index, start:]))


@helper
def _drain(task: int, pieces: int, tiles: Array, y: Array) -> None:
    """y = the sum of `tiles` over their first axis."""
    index, lo, hi = span(task, pieces, tiles.shape[2] // _BLOCK)
    for start in range(lo * _BLOCK, hi * _BLOCK, _BLOCK):
        sums = pointer(tiles[0, index, start:])
        V = lanes(sums)
        for share in range(1, len(tiles)):
            more = pointer(tiles[share, index, start:])
            for i in range(0, _BLOCK * V, V):
                store(sums + i, V, load(sums + i, V) + load(more + i, V))
        _leave(sums, index * tiles.shape[3], start, min(start + _BLOCK, y.shape[1]), y)


@helper
def _scatter_tile(task: int, cuts: Array, M: Columns, x: Array, tiles: Array, blocks: Array) -> None:
    index, piece = divmod(task, len(cuts) - 1)
    (starts, rows, values), out = M, pointer(tiles[piece, index])
    V, last, block = lanes(out), cuts[piece + 1], pointer(blocks[task])
    for i in range(tiles.shape[2]):
        store(out + i * V, V, zero(out))
    for start in range(cuts[piece], last, _BLOCK):
        stop = min(start + _BLOCK, last)
        _enter(x, index * tiles.shape[3], start, stop, block)
        for j in range(start, stop):
            weights = load(block + (j - start) * V, V)
            if simd.any_nonzero(weights):
                for k in range(starts[j], starts[j + 1]):
                    at = out + np.int64(rows[k]) * V
                    store(at, V, add_product(load(at, V), broadcast(values[k]), weights, values))


@helper
def _gather_tile(task: int, cuts: Array, M: Columns, tiles: Array, x: Array, blocks: Array) -> None:
    index, piece = divmod(task, len(cuts) - 1)
    (starts, rows, values), source = M, pointer(tiles[0, index])
    V, last, block = lanes(source), cuts[piece + 1], pointer(blocks[task])
    for start in range(cuts[piece], last, _BLOCK):
        stop = min(start + _BLOCK, last)
        for j in range(start, stop):
            total = other = zero(source)
            for k in range(starts[j], starts[j + 1]):  # two sums by turns, so that neither waits for its last term
                entries = load(source + np.int64(rows[k]) * V, V)
                total, other = other, add_product(total, broadcast(values[k].conjugate()), entries, values)
            store(block + (j - start) * V, V, total + other)
        _leave(block, index * tiles.shape[3], start, stop, x)


@Threaded
def _in_tiles(
    team: int, cuts: Array, M: Columns, x: Array, tiles: Array, blocks: Array, y: Array, adjoint: bool
) -> None:
    """x = Mᴴy, or else y = Mx, by way of `tiles`, which are `(pieces or 1, tiles, m, lanes)` in whole blocks.

    Each task has one of the `blocks` for its part of x.
    """
    pieces = len(cuts) - 1
    tasks = tiles.shape[1] * pieces
    if adjoint:
        spread(team, tasks, _fill, (pieces, y, tiles))
        spread(team, tasks, _gather_tile, (cuts, M, tiles, x, blocks))
    else:
        spread(team, tasks, _scatter_tile, (cuts, M, x, tiles, blocks))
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
        per_tile = simd.VECTOR // x.itemsize
        count = -(-len(x) // per_tile)
        threads, cuts = self._divide(count)
        tiles = pool.aligned((1 if adjoint else len(cuts) - 1, count, self._m + -self._m % _BLOCK, per_tile), x.dtype)
        blocks = pool.aligned((count * (len(cuts) - 1), _BLOCK, per_tile), x.dtype)
        _in_tiles(threads, cuts, self._columns, x, tiles, blocks, y, adjoint)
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
