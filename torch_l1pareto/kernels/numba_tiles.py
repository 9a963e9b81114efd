"""What products of matrices are made of: rows copied into panels two vectors wide, and tiles summed in registers.

Tiles are real. A complex row is copied twice, as it is and times i, for the two parts of the number that multiplies it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.core import codegen, config

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import Array
from torch_l1pareto.kernels.simd import (
    VECTOR,
    Pointer,
    aligned,
    interleave,
    lanes,
    load,
    load_like,
    pointer,
    repeat,
    store,
    times_i,
    width_of,
    will_read,
    zero,
)
from torch_l1pareto.kernels.threads import helper, inlined

_CHOSEN: str | None = config.CPU_FEATURES  # type: ignore[attr-defined]
FEATURES = (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",")  # that Numba compiles for
HEIGHT = 8 if "+avx512f" in FEATURES else 2  # rows of a tile: what the registers hold
DEPTH = 256  # real rows of a panel, at most
_PANEL = 2 * DEPTH + 1  # vectors; the spare one keeps panels out of each other's cache sets
_SQUARE = 16  # vectors, at most, that are transposed together
_AHEAD = 8  # rows that are asked for before they are copied


def room_for(panels: int, threads: int, dtype: np.dtype[Any]) -> np.ndarray:
    """A row for each thread, to give to `panels_in`."""
    return pool.empty((threads, (1 + 2 * _SQUARE + panels * _PANEL) * VECTOR // dtype.itemsize), dtype)


@helper
def panels_in(room: Array) -> Pointer:
    """The first panel. Two squares lie before it."""
    return aligned(room) + 2 * _SQUARE * lanes(pointer(room))


@helper
def column(panels: Pointer, j: int) -> Pointer:
    """Where the real column j starts. Its entries are two vectors apart."""
    size = lanes(panels)
    return panels + (j // (2 * size) * _PANEL * size + j % (2 * size))


@helper
def _put(target: Pointer, k: int, v: Any, width: int) -> None:
    """Store a vector of row k in the columns from the `target`."""
    size = lanes(target)
    store(target + 2 * k * width * size, size, v)
    if width == 2:
        store(target + (4 * k + 2) * size, size, times_i(v))


@helper
def _pack_transposed(panels: Pointer, M: Array, first: int, depth: int, left: int, breadth: int) -> None:
    """Interleaving the halves of a square log₂(side) times transposes it."""
    size, width = lanes(panels), width_of(M)
    side, stride = size // width, M.shape[1] * width
    for j in range(0, breadth, size):
        for k in range(0, depth, side):
            source, target, done = panels + -_SQUARE * size, panels + -2 * _SQUARE * size, 1
            for i in range(side):
                row = pointer(M) + (min((left + j) // width + i, len(M) - 1) * stride + (first + k) * width)
                will_read(row, side * stride)
                store(source + i * size, size, load_like(zero(panels), row, (depth - k) * width))
            while done < side:
                for i in range(side // 2):
                    a, b = load(source + i * size, size), load(source + (i + side // 2) * size, size)
                    low, high = interleave(a, b, width)
                    store(target + 2 * i * size, size, low)
                    store(target + (2 * i + 1) * size, size, high)
                source, target, done = target, source, 2 * done
            for i in range(side):
                _put(column(panels, j), k + i, load(source + i * size, size), width)


@helper
def pack(panels: Pointer, M: Array, transposed: bool, first: int, depth: int, left: int, breadth: int) -> None:
    """Copy `depth` rows from the `first`, and of each `breadth` reals from the `left` one.

    M is contiguous, and holds the matrix or its transpose. The rest of the last panel is arbitrary.
    """
    if transposed:
        _pack_transposed(panels, M, first, depth, left, breadth)
        return
    width = width_of(M)
    stride = M.shape[1] * width
    for k in range(depth):
        row = pointer(M) + ((first + k) * stride + left)
        for j in range(0, breadth, lanes(panels)):
            will_read(row, _AHEAD * stride + j)
            _put(column(panels, j), k, load_like(zero(panels), row + j, breadth - j), width)


@inlined
def _added(sums: Any, factor: Pointer, row: Any) -> Any:
    return sums[0] + repeat(factor) * row[0], sums[1] + repeat(factor) * row[1]


@inlined
def tile(x: Pointer, rows: int, stride: int, step: int, panel: Pointer, depth: int) -> Any:
    """Up to `HEIGHT` rows of x times a panel, as a pair of vectors each. Entry k of row i is x[i·stride + k·step]."""
    size, last = lanes(panel), (rows - 1) * stride
    p, q, r, s = x, x + min(stride, last), x + min(2 * stride, last), x + min(3 * stride, last)
    t, u, v, w = x + min(4 * stride, last), x + min(5 * stride, last), x + min(6 * stride, last), x + last
    a = b = c = d = e = f = g = h = zero(panel), zero(panel)
    for k in range(depth):
        row, at = (load(panel + 2 * k * size, size), load(panel + (2 * k + 1) * size, size)), k * step
        a, b = _added(a, p + at, row), _added(b, q + at, row)
        if HEIGHT > 2:
            c, d, e = _added(c, r + at, row), _added(d, s + at, row), _added(e, t + at, row)
            f, g, h = _added(f, u + at, row), _added(g, v + at, row), _added(h, w + at, row)
    return a, b, c, d, e, f, g, h


@inlined
def add_tile(y: Pointer, rows: int, pitch: int, breadth: int, sums: Any, fresh: bool) -> None:
    """Add a `tile` to up to `breadth` reals of each row of y, which holds nothing yet if it is `fresh`."""
    size = lanes(y)
    for i in range(rows):
        for half in range(2):
            target, count = y + (i * pitch + half * size), breadth - half * size
            store(target, count, sums[i][half] if fresh else sums[i][half] + load(target, count))
