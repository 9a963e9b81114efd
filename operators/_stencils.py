"""Convolution by real kernels on the CPU, as sums over a signal that is extended past its ends.

Kernels come as a stack, and `which` has the position of each item's, or one position for all items.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.threads import threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals
from torch_l1pareto.operators._direct_kernels import SLACK, correlate, correlate_planes, extend, fold
from torch_l1pareto.operators._filter_kernels import shaped
from torch_l1pareto.operators._segments import Segments
from torch_l1pareto.operators._tile_kernels import Tiles

Array = np.ndarray

_PAD_MODES: dict[str, Any] = {"circular": "wrap", "zero": "constant", "reflect": "symmetric"}


class _Frame(NamedTuple):
    """Where each entry of an extended signal comes from, and where the sums over it start; all counted in reals."""

    rows: Array
    columns: Array
    inside: int
    starts: Array
    strides: Array
    out_shape: Shape


@lru_cache(maxsize=128)
def _frame(shape: Shape, size: Shape, before: Shape, after: Shape, boundary: str, width: int) -> _Frame:
    def extended(sizes: Shape, margins: list[tuple[int, int]]) -> Array:
        index = np.arange(1, math.prod(sizes) + 1).reshape(sizes)
        return (np.pad(index, margins, _PAD_MODES[boundary]) if sizes else index).ravel() - 1

    margins = list(zip(before, after, strict=True))
    grid = tuple(n + sum(margin) for n, margin in zip(shape, margins, strict=True))
    out_shape = tuple(n + 1 - k for n, k in zip(grid, size, strict=True))
    columns = (width * extended(shape[-1:], margins[-1:])[:, None] + np.arange(width)).ravel()
    strides = width * np.array([math.prod(grid[axis + 1 :]) for axis in range(len(grid))])
    starts = strides[:-1] @ np.indices(out_shape[:-1]).reshape(len(shape) - 1, math.prod(out_shape[:-1]))
    return _Frame(extended(shape[:-1], margins[:-1]), columns, width * before[-1], starts, strides, out_shape)


def significant(kernels: Array) -> Array:
    """Which taps are not lost in the round-off of their kernel."""
    magnitude = abs(kernels).reshape(len(kernels), -1)
    level = magnitude.max(1, keepdims=True) * (np.finfo(kernels.dtype).eps / magnitude.shape[1])
    return (magnitude > level).reshape(kernels.shape)


class Stencil:
    """Convolution as a sum over the taps or, if `tiled`, by FFTs of parts of a line or a plane."""

    def __init__(self, shape: Shape, kernels: Array, origin: Shape, boundary: str, tiled: bool = False) -> None:
        self._shape, self._size, self._boundary = shape, kernels.shape[1:], boundary
        self._reach = tuple(k - 1 for k in self._size)
        self._after = tuple(min(i, reach) for i, reach in zip(origin, self._reach, strict=True))
        self._before = tuple(reach - i for i, reach in zip(self._after, self._reach, strict=True))
        self._kernels, self._tiled = kernels, tiled
        self._layouts: dict[tuple[bool, int], tuple[_Frame, Array]] = {}
        self._tiles: dict[bool, Tiles | Segments] = {}  # for each direction
        if not tiled:
            kept = significant(kernels)
            used = np.asarray(kept.any(0))
            self.weights, self._taps = np.ascontiguousarray((kernels * kept)[:, used]), np.array(used.nonzero())

    def layout(self, adjoint: bool, width: int) -> tuple[_Frame, Array]:
        """The frame, and the offset of each tap in it."""
        if (adjoint, width) not in self._layouts:
            frame = self._framed(adjoint, width)
            offsets = frame.strides @ self._taps
            self._layouts[adjoint, width] = frame, offsets if adjoint else frame.strides @ self._reach - offsets
        return self._layouts[adjoint, width]

    def _framed(self, adjoint: bool, width: int) -> _Frame:
        if not adjoint:
            return _frame(self._shape, self._size, self._before, self._after, self._boundary, width)
        if self._boundary == "reflect":  # the full correlation, to be folded back
            return _frame(self._shape, self._size, self._reach, self._reach, "zero", width)
        return _frame(self._shape, self._size, self._after, self._before, self._boundary, width)

    def apply(self, x: Array, which: Array, adjoint: bool) -> Array:
        real, width = self._kernels.dtype, 2 if x.dtype.kind == "c" else 1
        frame = self._framed(adjoint, width)
        lines = as_reals(x).astype(real, copy=False).reshape(-1, math.prod(self._shape[:-1]), self._shape[-1] * width)
        items, size = len(lines), len(frame.rows) * len(frame.columns)
        extended = pool.empty((items * size + SLACK,), real)
        extended[-SLACK:] = 0  # leftovers might be denormal, and slow
        planes, threads = extended[:-SLACK].reshape(items, len(frame.rows), -1), threads_for(items * size)
        extend(threads, threads, lines, planes, frame.rows, frame.columns, frame.inside)
        y = pool.empty((items, len(frame.starts), frame.out_shape[-1] * width), real)
        if not self._tiled:
            offsets = self.layout(adjoint, width)[1]
            threads = threads_for(y.size * len(offsets) // 16)
            correlate(threads, extended, size, frame.starts, offsets, self.weights, which, y)
        else:
            if adjoint not in self._tiles:
                kernels = self._kernels if adjoint else np.flip(self._kernels, tuple(range(1, self._kernels.ndim)))
                self._tiles[adjoint] = Segments(kernels) if kernels.ndim == 2 else Tiles(frame.out_shape, kernels)
            self._tiles[adjoint](planes, y, width, which)
        if adjoint and self._boundary == "reflect":
            frame = self._framed(False, width)
            full, y = y, pool.zeros(lines.shape, real)
            fold(full, y, frame.rows, frame.columns, frame.inside)
        return shaped(y, width, x.shape)


class Separable:
    """The stencils of a plane's two axes at once. Neither may need folding."""

    def __init__(self, shape: Shape, down: Array, across: Array, origin: Shape, boundary: str) -> None:
        """`down` and `across` have a line for each kernel."""
        self._shape = shape
        self._down = Stencil(shape, down.reshape(len(down), -1, 1), origin, boundary)
        self._across = Stencil(shape, across.reshape(len(down), 1, -1), origin, boundary)
        self._taps = self._down.weights.shape[1] + self._across.weights.shape[1]
        self._layouts: dict[tuple[bool, int], tuple[tuple[Any, ...], int, int]] = {}

    def _layout(self, adjoint: bool, width: int) -> tuple[tuple[Any, ...], int, int]:
        """The arguments of `correlate_planes` for the axes, and the lengths of a thread's `lines` and `places`."""
        (tall, steps), (wide, offsets) = self._down.layout(adjoint, width), self._across.layout(adjoint, width)
        down = tall.rows, steps // (self._shape[1] * width), self._down.weights
        spaced = len(steps) + SLACK  # so that a line can be aligned, and threads share no cache line
        across = wide.columns, offsets, self._across.weights
        return (down, across, wide.inside), len(wide.columns) + SLACK + spaced, spaced

    def apply(self, x: Array, which: Array, adjoint: bool) -> Array:
        real, width = self._down.weights.dtype, 2 if x.dtype.kind == "c" else 1
        if (adjoint, width) not in self._layouts:
            self._layouts[adjoint, width] = self._layout(adjoint, width)
        axes, line, places = self._layouts[adjoint, width]
        planes = as_reals(x).astype(real, copy=False).reshape(-1, self._shape[0], self._shape[1] * width)
        y, threads = pool.empty(planes.shape, real), threads_for(planes.size * self._taps // 16)
        room = np.zeros((threads, line), real), np.empty((threads, places), np.int64)
        correlate_planes(threads, planes, y, *axes, which, *room)
        return shaped(y, width, x.shape)
