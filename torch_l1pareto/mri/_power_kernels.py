"""ESPIRiT's power iteration on the CPU. The matrices of a vector's worth of pixels are made and used in the cache."""

from __future__ import annotations

import numpy as np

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
    zero,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

Array = np.ndarray


@helper
def _evaluate(series: Pointer, waves: Pointer, lags: int, coils: int, matrix: Pointer) -> None:
    """The `matrix` by rows, from a `series` by columns."""
    V = lanes(matrix)
    for column in range(coils):
        for row in range(coils):
            terms, real, imaginary = series + 2 * lags * (column * coils + row), zero(matrix), zero(matrix)
            for lag in range(lags):
                wave = load(waves + lag * V, V)
                real += wave * repeat(terms + 2 * lag)
                imaginary += wave * repeat(terms + 2 * lag + 1)
            store(matrix + (row * coils + column) * V, V, real + times_i(imaginary))


@helper
def _multiply(matrix: Pointer, coils: int, vector: Pointer, spare: Pointer) -> None:
    V = lanes(matrix)
    for column in range(coils):
        real, imaginary = parts(load(vector + column * V, V))
        store(spare + 2 * column * V, V, real)
        store(spare + (2 * column + 1) * V, V, imaginary)
    for row in range(coils):
        real, imaginary = zero(matrix), zero(matrix)
        for column in range(coils):
            entry = load(matrix + (row * coils + column) * V, V)
            real += entry * load(spare + 2 * column * V, V)
            imaginary += entry * load(spare + (2 * column + 1) * V, V)
        store(vector + row * V, V, real + times_i(imaginary))


@helper
def _normalise(vector: Pointer, coils: int, least: float, spare: Pointer) -> None:
    """Leaves each pixel's length in both of its lanes of `spare`."""
    V, squares = lanes(vector), zero(vector)
    for coil in range(coils):
        squares += load(vector + coil * V, V) * load(vector + coil * V, V)
    store(spare, V, squares)
    for i in range(0, V, 2):
        spare[i] = spare[i + 1] = length = np.sqrt(spare[i] + spare[i + 1])
        spare[V + i] = spare[V + i + 1] = 1 / max(length, least)
    for coil in range(coils):
        store(vector + coil * V, V, load(vector + coil * V, V) * load(spare + V, V))


@helper
def _lines(
    part: int, series: Array, waves: Array, vectors: Array, values: Array, scaled: Array, least: float, room: Array
) -> None:
    (items, coils, lines, width), lags, matrix = vectors.shape, len(waves), aligned(room[part])
    V = lanes(matrix)
    vector = matrix + coils * coils * V
    spare = vector + coils * V
    _, start, stop = span(part, len(room), items * lines)
    for task in range(start, stop):
        item, line = divmod(task, lines)
        for first in range(0, width, V >> 1):
            count = 2 * (width - first)
            for lag in range(lags):
                store(spare + lag * V, V, load(pointer(waves[lag, first:]), count))
            _evaluate(pointer(series[item, line]), spare, lags, coils, matrix)
            for coil in range(coils):
                store(vector + coil * V, V, load(pointer(vectors[item, coil, line, first:]), count))
            for step in range(len(scaled)):
                if step:
                    _multiply(matrix, coils, vector, spare)
                if scaled[step]:
                    _normalise(vector, coils, least, spare)
            for coil in range(coils):
                store(pointer(vectors[item, coil, line, first:]), count, load(vector + coil * V, V))
            for i in range(min(count, V) >> 1):
                values[item, line, first + i] = spare[2 * i]


@Threaded
def _iterate(
    team: int, series: Array, waves: Array, vectors: Array, values: Array, scaled: Array, least: float, room: Array
) -> None:
    spread(team, len(room), _lines, (series, waves, vectors, values, scaled, least, room))


def iterate(series: Array, waves: Array, vectors: Array, scaled: Array, least: float) -> Array:
    """Overwrite `vectors`, `(items, coils, lines, width)`, and return their last lengths, `(items, lines, width)`.

    The matrices are `series`, `(items, lines, column, row, lags)`, times `waves`, `(lags, width)`. `scaled` says before
    the first product, and after each, whether to divide by the length or, if that is more, by `least`.
    """
    (items, coils, *pixels), real = vectors.shape, vectors.real.dtype
    threads, values = threads_for(vectors.size * coils), np.empty((items, *pixels), real)
    room = np.empty((threads, (coils * (coils + 3) + len(waves) + 1) * VECTOR // real.itemsize), real)
    _iterate(threads, series, waves, vectors, values, scaled, least, room)
    return values
