"""Convolution by direct sums, and weighted scattering, on the CPU. Arrays are real; complex numbers are pairs."""

from __future__ import annotations

import numpy as np
from numba import prange

from torch_l1pareto.kernels.threads import Threaded, serial
from torch_l1pareto.linop.simd import lanes, load, repeat, store, zero

Array = np.ndarray


@serial
def extend(x: Array, extended: Array, rows: Array, columns: Array, inside: int) -> None:
    """extended[:, i, j] = x[:, rows[i], columns[j]], or zero at a negative index. Columns from `inside` are x's own."""
    height, width, length = x.shape[1], x.shape[2], len(columns)
    for item in range(len(x)):
        for i in range(len(rows)):
            row = rows[i]
            source, target = (item * height + row) * width, (item * len(rows) + i) * length + inside
            for j in range(0, width, lanes(x)):
                store(extended, target + j, width - j, load(x, source + j, width - j if row >= 0 else 0))
            for k in range(length - width):
                j = k if k < inside else k + width
                extended[item, i, j] = x[item, row, columns[j]] if row >= 0 and columns[j] >= 0 else 0


@serial
def fold(extended: Array, x: Array, rows: Array, columns: Array, inside: int) -> None:
    """Add the adjoint of `extend` to x, for indices that are never negative."""
    height, width, length = x.shape[1], x.shape[2], len(columns)
    for item in range(len(x)):
        for i in range(len(rows)):
            target, source = (item * height + rows[i]) * width, (item * len(rows) + i) * length + inside
            for j in range(0, width, lanes(x)):
                store(x, target + j, width - j, load(x, target + j, width - j) + load(extended, source + j, width - j))
            for k in range(length - width):
                j = k if k < inside else k + width
                x[item, rows[i], columns[j]] += extended[item, i, j]


@serial
def _correlate_row(x: Array, x0: int, offsets: Array, weights: Array, y: Array, y0: int, n: int) -> None:
    V = lanes(x)
    for i in range(0, n, 4 * V):
        a = b = c = d = zero(x)
        for t in range(len(offsets)):
            at, w = x0 + i + offsets[t], repeat(weights, t)
            a += w * load(x, at, V)
            b += w * load(x, at + V, V)
            c += w * load(x, at + 2 * V, V)
            d += w * load(x, at + 3 * V, V)
        store(y, y0 + i, n - i, a)
        store(y, y0 + i + V, n - i - V, b)
        store(y, y0 + i + 2 * V, n - i - 2 * V, c)
        store(y, y0 + i + 3 * V, n - i - 3 * V, d)


SLACK = 64  # `correlate` reads, and ignores, up to this many entries beyond the last that it needs


@Threaded
def correlate(x: Array, size: int, starts: Array, offsets: Array, weights: Array, y: Array) -> None:
    """y[item, row, j] = Σₜ weights[t]·x[item·size + starts[row] + offsets[t] + j]."""
    items, rows, n = y.shape
    for job in prange(items * rows):
        item, row = divmod(np.int64(job), rows)
        _correlate_row(x, item * size + starts[row], offsets, weights, y, (item * rows + row) * n, n)


@serial
def scatter_pairs(x: Array, source: Array, target: Array, weights: Array, y: Array) -> None:
    """y[:, target[k]] += weights[k]·x[:, source[k]] for the complex numbers that the rows of x and y hold."""
    for item in range(len(x)):
        for k in range(len(weights)):
            i, j = np.uint64(2 * source[k]), np.uint64(2 * target[k])
            y[item, j] += weights[k] * x[item, i]
            y[item, j + np.uint64(1)] += weights[k] * x[item, i + np.uint64(1)]
