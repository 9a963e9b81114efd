"""A complex FFT over two or more axes, between two entrywise products.

Library FFTs are several times slower at the sizes of MRI, which often have a large prime factor.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import (
    VECTOR,
    Pointer,
    aligned,
    lanes,
    load,
    parts,
    pointer,
    repeat,
    store,
    times_i,
    transpose,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape, broadcast_batches
from torch_l1pareto.linop.host import leading_axes
from torch_l1pareto.operators._butterflies import NO_VECTORS, transform_strip
from torch_l1pareto.operators._fft_recipes import LONGEST, is_smooth, recipe, stacked

Array = np.ndarray

NONE = -1  # in a job, no factor


@helper
def first_axis_last(
    x: Pointer, y: Pointer, size: int, steps: Pointer, roots: Pointer, strip: Pointer, part: int, shares: int
) -> None:
    """Transform the first axis of x `(n, m)` into the last axis of y `(m, n)`, for one `part` of the columns.

    The tables are those of `axis_tables`, and the strip has `strip_room`.
    """
    V, n = lanes(x), steps[0]
    m, side = size // (2 * n), V >> 1
    tile, scale, strips = strip + n * V, repeat(roots), -(-m // side)
    for column in range(strips * part // shares * side, strips * (part + 1) // shares * side, side):
        for i in range(n):
            store(strip + i * V, V, scale * load(x + 2 * (steps[1 + i] * m + column), 2 * (m - column)))
        transform_strip(strip, n, steps + (2 * n + 1), roots + 2, tile, (x, NO_VECTORS))
        for k in range(0, n, side):
            if k + side <= n and column + side <= m:
                transpose(strip, steps + (1 + n + k), y + 2 * (column * n + k), 2 * n)
                continue
            for i in range(side):
                store(tile + i * V, V, load(strip + steps[1 + n + min(k + i, n - 1)] * V, V))
            transpose(tile, V, tile, V)
            for i in range(side):
                if column + i < m:
                    store(y + 2 * ((column + i) * n + k), 2 * (n - k), load(tile + i * V, V))


@helper
def multiply(x: Pointer, w: Pointer, y: Pointer, size: int, conjugate: bool, add: bool) -> None:
    for i in range(0, size, lanes(x)):
        v = load(x + i, size - i)
        real, imaginary = parts(load(w + i, size - i))
        v = v * real - times_i(v) * imaginary if conjugate else v * real + times_i(v) * imaginary
        store(y + i, size - i, v + load(y + i, size - i) if add else v)


@helper
def _piece(size: int, piece: int, pieces: int) -> tuple[int, int]:
    """Where a piece of `size` reals starts and stops, on whole vectors."""
    _, first, last = span(piece, pieces, -(-size // 16))
    return min(16 * first, size), min(16 * last, size)


@helper
def _run(
    part: int, x: Array, before: Array, after: Array, y: Array, jobs: Array,
    size: int, steps: Array, roots: Array, inverse: bool, planes: Array, strips: Array, first: int, last: int,
) -> None:  # fmt: skip
    """The stages `first` to `last` of a share of the jobs, which has a row of `planes`; or of a piece of its entries.

    The stages are the factor before, each axis, and the factor after. Jobs that go on with the sum of an earlier share
    add up their part of it in the last of the `planes`.
    """
    pieces, ndim = len(strips) // len(planes), len(steps)
    share, piece = divmod(part, pieces)
    _, start, stop = span(share, len(planes), len(jobs))
    strip, (lo, hi) = aligned(strips[part]), _piece(size, piece, pieces)
    for job in range(start, stop):
        source, result = pointer(x) + jobs[job, 0] * size, pointer(y) + jobs[job, 3] * size
        if start and jobs[job, 3] == jobs[start - 1, 3]:
            result = pointer(planes[share, 2])
        free, busy, j, k = aligned(planes[share, 0]), aligned(planes[share, 1]), jobs[job, 1], jobs[job, 2]
        if j != NONE:
            if first == 0:
                multiply(source + lo, pointer(before) + (j * size + lo), busy + lo, hi - lo, inverse, np.bool_(False))
            source = busy
        for axis in range(ndim):
            target = result if axis == ndim - 1 and k == NONE else free
            if first <= 1 + axis < last:
                first_axis_last(source, target, size, pointer(steps[axis]), pointer(roots[axis]), strip, piece, pieces)
            source, free, busy = target, busy, free
        if k != NONE and last > 1 + ndim:
            add = job > start and jobs[job, 3] == jobs[job - 1, 3]
            multiply(source + lo, pointer(after) + (k * size + lo), result + lo, hi - lo, inverse, add)


@Threaded
def _run_all(
    team: int, x: Array, before: Array, after: Array, y: Array, jobs: Array,
    size: int, steps: Array, roots: Array, inverse: bool, planes: Array, strips: Array,
) -> None:  # fmt: skip
    first, last = 1 if jobs[0, 1] == NONE else 0, 1 + len(steps) + (jobs[0, 2] != NONE)
    together = last - first if len(planes) == len(strips) else 1  # threads that share a plane wait for each other
    arguments = x, before, after, y, jobs, size, steps, roots, inverse, planes, strips
    for i in range(first, last, together):
        spread(team, len(strips), _run, (*arguments, i, i + together))
    for share in range(1, len(planes)):
        start = span(share, len(planes), len(jobs))[1]
        if jobs[start, 3] == jobs[start - 1, 3]:
            total, rest = pointer(y) + jobs[start, 3] * size, pointer(planes[share, 2])
            for i in range(0, size, lanes(total)):
                store(total + i, size - i, load(total + i, size - i) + load(rest + i, size - i))


@lru_cache(maxsize=256)
def suits(shape: Shape) -> bool:
    """Whether every axis is short or smooth, and leaves enough columns to fill a vector."""
    return all((n <= LONGEST or is_smooth(n)) and math.prod(shape) >= 4 * n for n in shape)


def axis_tables(n: int, origins: tuple[int, int], inverse: bool) -> tuple[Array, Array]:
    """For a unitary FFT with these origins of samples and of frequencies, which like the direction only reorder rows.

    The steps are n, the order in which rows enter, where each result ends up, and those of the `recipe`. The roots are
    1/√n, and its roots.
    """
    index, found = np.arange(n), recipe(n)
    frequencies = origins[1] - index if inverse else index - origins[1]
    steps = np.r_[n, (index + origins[0]) % n, found.positions[frequencies % n], found.steps]
    return steps.astype(np.int64), np.r_[n**-0.5, found.roots]


def strip_room(shape: Shape) -> int:
    """Vectors for a strip along any of these axes, with a square to transpose, and some to align it."""
    return max(n + recipe(n).spare for n in shape) + 16


class Transform(NamedTuple):
    """A unitary FFT of planes of one shape, in one direction and precision."""

    size: int  # reals in a plane
    steps: Array  # the `axis_tables` of each axis
    roots: Array
    inverse: bool
    room: int  # its `strip_room`

    def __call__(self, x: Array, y: Array, jobs: Array, before: Any = None, after: Any = None) -> None:
        """For each row `(i, j, k, l)` of `jobs`, y[l] = after[k]·FFT(before[j]·x[i]), counting in planes.

        The inverse conjugates both factors, and sums consecutive jobs that share an l.
        """
        real = self.roots.dtype
        x, y = x.reshape(-1).view(real), y.reshape(-1).view(real)
        before, after = (x if factor is None else factor.reshape(-1).view(real) for factor in (before, after))
        threads = threads_for(len(jobs) * self.size)
        shares = min(threads, len(jobs))
        threads -= threads % shares
        planes = pool.empty((shares, 3, self.size + 16), real)
        strips = pool.empty((threads, self.room * VECTOR // real.itemsize), real)
        _run_all(threads, x, before, after, y, jobs, self.size, self.steps, self.roots, self.inverse, planes, strips)

    def each(self, x: Array, y: Array | None = None) -> Array:
        """The transform of every plane of a contiguous complex array, into y, which may be x."""
        y = pool.empty(x.shape, x.dtype) if y is None else y
        self(x, y, _plain_jobs(2 * x.size // self.size))
        return y


@lru_cache(maxsize=64)
def _plain_jobs(count: int) -> Array:
    return np.array([(i, NONE, NONE, i) for i in range(count)], np.int64)


@lru_cache(maxsize=64)
def transforms(shape: Shape, real: Any, centred: bool) -> tuple[Transform, Transform]:
    """The FFT and its inverse for a `shape` that `suits`."""
    there, back = ([axis_tables(n, (n // 2 * centred,) * 2, inverse) for n in shape] for inverse in (False, True))
    steps = [stacked([tables[0] for tables in axes]) for axes in (there, back)]
    roots = stacked([tables[1] for tables in there]).view(np.float64).astype(real)
    size, room = 2 * math.prod(shape), strip_room(shape)
    return Transform(size, steps[0], roots, False, room), Transform(size, steps[1], roots, True, room)


class Encoding:
    """x ↦ mask·FFT(maps·x) and its adjoint, for complex `(*batch, coils, *shape)` maps and `(*batch, *shape)` mask."""

    def __init__(self, maps: Array, mask: Array, ndim: int) -> None:
        self._maps, self._mask, self._ndim = maps, mask, ndim
        self._coils, self._shape = maps.shape[-ndim - 1], maps.shape[-ndim:]
        self._there, self._back = transforms(self._shape, maps.real.dtype, True)

    def _jobs(self, batch: Shape) -> tuple[Shape, Array, Array]:
        return _encoding_jobs(batch, self._maps.shape[: -self._ndim - 1], self._mask.shape[: -self._ndim], self._coils)

    def forward(self, x: Array) -> Array:
        batch, jobs, _ = self._jobs(leading_axes(x, self._shape))
        y = pool.empty((*batch, self._coils, *self._shape), self._maps.dtype)
        self._there(np.ascontiguousarray(x, y.dtype), y, jobs, self._maps, self._mask)
        return y

    def adjoint(self, y: Array) -> Array:
        batch, _, jobs = self._jobs(leading_axes(y, (self._coils, *self._shape)))
        x = pool.empty(batch + self._shape, self._maps.dtype)
        self._back(np.ascontiguousarray(y, x.dtype), x, jobs, self._mask, self._maps)
        return x


@lru_cache(maxsize=64)
def _encoding_jobs(given: Shape, maps: Shape, mask: Shape, coils: int) -> tuple[Shape, Array, Array]:
    """The broadcast of three batch shapes, and the jobs of `Encoding` in each direction."""
    batch, coil = broadcast_batches(given, maps, mask), np.arange(coils)
    source, sensitivity, sampling, item = (np.arange(math.prod(s)).reshape(*s, 1) for s in (given, maps, mask, batch))
    forward = source, sensitivity * coils + coil, sampling, item * coils + coil
    adjoint = source * coils + coil, sampling, sensitivity * coils + coil, item
    there, back = (np.stack(np.broadcast_arrays(*columns), -1).reshape(-1, 4) for columns in (forward, adjoint))
    return batch, there, back
