"""The unitary FFT of long lines of any length. Torch sets one up at every call, which can take longer than the FFT.

A line is read as a plane: its columns are transformed, and after a transposition and twiddles, its columns again. A
length without suitable factors becomes a convolution with a chirp (Bluestein, 1970), at twice the length.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import (
    VECTOR,
    Pointer,
    aligned,
    factor,
    lanes,
    load,
    parts,
    pointer,
    store,
    times_factor,
    times_i,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, pieces_for, threads_for
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.linop.runs import runs
from torch_l1pareto.operators._butterflies import NO_VECTORS, transform_strip
from torch_l1pareto.operators._fft_kernels import axis_tables, first_axis_last, multiply, strip_room
from torch_l1pareto.operators._fft_recipes import COPY, LONGEST, padded_lengths, stacked, strip_cost

Array = np.ndarray


@helper
def _columns(
    y: Pointer, m: int, steps: Pointer, roots: Pointer, twiddles: Pointer, strip: Pointer, piece: int, pieces: int
) -> None:
    """Twiddle and transform a piece of the columns of y `(n, m)`, in place."""
    V, n = lanes(y), steps[0]
    _, first, last = span(piece, pieces, -(-2 * m // V))
    for k in range(first, last):
        top, count, coarse = y + k * V, 2 * m - k * V, twiddles + n * (V + 2 * k)
        for i in range(n):
            v, (real, imaginary) = load(top + 2 * m * steps[1 + i], count), parts(load(twiddles + i * V, V))
            store(strip + i * V, V, times_factor(v * real + times_i(v) * imaginary, factor(coarse + 2 * i)))
        transform_strip(strip, n, steps + (2 * n + 1), roots + 2, strip + n * V, (y, NO_VECTORS))
        for i in range(n):
            store(top + 2 * m * i, count, load(strip + steps[1 + n + i] * V, V))


@helper
def _part(
    part: int, pieces: int, x: Array, y: Array, steps: Array, roots: Array, twiddles: Array, strips: Array, stage: int
) -> None:
    """One of the two stages for a thread's share of the tasks; or both, if those are whole lines."""
    strip, (_, start, stop) = aligned(strips[part]), span(part, len(strips), len(x) * pieces)
    for task in range(start, stop):
        line, piece = divmod(task, pieces)
        source, target = pointer(x[line]), pointer(y[line])
        if stage == 0:
            first_axis_last(source, target, x.shape[1], pointer(steps[0]), pointer(roots[0]), strip, piece, pieces)
        if stage == 1 or pieces == 1:
            _columns(target, steps[0, 0], pointer(steps[1]), pointer(roots[1]), pointer(twiddles), strip, piece, pieces)


@Threaded
def _run(
    team: int, pieces: int, x: Array, y: Array, steps: Array, roots: Array, twiddles: Array, strips: Array
) -> None:
    for stage in range(min(pieces, 2)):
        spread(team, len(strips), _part, (pieces, x, y, steps, roots, twiddles, strips, stage))


@dataclass(frozen=True, eq=False)
class _Plane:
    """The FFT of lines, each as a plane."""

    steps: Array  # the `axis_tables` of both stages
    roots: Array
    twiddles: Array  # for each row that enters the second: a vector for its lanes; then a number for each strip and row
    room: int

    def __call__(self, x: Array) -> Array:
        y, real, threads = pool.empty(x.shape, x.dtype), self.roots.dtype, threads_for(4 * x.size)
        strips = pool.empty((threads, self.room * VECTOR // real.itemsize), real)
        _run(
            threads,
            pieces_for(len(x), threads),
            x.view(real),
            y.view(real),
            self.steps,
            self.roots,
            self.twiddles,
            strips,
        )
        return y


def _plane(rows: int, columns: int, dtype: np.dtype[Any], origin: int, inverse: bool) -> _Plane:
    # Sample j lies at divmod(j, columns) and frequency k at divmod(k, rows), and so do the origins.
    n, side, (a, b), (d, c) = rows * columns, VECTOR // dtype.itemsize, divmod(origin, columns), divmod(origin, rows)
    steps, roots = zip(axis_tables(rows, (a, c), inverse), axis_tables(columns, (b, d), inverse), strict=True)
    samples = (np.arange(columns) + b) % columns - b
    powers = np.r_[np.outer(samples, np.arange(side)).ravel(), np.outer(np.arange(0, rows, side) - c, samples).ravel()]
    twiddles = np.exp((2j if inverse else -2j) * np.pi / n * powers)
    twiddles[: columns * side] *= columns**-0.5
    reals = [table.astype(dtype).view(np.finfo(dtype).dtype) for table in (stacked(roots), twiddles)]
    return _Plane(stacked(steps), reals[0], reals[1], strip_room((rows, columns)))


@helper
def _scale_piece(task: int, pieces: int, x: Array, factors: Array, y: Array, conjugate: bool) -> None:
    line, lo, hi = span(task, pieces, len(factors))
    source, target = pointer(x[line, lo:]), pointer(y[line, lo:])
    multiply(source, pointer(factors[lo:]), target, 2 * (hi - lo), conjugate, np.bool_(False))
    _, lo, hi = span(task, pieces, y.shape[1] - len(factors))
    rest = y[line, len(factors) + lo : len(factors) + hi]
    for j in range(rest.size):
        rest[j] = 0


@Threaded
def _scale(team: int, pieces: int, x: Array, factors: Array, y: Array, conjugate: bool) -> None:
    """The start of each line of x times the factors, into y, whose lines end in zeros."""
    spread(team, len(x) * pieces, _scale_piece, (pieces, x, factors, y, conjugate))


@dataclass(frozen=True, eq=False)
class _Chirped:
    """The FFT of lines by 2jk = j² + k² − (k − j)². The inverse conjugates both tables."""

    chirp: Array
    spectrum: Array  # of the conjugate chirp, over all lags
    there: ArrayMap
    back: ArrayMap
    inverse: bool

    def _times(self, x: Array, factors: Array, y: Array) -> Array:
        threads = threads_for(2 * y.size)
        _scale(threads, pieces_for(len(x), threads), x, factors, y, self.inverse)
        return y

    def __call__(self, x: Array) -> Array:
        y = pool.empty(x.shape, x.dtype)
        for run in runs(len(x), self.spectrum.nbytes):
            z = self.there(self._times(x[run], self.chirp, pool.empty((len(x[run]), len(self.spectrum)), x.dtype)))
            self._times(self.back(self._times(z, self.spectrum, z)), self.chirp, y[run])
        return y


def _chirped(n: int, rows: int, size: int, dtype: np.dtype[Any], origin: int) -> tuple[ArrayMap, ...]:
    """Both directions, for a convolution of that `size`, whose plane has so many `rows`."""
    there, back = (_plane(rows, size // rows, dtype, 0, inverse) for inverse in (False, True))
    lags, kernel = np.arange(n, dtype=np.int64), np.zeros(size, np.complex128)
    kernel[lags] = kernel[-lags] = np.exp(1j * np.pi / n * (lags * lags % (2 * n)))
    chirp, spectrum = kernel[lags - origin].conj().astype(dtype), (np.fft.fft(kernel) / math.sqrt(n)).astype(dtype)
    return tuple(_Chirped(chirp, spectrum, there, back, inverse) for inverse in (False, True))


def _best_plane(n: int, side: int) -> tuple[float, int]:
    """The cost of n entries, `side` of which fill a vector, as a plane; and its number of rows."""

    def stage(length: int, count: int) -> float:
        return -(-count // side) * (strip_cost(length) + 3 * COPY * length) * max(length / 256, 1) ** 0.15

    longest = max(LONGEST, 2 * math.isqrt(n))  # so that a power of two always has a plane
    rows = [d for d in range(2, math.isqrt(n) + 1) if n % d == 0 and n // d <= longest]
    return min(((stage(d, n // d) + stage(n // d, d), d) for d in rows), default=(math.inf, 0))


@lru_cache(maxsize=16)
def line_transforms(n: int, dtype: np.dtype[Any], centred: bool) -> tuple[ArrayMap, ...]:
    """The FFT and its inverse, of contiguous arrays `(lines, n)` of this complex type."""
    side, origin = VECTOR // dtype.itemsize, n // 2 * centred
    cost, rows = _best_plane(n, side)
    (padded_cost, padded_rows), size = min((_best_plane(size, side), size) for size in padded_lengths(2 * n - 1))
    if cost <= 2 * padded_cost + 3 * COPY * size / side:
        return tuple(_plane(rows, n // rows, dtype, origin, inverse) for inverse in (False, True))
    return _chirped(n, padded_rows, size, dtype, origin)
