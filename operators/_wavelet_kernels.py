"""Decimated and undecimated wavelet transforms on the CPU, from one two-channel filtering loop.

Arrays are flat and real; `width` is 2 where they hold complex numbers, and 1 otherwise.
"""

from __future__ import annotations

import math

import numpy as np
from numba import prange

from torch_l1pareto.kernels.threads import Threaded, serial, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals
from torch_l1pareto.linop.simd import Pointer, deinterleave, interleave, lanes, load, pointer, repeat, store, zero

Array = np.ndarray


@serial
def _filter(a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, p: Pointer, q: Pointer, n: int) -> None:
    """(p[i], q[i]) = Σₜ taps[t] @ (a[at[2t] + i], b[at[2t + 1] + i]) for i < n, where taps is `(T, 2, 2)`."""
    for i in range(0, n, lanes(a)):
        first = second = zero(a)
        for t in range(T):
            u, v = load(a + at[2 * t] + i, n - i), load(b + at[2 * t + 1] + i, n - i)
            first += u * repeat(taps + 4 * t) + v * repeat(taps + 4 * t + 1)
            second += u * repeat(taps + 4 * t + 2) + v * repeat(taps + 4 * t + 3)
        store(p + i, n - i, first)
        store(q + i, n - i, second)


@serial
def _copy(x: Pointer, y: Pointer, n: int) -> None:
    for i in range(0, n, lanes(x)):
        store(y + i, n - i, load(x + i, n - i))


@serial
def _wrap(i: int, n: int) -> int:
    """i % n for an i that is seldom outside, without a division."""
    while i < 0:
        i += n
    while i >= n:
        i -= n
    return i


@serial
def _extend(line: Pointer, n: int, margin: int) -> None:
    """Continue n entries periodically on both sides."""
    after = before = 0
    for i in range(margin if n else 0):
        line[n + i], line[-1 - i] = line[after], line[n - 1 - before]
        after = before = after + 1 if after + 1 < n else 0


@serial
def _analyse(
    x: Pointer, coarse: Pointer, y: Pointer, stride: int, h: int, w: int, width: int,
    taps: Pointer, T: int, line: Pointer, at: Pointer,
) -> None:  # fmt: skip
    """One level of x `(h, w)`: the coarse band to `coarse`, compact, and the others to rows of y `stride` apart."""
    V, row, half, odd, margin = lanes(x), w * width, (w >> 1) * width, (w & 1) * width, (T >> 1) * width
    gap, rows, across = half + 2 * margin, (h + 1) >> 1, at + 2 * T
    evens = line + 2 * row + margin  # after two filtered rows; the odd samples are `gap` further
    for j in range(2 * T):
        across[j] = ((j + 1 - T) & 1) * gap + ((j + 1 - T) >> 1) * width
    for k in range(rows):
        paired = 2 * k + 1 < h
        if paired:
            for j in range(2 * T):
                at[j] = _wrap(2 * k + j + 1 - T, h & ~1) * row
            _filter(x, x, at, taps, T, line, line + row, row)
        for band in range(1 + paired):
            source, out = line + band * row if paired else x + 2 * k * row, y + (k + band * rows) * stride
            low = out if band else coarse + k * (half + odd)
            for i in range(0, half, V):
                left = 2 * (half - i)
                u, v = deinterleave(load(source + 2 * i, left), load(source + 2 * i + V, left - V), width)
                store(evens + i, half - i, u)
                store(evens + gap + i, half - i, v)
            _extend(evens, half, margin)
            _extend(evens + gap, half, margin)
            _filter(evens, evens, across, taps, T, low, out + half + odd, half)
            _copy(source + 2 * half, low + half, odd)


@serial
def _synthesise(
    x: Pointer, coarse: Pointer, y: Pointer, stride: int, h: int, w: int, width: int,
    taps: Pointer, T: int, line: Pointer, at: Pointer,
) -> None:  # fmt: skip
    """The adjoint of `_analyse`, given its taps transposed."""
    V, row, half, odd, margin = lanes(x), w * width, (w >> 1) * width, (w & 1) * width, (T >> 1) * width
    gap, rows, across = half + 2 * margin + odd, (h + 1) >> 1, at + 2 * T
    halves = line + margin  # the low and the high half of two rows, `gap` apart, then the two phases of one
    for t in range(T):
        across[2 * t] = across[2 * t + 1] = margin - t * width
    for k in range(rows):
        paired = 2 * k + 1 < h
        for side in range(2):
            high = y + side * (half + odd)
            low, step, n = (high, stride, half) if side else (coarse, half + odd, half + odd)
            if paired:
                for t in range(T):
                    i = _wrap(k - t, h >> 1)
                    at[2 * t], at[2 * t + 1] = i * step, (rows + i) * stride
                _filter(low, high, at, taps, T, halves + side * gap, halves + (side + 2) * gap, n)
            else:
                _copy(low + k * step, halves + side * gap, n)
        for parity in range(1 + paired):
            out = x + (_wrap(2 * k + parity + 1 - T, h & ~1) if paired else 2 * k) * row
            low, first, second = halves + 2 * parity * gap, halves + 4 * gap, halves + 5 * gap
            _copy(low + half, out + 2 * half, odd)
            _extend(low, half, margin)
            _extend(low + gap, half, margin)
            _filter(low, low + gap, across, taps, T, first, second, half)
            if T & 1 == 0:  # pairs then start on odd samples, and the row's first sample ends the last pair
                _copy(second + (half - width), second + -width, width)
                first, second = second + -width, first
            for i in range(0, half, V):
                u, v = interleave(load(first + i, half - i), load(second + i, half - i), width)
                store(out + 2 * i, 2 * (half - i), u)
                store(out + 2 * i + V, 2 * (half - i) - V, v)


@serial
def _pyramids(
    x: Array, y: Array, start: int, stop: int, h: int, w: int, width: int, levels: int,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    """All levels between the `(h, w)` planes `start` to `stop` of x, and their coefficients in y."""
    size, stride, quarter = h * w * width, w * width, ((h + 1) >> 1) * ((w + 1) >> 1) * width
    spare, line = pointer(work), pointer(work) + 2 * quarter  # coarse bands alternate between two spare quarters
    rows, row, coarsest = -(-h >> levels), -(-w >> levels) * width, spare + ((levels - 1) & 1) * quarter
    bank, T, at = pointer(taps), len(taps), pointer(index)
    for item in range(start, stop):
        bands = pointer(y) + item * size
        for i in range(rows if adjoint else 0):
            _copy(bands + i * stride, coarsest + i * row, row)
        for step in range(levels):
            level = levels - 1 - step if adjoint else step
            fine = spare + (~level & 1) * quarter if level else pointer(x) + item * size
            coarse = spare + (level & 1) * quarter
            if adjoint:
                _synthesise(fine, coarse, bands, stride, -(-h >> level), -(-w >> level), width, bank, T, line, at)
            else:
                _analyse(fine, coarse, bands, stride, -(-h >> level), -(-w >> level), width, bank, T, line, at)
        for i in range(0 if adjoint else rows):
            _copy(coarsest + i * row, bands + i * stride, row)


@Threaded
def _pyramids_in_parts(
    x: Array, y: Array, n: int, parts: int, h: int, w: int, width: int, levels: int,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    for part in prange(parts):
        i = np.int64(part)
        _pyramids(x, y, n * i // parts, n * (i + 1) // parts, h, w, width, levels, taps, adjoint, work[i], index[i])


def _flat(x: Array, taps: Array) -> tuple[Array, int]:
    """The reals of x at the precision of `taps`, and its `width`."""
    return as_reals(x).astype(taps.dtype, copy=False), 2 if x.dtype.kind == "c" else 1


def _shaped(reals: Array, width: int, shape: Shape) -> Array:
    return (reals if width == 1 else reals.view(f"c{2 * reals.itemsize}")).reshape(shape)


def planar(h: int, w: int, levels: int, taps: Array, adjoint: bool, x: Array) -> Array:
    """The decimated transform, or its adjoint, of each `(h, w)` plane of x."""
    given, width = _flat(x, taps)
    result, items = np.empty_like(given), x.size // (h * w)
    image, bands = (result, given) if adjoint else (given, result)
    threads = 1 if items == 1 else threads_for(given.size)
    work = np.empty((threads, width * ((h + 1) * (w + 1) // 2 + 4 * w + 8 * len(taps) + 16)), taps.dtype)
    index = np.empty((threads, 4 * len(taps) + 16), np.int64)  # a cache line more, so that threads share none
    if threads == 1:
        _pyramids(image, bands, 0, items, h, w, width, levels, taps, adjoint, work[0], index[0])
    else:
        _pyramids_in_parts(threads, image, bands, items, threads, h, w, width, levels, taps, adjoint, work, index)
    return _shaped(result, width, x.shape)


@serial
def _split_planes(x: Array, y: Array, depth: int, plane: int, taps: Array, adjoint: bool, index: Array) -> None:
    """One level along the axis of length `depth` between x and y, both `(items, depth, plane)`."""
    bank, T, at, half, rows = pointer(taps), len(taps), pointer(index), depth >> 1, (depth + 1) >> 1
    for start in range(0, len(x), depth * plane):
        fine, low = pointer(x) + start, pointer(y) + start
        high = low + rows * plane
        for k in range(half):
            for j in range(2 * T):
                at[j] = (_wrap(k - (j >> 1), half) if adjoint else _wrap(2 * k + j + 1 - T, 2 * half)) * plane
            if adjoint:
                first, second = _wrap(2 * k + 1 - T, 2 * half), _wrap(2 * k + 2 - T, 2 * half)
                _filter(low, high, at, bank, T, fine + first * plane, fine + second * plane, plane)
            else:
                _filter(fine, fine, at, bank, T, low + k * plane, high + k * plane, plane)
        last, middle = fine + 2 * half * plane, low + half * plane
        _copy(middle if adjoint else last, last if adjoint else middle, (depth & 1) * plane)


def volume(blocks: list[Shape], taps: Array, adjoint: bool, x: Array) -> Array:
    """The decimated transform, or its adjoint, of each volume of x; `blocks` has the shape that each level splits."""
    x = x.copy()
    for depth, h, w in blocks[::-1] if adjoint else blocks:
        block = x[..., :depth, :h, :w]
        given, width = _flat(planar(h, w, 1, taps, adjoint, block), taps)
        result = np.empty_like(given)
        image, bands = (result, given) if adjoint else (given, result)
        _split_planes(image, bands, depth, h * w * width, taps, adjoint, np.empty(2 * len(taps), np.int64))
        block[...] = _shaped(result, width, block.shape)
    return x


@serial
def _filter_cyclically(
    a: Pointer, b: Pointer, shifts: Pointer, taps: Pointer, T: int,
    p: Pointer, q: Pointer, period: int, size: int, at: Pointer,
) -> None:  # fmt: skip
    """`_filter` on each run of `period` entries, of which term j reads `shifts[j]` ahead, cyclically."""
    for run in range(0, size, period):
        start = 0
        while start < period:
            n = period - start  # up to where the next term wraps around
            for j in range(2 * T):
                at[j] = _wrap(start + shifts[j], period)
                n = min(n, period - at[j])
            _filter(a + run, b + run, at, taps, T, p + run + start, q + run + start, n)
            start += n


@serial
def _trees(
    x: Array, y: Array, start: int, stop: int, periods: Array, shifts: Array,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    """All levels between the items `start` to `stop` of x and their undecimated bands in y.

    A level is a binary tree: node k splits into 2k and 2k + 1 along the next axis, and the leaves are the bands.
    `work` has two slots that coarse bands alternate between, then the inner nodes from 2.
    """
    levels, ndim, size = len(shifts), len(periods), periods[0]
    details, nodes, bank, T, at = (1 << ndim) - 1, pointer(work), pointer(taps), len(taps), pointer(index)
    for item in range(start, stop):
        image, bands = pointer(x) + item * size, pointer(y) + item * (1 + levels * details) * size
        for step in range(levels * details):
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
            ahead = pointer(shifts) + (level * ndim + axis) * 2 * T
            _filter_cyclically(a, b, ahead, bank, T, p, q, periods[axis], size, at)


@Threaded
def _trees_in_parts(
    x: Array, y: Array, n: int, parts: int, periods: Array, shifts: Array,
    taps: Array, adjoint: bool, work: Array, index: Array,
) -> None:  # fmt: skip
    for part in prange(parts):
        i = np.int64(part)
        _trees(x, y, n * i // parts, n * (i + 1) // parts, periods, shifts, taps, adjoint, work[i], index[i])


def undecimated(bands: Shape, periods: Array, shifts: Array, taps: Array, adjoint: bool, x: Array) -> Array:
    """The undecimated transform of each item of x into an array of shape `bands`, or its adjoint."""
    old, new = (bands, bands[1:]) if adjoint else (bands[1:], bands)
    given, width = _flat(x, taps)
    items = x.size // math.prod(old)
    result = np.empty(items * math.prod(new) * width, taps.dtype)
    image, stack = (result, given) if adjoint else (given, result)
    threads, tables = 1 if items == 1 else threads_for(stack.size), (periods * width, shifts * width, taps, adjoint)
    work = np.empty((threads, width * math.prod(bands[1:]) << len(periods)), taps.dtype)
    index = np.empty((threads, 2 * len(taps) + 16), np.int64)
    if threads == 1:
        _trees(image, stack, 0, items, *tables, work[0], index[0])
    else:
        _trees_in_parts(threads, image, stack, items, threads, *tables, work, index)
    return _shaped(result, width, x.shape[: -len(old)] + new)
