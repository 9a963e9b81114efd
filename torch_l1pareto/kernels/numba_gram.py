"""The Gram matrix of a tall real matrix, in double precision. On a Zen 5, BLAS takes two to three times as long.

Some rows at a time are copied into panels of eight columns, from which tiles of six by eight are summed in registers.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, span
from torch_l1pareto.kernels.simd import Pointer, add_product, aligned, load, load_like, pointer, repeat, store, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

_WIDTH, _HEIGHT = 8, 6  # of a tile: one vector, and as many rows as AVX2 has registers for
_DEPTH = 128  # rows of a panel
_PANEL = _WIDTH * _DEPTH + _WIDTH  # the spare line keeps panels out of each other's cache sets
_SMALL = 256  # columns, up to which each thread sums its own rows into its own matrix


@helper
def _column(panels: Pointer, j: int) -> Pointer:
    return panels + (j // _WIDTH * _PANEL + j % _WIDTH)


@helper
def _pack(panels: Pointer, M: Array, transposed: bool, first: int, depth: int) -> None:
    """Copy `depth` rows from the `first`. M is contiguous, and holds the matrix or its transpose."""
    source, stride = pointer(M), M.shape[1]
    if transposed:
        for j in range(len(M)):
            target, column = _column(panels, j), source + (j * stride + first)
            for k in range(depth):
                target[k * _WIDTH] = column[k]
        return
    for k in range(depth):
        for j in range(0, stride, _WIDTH):
            values = load_like(zero(panels), source + ((first + k) * stride + j), stride - j)
            store(_column(panels, j) + k * _WIDTH, _WIDTH, values)


@helper
def _add_tile(sums: Array, panels: Pointer, depth: int, i: int, j: int) -> None:
    """Add the overlaps of six columns from i with the eight from j."""
    p, q, r = _column(panels, i), _column(panels, i + 1), _column(panels, i + 2)
    s, t, u = _column(panels, i + 3), _column(panels, i + 4), _column(panels, i + 5)
    a = b = c = d = e = f = zero(panels)
    panel, stride = _column(panels, j), sums.shape[1]
    for k in range(0, depth * _WIDTH, _WIDTH):
        v = load(panel + k, _WIDTH)
        a, b = add_product(a, repeat(p + k), v, sums), add_product(b, repeat(q + k), v, sums)
        c, d = add_product(c, repeat(r + k), v, sums), add_product(d, repeat(s + k), v, sums)
        e, f = add_product(e, repeat(t + k), v, sums), add_product(f, repeat(u + k), v, sums)
    target = pointer(sums) + (i * stride + j)
    for found in (a, b, c, d, e, f):
        store(target, _WIDTH, load(target, _WIDTH) + found)
        target = target + stride


@helper
def _sum(task: int, shares: int, sums: Array, room: Array, M: Array, transposed: bool) -> None:
    """Each matrix of `sums` takes a run of rows, and `shares` tasks take turns at its panels."""
    part, m, n = task // shares, M.shape[1] if transposed else len(M), len(M) if transposed else M.shape[1]
    panels, (_, start, stop) = aligned(room[task]), span(part, len(sums), m)
    for first in range(start, stop, _DEPTH):
        depth = min(_DEPTH, stop - first)
        _pack(panels, M, transposed, first, depth)
        for j in range(task % shares * _WIDTH, n, shares * _WIDTH):
            for i in range(0, min(j + _WIDTH, n), _HEIGHT):
                _add_tile(sums[part], panels, depth, i, j)


@Threaded
def _gram(team: int, shares: int, sums: Array, room: Array, M: Array, transposed: bool) -> None:
    spread(team, len(room), _sum, (shares, sums, room, M, transposed))


def upper_gram(M: np.ndarray) -> np.ndarray:
    """The upper triangle of MᵀM, for an M that is contiguous by rows or by columns."""
    n, threads, transposed = M.shape[1], threads_for(M.size), not M.flags.c_contiguous
    parts, padded = threads if n <= _SMALL else 1, (n // _WIDTH + 2) * _WIDTH
    sums, room = np.zeros((parts, padded, padded)), np.zeros((threads, (padded // _WIDTH + 1) * _PANEL))
    _gram(threads, threads // parts, sums, room, M.T if transposed else M, transposed)
    return np.triu(sums.sum(0)[:n, :n])
