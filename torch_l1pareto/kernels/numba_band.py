"""The projection of complex128 rows too long for the cache, which are read twice and written once.

A sample tells between which two levels the threshold lies. One pass sums the moduli above that band, and lists the
vectors of eight that have any within it, so the search visits those alone. If the sample has misled, the pass is made
again. `room` is the result, viewed as real numbers; it holds the list until it is written.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels import simd
from torch_l1pareto.kernels.numba_scalars import Array, newton, span
from torch_l1pareto.kernels.simd import broadcast, load, pointer, store, total, where_less
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, inlined

LONG = 2**20  # entries of a row, from which this is faster than keeping all its moduli as `numba_projection` does

_V = 8  # entries in a vector
_SAMPLE = 2048 * _V
_SHARE = 0.02  # of the sample, on each side of its threshold, that the band takes in
_PIECE = 2**15  # entries; longer sums of equal moduli would gather round-off
_AHEAD = 256  # real numbers
# The columns of `sums`, after the three of `newton`: Σ|c| and the count above the band, and the length of the list.
_MASS, _COUNT, _LISTED = 3, 4, 5


@inlined
def _entries(c: Array, i: int, count: int) -> tuple[Any, Any, Any]:
    """Up to eight entries from i, in two vectors, and their squared moduli."""
    p = pointer(c) + 2 * i
    simd.will_read(p, _AHEAD)
    simd.will_read(p, _AHEAD + _V)
    first, second = load(p, 2 * count), load(p + _V, 2 * count - _V)
    real, imaginary = simd.deinterleave(first, second, 1)
    return first, second, real * real + imaginary * imaginary


@helper
def _piece(task: int, pieces: int, n: int) -> tuple[int, int]:
    _, first, last = span(task, pieces, -(-n // _V))
    return _V * first, min(_V * last, n)


@helper
def _above(values: Array, level: float) -> tuple[float, float]:
    mass, count = 0.0, 0
    for j in range(values.size):
        mass += values[j] if values[j] > level else 0.0
        count += values[j] > level
    return mass, np.float64(count)


@helper
def _draw(sample: Array, c: Array) -> None:
    stride = _V * (c.size // sample.size - 1 | 1)  # an odd multiple, so as not to keep to a few columns of an image
    for j in range(sample.size // _V):
        store(pointer(sample) + _V * j, _V, simd.square_root(_entries(c, j * stride + stride // 2, _V)[2]))


@helper
def _guess(sample: Array, radius: float, theta: float) -> float:
    """About the threshold of the sample, if that is over θ."""
    while True:
        mass, count = _above(sample, theta)
        root = (mass - radius) / count
        if not root > 1.03 * theta:
            return root if root > theta else theta
        theta = root


@helper
def _level(sample: Array, theta: float, share: float) -> float:
    """About the level that is this share of the sample above θ, or below it if the share is negative."""
    mass, count = _above(sample, theta)
    wanted = count - share * sample.size
    if wanted <= 0:
        return np.inf
    low, high = (theta, mass / wanted) if share > 0 else (0.0, theta)
    if _above(sample, low)[1] <= wanted:
        return low
    for _ in range(12):
        middle = (low + high) / 2
        count = _above(sample, middle)[1]
        if abs(count - wanted) < abs(share) * sample.size / 4:
            return middle
        low, high = (middle, high) if count > wanted else (low, middle)
    return high if share > 0 else low


@helper
def _sift(task: int, sums: Array, room: Array, c: Array, low: float, high: float) -> None:
    start, stop = _piece(task, len(sums), c.size)
    nought, one, floor, ceiling = broadcast(0.0), broadcast(1.0), broadcast(low * low), broadcast(high * high)
    mass, count, end = nought, nought, 2 * start
    for i in range(start, stop, _V):
        squares = _entries(c, i, stop - i)[2]  # which are compared, as the roots take long to come
        moduli = simd.square_root(squares)
        mass += where_less(ceiling, squares, moduli, nought)
        count += where_less(ceiling, squares, one, nought)
        within = where_less(ceiling, squares, nought, where_less(floor, squares, one, nought))
        store(pointer(room) + end, _V, within * moduli)
        end += _V * simd.any_nonzero(within)
    sums[task, _MASS], sums[task, _COUNT], sums[task, _LISTED] = total(mass, sums), total(count, sums), end - 2 * start


@helper
def _tail(task: int, sums: Array, room: Array, theta: float) -> None:
    start, found = 2 * _piece(task, len(sums), room.size // 2)[0], sums[task]
    mass, count = _above(room[start : start + np.int64(found[_LISTED])], theta)
    found[0], found[1], found[2] = found[_MASS] + mass, found[_COUNT] + count, found[_COUNT] + count


@helper
def _threshold(team: int, sums: Array, numbers: Array, room: Array, c: Array, sample: Array) -> None:
    """Find θ for one row of `numbers`, which is as in `newton`, by at most three passes.

    A Newton step that leaves the band is still a lower bound, from which the next band starts. The third has no top.
    """
    k, scale = numbers[0], sample.size / c.size
    _draw(sample, c)
    guess = _guess(sample, scale * k[0], 0.0)
    low, high = _level(sample, guess, -_SHARE), _level(sample, guess, _SHARE)
    k[1], k[2] = low, -1.0
    while True:
        spread(team, len(sums), _sift, (sums, room, c, low, high))
        first, theta = k[2] == -1, low
        while low <= k[1] <= high:
            theta = k[1]
            spread(team, len(sums), _tail, (sums, room, theta))
            if not newton(0, len(sums), sums, numbers):
                return
        # A sample can lack the few entries that make up most of a sum, but its counts are sound.
        mass, count = _above(sample, theta)
        guess = _guess(sample, mass - theta * count - scale * k[2] * (k[1] - theta), k[1])
        low, high = k[1], _level(sample, guess, _SHARE) if first else np.inf
        k[2] = 0.0  # forget the count, but let θ only rise


@helper
def _shrink(task: int, sums: Array, room: Array, c: Array, theta: float) -> None:
    start, stop = _piece(task, len(sums), c.size)
    nought, level, aligned = broadcast(0.0), broadcast(theta), room.ctypes.data % simd.VECTOR == 0
    norm = nought
    for i in range(start, stop, _V):
        first, second, squares = _entries(c, i, stop - i)
        moduli = simd.square_root(squares)
        kept = where_less(moduli, level, nought, moduli - level)  # NaN stays
        factors = where_less(level, moduli, kept / moduli, nought)
        left, right = simd.interleave(factors, factors, 1)
        p, count = pointer(room) + 2 * i, 2 * (stop - i)
        if aligned and count >= 2 * _V:
            simd.stream(p, left * first)
            simd.stream(p + _V, right * second)
        else:
            store(p, count, left * first)
            store(p + _V, count - _V, right * second)
        norm += kept
    simd.end_streams()
    sums[task, 0] = total(norm, sums)


@Threaded
def project(team: int, numbers: Array, room: Array, c: Array) -> None:
    """Project one row after another. Each has its radius in `numbers`, and gets θ and its norm beside that."""
    pieces = c.shape[1] // _PIECE
    sums, sample = np.empty((pieces, 8)), np.empty(_SAMPLE)
    for item in range(len(c)):
        _threshold(team, sums, numbers[item : item + 1], room[item], c[item], sample)
        spread(team, pieces, _shrink, (sums, room[item], c[item], numbers[item, 1]))
        numbers[item, 2] = 0.0
        for task in range(pieces):
            numbers[item, 2] += sums[task, 0]
