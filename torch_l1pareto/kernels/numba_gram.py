"""The Gram matrix of a tall real matrix, in double precision. On a Zen 5, BLAS takes several times as long."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, span
from torch_l1pareto.kernels.numba_tiles import HEIGHT, add_tile, column, pack, panels_in, room_for, tile
from torch_l1pareto.kernels.simd import pointer
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

_WIDTH = 16  # columns of a panel
_DEPTH = 128  # rows that are copied at a time
_SMALL = 256  # columns, up to which each thread sums its own rows into its own matrix


@helper
def _sum(task: int, shares: int, sums: Array, room: Array, M: Array, transposed: bool) -> None:
    """Each matrix of `sums` takes a run of rows, and `shares` tasks take turns at its panels."""
    part, m, n = task // shares, M.shape[1] if transposed else len(M), sums.shape[1]
    panels, (_, start, stop) = panels_in(room[task]), span(part, len(sums), m)
    for first in range(start, stop, _DEPTH):
        depth = min(_DEPTH, stop - first)
        pack(panels, M, transposed, first, depth, 0, n)
        for j in range(task % shares * _WIDTH, n, shares * _WIDTH):
            for i in range(0, min(j + _WIDTH, n), HEIGHT):
                found = tile(column(panels, i), HEIGHT, 1, _WIDTH, column(panels, j), depth)
                add_tile(pointer(sums[part]) + (i * n + j), min(HEIGHT, n - i), n, n - j, found, False)


@Threaded
def _gram(team: int, shares: int, sums: Array, room: Array, M: Array, transposed: bool) -> None:
    spread(team, len(room), _sum, (shares, sums, room, M, transposed))


def upper_gram(M: np.ndarray) -> np.ndarray:
    """The upper triangle of MᵀM, for an M that is contiguous by rows or by columns."""
    n, threads, transposed = M.shape[1], threads_for(M.size), not M.flags.c_contiguous
    sums = np.zeros((threads if n <= _SMALL else 1, n, n))
    room = room_for(n // _WIDTH + 1, threads, sums.dtype)
    _gram(threads, threads // len(sums), sums, room, M.T if transposed else M, transposed)
    return np.triu(sums.sum(0))
