"""Correlation of planes with a large real kernel, by FFTs of overlapping tiles that stay in the cache.

The kernel is real, so one complex FFT serves two real tiles. Those share their round-off and any NaN, and so never
belong to different items.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import product

import numpy as np
import torch

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.simd import VECTOR, Pointer, lanes, load, pointer, store
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.operators._butterflies import load_line, store_line
from torch_l1pareto.operators._direct_kernels import kernel_of
from torch_l1pareto.operators._fft_kernels import first_axis_last, multiply, transforms

Array = np.ndarray
Pair = tuple[int, int]

_SIDES = (32, 48, 64, 80, 96, 128, 144, 160, 192, 240, 256, 288, 320, 384, 512)  # whole vectors, and small factors
_CACHED = 2**15  # entries of a tile, beyond which each costs more


@helper
def _corner(plane: Array, tile: int, grid: Pair, valid: Pair, width: int) -> tuple[Pointer, int, int]:
    """Where a tile starts, and how many rows and reals of the plane lie beyond that: none if there is no such tile."""
    top, left = tile // grid[1] * valid[0], tile % grid[1] * valid[1] * width
    rows = plane.shape[0] - top if tile < grid[0] * grid[1] else 0
    return pointer(plane) + (top * plane.shape[1] + left), rows, plane.shape[1] - left


@helper
def _fill(z: Pointer, x: Array, tile: int, sides: Pair, grid: Pair, valid: Pair, width: int) -> None:
    """Copy a complex tile into z, or that real tile and the next, with zeros beyond the plane."""
    a, a_rows, a_reals = _corner(x, tile, grid, valid, width)
    b, b_rows, b_reals = _corner(x, tile + 1, grid, valid, 1)
    V = lanes(z)
    for i in range(sides[0]):
        row, reals = i * x.shape[1], (a_reals if i < a_rows else 0, b_reals if i < b_rows else 0)
        for k in range(0, sides[1], V):
            u, v = load_line(a + row, b + row, reals, k, width)
            store(z + 2 * (i * sides[1] + k), V, u)
            store(z + 2 * (i * sides[1] + k) + V, V, v)


@helper
def _empty(z: Pointer, y: Array, tile: int, sides: Pair, grid: Pair, valid: Pair, width: int) -> None:
    """The reverse of `_fill`, for the part of z that no sum has wrapped into."""
    a, a_rows, a_reals = _corner(y, tile, grid, valid, width)
    b, b_rows, b_reals = _corner(y, tile + 1, grid, valid, 1)
    V = lanes(z)
    for i in range(min(valid[0], a_rows)):
        row, reals = i * y.shape[1], (min(a_reals, width * valid[1]), min(b_reals, valid[1]) if i < b_rows else 0)
        for k in range(0, valid[1], V):
            at = z + 2 * (i * sides[1] + k)
            store_line(a + row, b + row, reals, k, width, load(at, V), load(at + V, V))


@helper
def _part(
    part: int, x: Array, y: Array, width: int, grid: Pair, valid: Pair, responses: Array, steps: Array, roots: Array,
    which: Array, work: Array,
) -> None:  # fmt: skip
    sides, size = (steps[0, 0], steps[1, 0]), responses.shape[1]
    busy = pointer(work[part])
    free, strip = busy + size, busy + 2 * size
    each = grid[0] * grid[1] if width == 2 else (grid[0] * grid[1] + 1) >> 1
    for job in range(len(x) * each * part // len(work), len(x) * each * (part + 1) // len(work)):
        item, tile = job // each, job % each * (3 - width)
        response = pointer(responses) + kernel_of(item, len(x), which) * size
        _fill(busy, x[item], tile, sides, grid, valid, width)
        for turn in range(4):  # both axes there, and both back
            first_axis_last(busy, free, size, pointer(steps[turn]), pointer(roots[turn & 1]), strip, 0, 1)
            busy, free = free, busy
            if turn == 1:
                multiply(busy, response, busy, size, np.bool_(True), np.bool_(False))
        _empty(busy, y[item], tile, sides, grid, valid, width)


@Threaded
def _run(
    team: int, x: Array, y: Array, width: int, grid: Pair, valid: Pair, responses: Array, steps: Array, roots: Array,
    which: Array, work: Array,
) -> None:  # fmt: skip
    spread(team, len(work), _part, (x, y, width, grid, valid, responses, steps, roots, which, work))


@lru_cache(maxsize=64)
def best_tile(shape: Shape, size: Shape) -> tuple[float, Shape]:
    """The cheapest tile for a result of `shape` and a kernel of `size`, after its cost in entries of cached tiles."""

    def cost(sides: Shape) -> float:
        tiles = math.prod(-(-n // (side + 1 - k)) for n, side, k in zip(shape, sides, size, strict=True))
        rounded = -(-tiles // 4) * 4  # pairs, on two threads
        return rounded * math.prod(sides) * max(math.prod(sides) / _CACHED, 1) ** 0.2

    fitting = product(*([side for side in _SIDES if side >= k] for k in size))
    return min(((cost(sides), sides) for sides in fitting), default=(math.inf, ()))


class Tiles:
    """y[i, j] = Σ kernel[a, b]·x[i + a, j + b], for planes y of one `shape` and a stack of `kernels`."""

    def __init__(self, shape: Shape, kernels: Array) -> None:
        real, size = kernels.dtype, kernels.shape[1:]
        sides = best_tile(shape, size)[1]
        there, back = transforms(sides, real, False)
        responses = torch.fft.fft2(torch.from_numpy(kernels.copy()), sides).contiguous().numpy()
        self._valid = tuple(side + 1 - k for side, k in zip(sides, size, strict=True))
        self._grid = tuple(-(-n // valid) for n, valid in zip(shape, self._valid, strict=True))
        self._tables = responses.reshape(len(kernels), -1).view(real), np.r_[there.steps, back.steps], there.roots
        self._room = 2 * there.size + there.room * VECTOR // real.itemsize

    def __call__(self, x: Array, y: Array, width: int, which: Array) -> None:
        """Both are contiguous `(items, rows, reals)`, `width` reals to an entry. `which` kernel is for each, or all."""
        threads = threads_for(4 * y.size)
        work = pool.empty((threads, self._room), y.dtype)
        _run(threads, x, y, width, self._grid, self._valid, *self._tables, which, work)
