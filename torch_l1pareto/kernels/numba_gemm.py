"""The product of many vectors with a dense matrix, for processors on which torch's BLAS leaves AVX-512 unused."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import Array, span
from torch_l1pareto.kernels.numba_tiles import (
    DEPTH,
    FEATURES,
    HEIGHT,
    add_tile,
    column,
    pack,
    panels_in,
    room_for,
    tile,
)
from torch_l1pareto.kernels.simd import VECTOR, lanes, pointer, width_of
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

# MKL on an AMD processor from the Zen 5 on. A Zen 4's AVX-512 has no more arithmetic units than its AVX2.
_AHEAD_OF_BLAS = {"+sse4a", "+avx512vp2intersect"} <= set(FEATURES) and torch.backends.mkl.is_available()
_WORK = 2**20  # multiplications, from which that pays for the call
_PANELS = 8  # of a block of the matrix, which stays in a core's own cache


def pays(items: int, entries: int) -> bool:
    """Whether to `multiply` so many vectors with a matrix of so many entries, rather than leave that to torch."""
    return _AHEAD_OF_BLAS and items * entries >= _WORK


@helper
def _part(task: int, across: int, room: Array, x: Array, M: Array, transposed: bool, y: Array) -> None:
    """So many tasks share the panels `across` y, and those that have the same panels share the items."""
    panels, width = panels_in(room[task]), width_of(x)
    wide, stride, pitch = 2 * lanes(panels), x.shape[1] * width, y.shape[1] * width
    _, start, stop = span(task % across, across, -(-pitch // wide))
    _, top, bottom = span(task // across, len(room) // across, -(-len(x) // HEIGHT))
    for left in range(start * wide, stop * wide, _PANELS * wide):
        breadth = min(_PANELS * wide, min(stop * wide, pitch) - left)
        for first in range(0, stride, DEPTH):
            depth = min(DEPTH, stride - first)
            pack(panels, M, transposed, first // width, depth // width, left, breadth)
            for i in range(top * HEIGHT, bottom * HEIGHT, HEIGHT):
                rows = min(HEIGHT, len(x) - i)
                for j in range(0, breadth, wide):
                    sums = tile(pointer(x) + (i * stride + first), rows, stride, 1, column(panels, j), depth)
                    add_tile(pointer(y) + (i * pitch + left + j), rows, pitch, breadth - j, sums, first == 0)


@Threaded
def _multiply(team: int, across: int, room: Array, x: Array, M: Array, transposed: bool, y: Array) -> None:
    spread(team, len(room), _part, (across, room, x, M, transposed, y))


def multiply(x: np.ndarray, M: np.ndarray, transposed: bool) -> np.ndarray:
    """x @ M, or x @ M.T. Both are contiguous by rows, both real or both complex, and x may be the more precise."""
    y = pool.empty((len(x), M.shape[not transposed]), x.dtype)
    threads, panels = threads_for(len(x) * M.size // 32), math.ceil(y[0].nbytes / (2 * VECTOR))
    across = threads if panels >= 4 * threads else math.gcd(threads, panels)
    _multiply(threads, across, room_for(_PANELS, threads, x.real.dtype), x, M, transposed, y)
    return y
