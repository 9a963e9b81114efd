"""The undecimated wavelet transform on the CPU."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.simd import Pointer, lanes, load, pointer, repeat, store, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.operators._filter_kernels import Array, filter_pair, flat, shaped, wrap

_FEW = 4  # fewer entries than this are not worth a vector
_CHUNK = 4096  # entries that stay in the cache for all the passes of `_filter_cyclically`


@helper
def _segment(start: int, shifts: Pointer, T: int, period: int, at: Pointer) -> int:
    """Set where each term reads for the entry `start` of a run, and count the entries until a term wraps around."""
    n = period - start
    for j in range(2 * T):
        at[j] = wrap(start + shifts[j], period)
        n = min(n, period - at[j])
    return n


@helper
def _filter_span(
    a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, p: Pointer, q: Pointer, n: int, one: bool
) -> None:
    """`filter_pair`, of which `one` wants only p."""
    if n < _FEW:
        for i in range(n):
            first = second = taps[0] - taps[0]
            for t in range(T):
                u, v = a[at[2 * t] + i], b[at[2 * t + 1] + i]
                first += u * taps[4 * t] + v * taps[4 * t + 1]
                second += u * taps[4 * t + 2] + v * taps[4 * t + 3]
            q[i], p[i] = second, first
    elif one:
        for i in range(0, n, lanes(a)):
            left = right = zero(a)
            for t in range(T):
                left += load(a + at[2 * t] + i, n - i) * repeat(taps + 4 * t)
                right += load(b + at[2 * t + 1] + i, n - i) * repeat(taps + 4 * t + 1)
            store(p + i, n - i, left + right)
    else:
        filter_pair(a, b, at, taps, T, p, q, n)


@helper
def _filter_cyclically(
    a: Pointer, b: Pointer, shifts: Pointer, taps: Pointer, T: int,
    p: Pointer, q: Pointer, one: bool, period: int, lo: int, hi: int, at: Pointer,
) -> None:  # fmt: skip
    """`_filter_span` from lo to hi, where term j reads `shifts[j]` ahead, cyclically within runs of `period` entries.

    A run falls into segments in which no term wraps around. The widest is taken for all runs in one go, and the others
    then mend what that has left between them.
    """
    start: Any = np.int64(0)  # a literal would have the helpers compiled once more
    widest = best = start
    while start < period:
        n = _segment(start, shifts, T, period, at)
        if n > widest:
            widest, best = n, start
        start += n
    first, last, start = lo - lo % period, hi - 1 - (hi - 1) % period, best
    while True:
        n = _segment(start, shifts, T, period, at)
        merged = last - first if start == best else 0
        for run in range(first + start, last - merged + start + 1, period):
            i, stop = max(run, lo), min(run + merged + n, hi)
            _filter_span(a + (i - start), b + (i - start), at, taps, T, p + i, q + i, stop - i, one)
        if (start := start + n if start + n < period else 0) == best:
            return


@helper
def _trees(
    part: int, x: Array, y: Array, n: int, periods: Array, shifts: Array, taps: Array, adjoint: bool,
    work: Array, index: Array, first: int, last: int,
) -> None:  # fmt: skip
    """The steps `first` to `last` between the n items of x and their undecimated bands in y.

    A level is a binary tree: a step splits node k into 2k and 2k + 1 along the next axis, and the leaves are the bands.
    A row of `work` has two slots that coarse bands alternate between, then the inner nodes from 2. If each part has a
    row, a part is some of the items; otherwise it is some of the entries of each.
    """
    levels, ndim, size, pieces = len(shifts), len(periods), periods[0], len(index) // len(work)
    share, piece = divmod(part, pieces)
    details, nodes, bank, T, at = (1 << ndim) - 1, pointer(work[share]), pointer(taps), len(taps), pointer(index[part])
    lo, hi = size * piece // pieces, size * (piece + 1) // pieces
    for item in range(n * share // len(work), n * (share + 1) // len(work)):
        image, bands = pointer(x) + item * size, pointer(y) + item * (1 + levels * details) * size
        for step in range(first, last):
            position = levels * details - 1 - step if adjoint else step
            level, node = position // details, position % details + 1
            axis = (node > 1) + (node > 3)
            parent = nodes + node * size if axis else nodes + (level & 1) * size if level else image
            low = nodes + 2 * node * size
            if axis == ndim - 1:
                low = bands + ((levels - 2 - level) * details + 2 * node - 1) * size
            high = low + size
            if 2 * node == details + 1 and level < levels - 1:
                low = nodes + (~level & 1) * size
            a, b, p, q = (low, high, parent, parent) if adjoint else (parent, parent, low, high)
            ahead, period = pointer(shifts) + (level * ndim + axis) * 2 * T, periods[axis]
            chunk = period * max(1, _CHUNK // period)
            for i in range(lo, hi, chunk):
                _filter_cyclically(a, b, ahead, bank, T, p, q, adjoint, period, i, min(i + chunk, hi), at)


@Threaded
def _trees_in_parts(
    team: int, x: Array, y: Array, n: int, periods: Array, shifts: Array,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    steps = len(shifts) * ((1 << len(periods)) - 1)
    together = steps if len(work) == len(index) else 1  # threads that share an item wait for each other after a step
    for i in range(0, steps, together):
        spread(team, len(index), _trees, (x, y, n, periods, shifts, taps, adjoint, work, index, i, i + together))


def undecimated(bands: Shape, periods: Array, shifts: Array, taps: Array, adjoint: bool, x: Array) -> Array:
    """The undecimated transform of each item of x into an array of shape `bands`, or its adjoint."""
    old, new = (bands, bands[1:]) if adjoint else (bands[1:], bands)
    given, width = flat(x, taps)
    items = x.size // math.prod(old)
    result = pool.empty((items * math.prod(new) * width,), taps.dtype)
    image, stack = (result, given) if adjoint else (given, result)
    threads = threads_for(image.size if items == 1 else stack.size)
    tables = periods * width, shifts * width, taps, adjoint
    work = pool.empty((1 if items == 1 else threads, width * math.prod(bands[1:]) << len(periods)), taps.dtype)
    index = np.empty((threads, 2 * len(taps) + 16), np.int64)
    _trees_in_parts(threads, image, stack, items, *tables, work, index)
    return shaped(result, width, x.shape[: -len(old)] + new)
