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
from torch_l1pareto.linop.simd import deinterleave, interleave, lanes, load, repeat, store, zero

Array = np.ndarray


@serial
def _filter(
    a: Array, b: Array, at: Array, shift: int, taps: Array, p: Array, p0: int, q: Array, q0: int, n: int
) -> None:
    """(p[p0 + i], q[q0 + i]) = Σₜ taps[t] @ (a[at[t, 0] + shift + i], b[at[t, 1] + shift + i]) for i < n."""
    for i in range(0, n, lanes(a)):
        first = second = zero(a)
        for t in range(len(taps)):
            u, v = load(a, at[t, 0] + shift + i, n - i), load(b, at[t, 1] + shift + i, n - i)
            first += u * repeat(taps, 4 * t) + v * repeat(taps, 4 * t + 1)
            second += u * repeat(taps, 4 * t + 2) + v * repeat(taps, 4 * t + 3)
        store(p, p0 + i, n - i, first)
        store(q, q0 + i, n - i, second)


@serial
def _copy(x: Array, x0: int, y: Array, y0: int, n: int) -> None:
    for i in range(0, n, lanes(x)):
        store(y, y0 + i, n - i, load(x, x0 + i, n - i))


@serial
def _wrap(i: int, n: int) -> int:
    """i % n for an i that is seldom outside, without a division."""
    while i < 0:
        i += n
    while i >= n:
        i -= n
    return i


@serial
def _extend(line: Array, start: int, n: int, margin: int) -> None:
    """Continue the n entries at `start` periodically on both sides."""
    for i in range(margin):
        line[start + n + i] = line[start + i]
        line[start - 1 - i] = line[start + n - 1 - i]


@serial
def _analyse(
    x: Array, x0: int, coarse: Array, c0: int, y: Array, y0: int, stride: int,
    h: int, w: int, width: int, taps: Array, line: Array, at: Array,
) -> None:  # fmt: skip
    """One level of the `(h, w)` at x0: the compact coarse band to c0, the others into rows `stride` apart from y0."""
    V, T = lanes(x), len(taps)
    row, half, odd, margin = w * width, (w >> 1) * width, (w & 1) * width, T * width
    evens = 2 * row + margin
    odds = evens + half + 2 * margin
    along, across = at[0], at[1]
    for j in range(2 * T):
        across[j >> 1, j & 1] = (odds if (j + 1 - T) & 1 else evens) + ((j + 1 - T) >> 1) * width
    for k in range((h + 1) >> 1):
        paired = 2 * k + 1 < h
        if paired:
            for j in range(2 * T):
                along[j >> 1, j & 1] = _wrap(2 * k + j + 1 - T, h & ~1) * row
            _filter(x, x, along, x0, taps, line, evens - margin - 2 * row, line, row, row)
        else:
            _copy(x, x0 + 2 * k * row, line, evens - margin - 2 * row, row)
        for band in range(1 + paired):
            start = y0 + (k + band * ((h + 1) >> 1)) * stride
            low, l0 = (y, start) if band else (coarse, c0 + k * (half + odd))
            for i in range(0, half, V):
                left = 2 * (half - i)
                u, v = load(line, band * row + 2 * i, left), load(line, band * row + 2 * i + V, left - V)
                u, v = deinterleave(u, v, width)
                store(line, evens + i, half - i, u)
                store(line, odds + i, half - i, v)
            _extend(line, evens, half, margin - width)
            _extend(line, odds, half, margin - width)
            _filter(line, line, across, row - row, taps, low, l0, y, start + half + odd, half)
            _copy(line, band * row + 2 * half, low, l0 + half, odd)


@serial
def _synthesise(
    x: Array, x0: int, coarse: Array, c0: int, y: Array, y0: int, stride: int,
    h: int, w: int, width: int, taps: Array, line: Array, at: Array,
) -> None:  # fmt: skip
    """The adjoint of `_analyse`, given its taps transposed."""
    V, T = lanes(x), len(taps)
    row, half, odd, margin = w * width, (w >> 1) * width, (w & 1) * width, T * width
    gap = half + 2 * margin  # `line` holds the low and the high half of two rows, then the two phases of one
    phases, rows = 4 * gap, (h + 1) >> 1
    along, across = at[0], at[1]
    for t in range(T):
        across[t, 0], across[t, 1] = margin - t * width, gap + margin - t * width
    for k in range(rows):
        paired = 2 * k + 1 < h
        for side in range(2):
            low, l0, step = (y, y0 + half + odd, stride) if side else (coarse, c0, half + odd)
            start, n = side * gap + margin, half if side else half + odd
            if paired:
                for t in range(T):
                    i = _wrap(k - t, h >> 1)
                    along[t, 0], along[t, 1] = l0 + i * step, y0 + (rows + i) * stride + side * (half + odd)
                _filter(low, y, along, row - row, taps, line, start, line, start + 2 * gap, n)
            else:
                _copy(low, l0 + k * step, line, start, n)
        for parity in range(1 + paired):
            out = x0 + (_wrap(2 * k + parity + 1 - T, h & ~1) if paired else 2 * k) * row
            start = 2 * parity * gap
            _copy(line, start + margin + half, x, out + 2 * half, odd)
            _extend(line, start + margin, half, margin - width)
            _extend(line, start + gap + margin, half, margin - width)
            _filter(line, line, across, start + (T >> 1) * width, taps, line, phases, line, phases + gap, half)
            first, second = phases, phases + gap
            if T & 1 == 0:  # pairs then start on odd samples, and the row's first sample ends the last pair
                _copy(line, second + half - width, line, second - width, width)
                first, second = second - width, first
            for i in range(0, half, V):
                u, v = interleave(load(line, first + i, half - i), load(line, second + i, half - i), width)
                store(x, out + 2 * i, 2 * (half - i), u)
                store(x, out + 2 * i + V, 2 * (half - i) - V, v)


@serial
def _pyramids(
    x: Array, y: Array, start: int, stop: int, h: int, w: int, width: int, levels: int, taps: Array, adjoint: bool
) -> None:
    """All levels between the `(h, w)` planes `start` to `stop` of x, and their coefficients in y."""
    size, stride = h * w * width, w * width
    quarter = ((h + 1) >> 1) * ((w + 1) >> 1) * width
    coarse = np.empty(2 * quarter, x.dtype)  # levels alternate between its halves
    line = np.empty(4 * stride + 16 * len(taps) * width, x.dtype)
    at = np.empty((2, len(taps), 2), np.int64)
    rows, row = -(-h >> levels), -(-w >> levels) * width
    last = ((levels - 1) & 1) * quarter
    for item in range(start, stop):
        y0 = item * size
        for i in range(rows if adjoint else 0):
            _copy(y, y0 + i * stride, coarse, last + i * row, row)
        for step in range(levels):
            level = levels - 1 - step if adjoint else step
            c0 = (level & 1) * quarter
            fine, f0 = (coarse, quarter - c0) if level else (x, y0)
            if adjoint:
                _synthesise(fine, f0, coarse, c0, y, y0, stride, -(-h >> level), -(-w >> level), width, taps, line, at)
            else:
                _analyse(fine, f0, coarse, c0, y, y0, stride, -(-h >> level), -(-w >> level), width, taps, line, at)
        for i in range(0 if adjoint else rows):
            _copy(coarse, last + i * row, y, y0 + i * stride, row)


@Threaded
def _pyramids_in_parts(
    x: Array, y: Array, n: int, parts: int, h: int, w: int, width: int, levels: int, taps: Array, adjoint: bool
) -> None:
    for part in prange(parts):
        i = np.int64(part)
        _pyramids(x, y, n * i // parts, n * (i + 1) // parts, h, w, width, levels, taps, adjoint)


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
    if items == 1 or (threads := threads_for(given.size)) == 1:
        _pyramids(image, bands, 0, items, h, w, width, levels, taps, adjoint)
    else:
        _pyramids_in_parts(threads, image, bands, items, threads, h, w, width, levels, taps, adjoint)
    return _shaped(result, width, x.shape)


@serial
def _split_planes(x: Array, y: Array, items: int, depth: int, plane: int, taps: Array, adjoint: bool) -> None:
    """One level along the axis of length `depth` between x and y, both `(items, depth, plane)`."""
    T, half, rows = len(taps), depth >> 1, (depth + 1) >> 1
    at = np.empty((T, 2), np.int64)
    for item in range(items):
        base = item * depth * plane
        for k in range(half):
            if adjoint:
                for t in range(T):
                    at[t, 0] = _wrap(k - t, half) * plane
                    at[t, 1] = at[t, 0] + rows * plane
                p0, q0 = _wrap(2 * k + 1 - T, 2 * half) * plane, _wrap(2 * k + 2 - T, 2 * half) * plane
                _filter(y, y, at, base, taps, x, base + p0, x, base + q0, plane)
            else:
                for j in range(2 * T):
                    at[j >> 1, j & 1] = _wrap(2 * k + j + 1 - T, 2 * half) * plane
                _filter(x, x, at, base, taps, y, base + k * plane, y, base + (rows + k) * plane, plane)
        last, middle = base + 2 * half * plane, base + half * plane
        if adjoint:
            _copy(y, middle, x, last, (depth & 1) * plane)
        else:
            _copy(x, last, y, middle, (depth & 1) * plane)


def volume(blocks: list[Shape], taps: Array, adjoint: bool, x: Array) -> Array:
    """The decimated transform, or its adjoint, of each volume of x; `blocks` has the shape that each level splits."""
    x = x.copy()
    for depth, h, w in blocks[::-1] if adjoint else blocks:
        block = x[..., :depth, :h, :w]
        given, width = _flat(planar(h, w, 1, taps, adjoint, block), taps)
        result = np.empty_like(given)
        image, bands = (result, given) if adjoint else (given, result)
        _split_planes(image, bands, block.size // (depth * h * w), depth, h * w * width, taps, adjoint)
        block[...] = _shaped(result, width, block.shape)
    return x


@serial
def _filter_cyclically(
    a: Array, a0: int, b: Array, b0: int, shifts: Array, taps: Array,
    p: Array, p0: int, q: Array, q0: int, period: int, size: int, at: Array,
) -> None:  # fmt: skip
    """`_filter` on each run of `period` entries, of which term (t, j) reads `shifts[t, j]` ahead, cyclically."""
    start = 0
    while start < period:
        n = period - start  # up to where the next term wraps around
        for j in range(2 * len(taps)):
            i = _wrap(start + shifts[j >> 1, j & 1], period)
            at[j >> 1, j & 1] = i + (b0 if j & 1 else a0)
            n = min(n, period - i)
        for run in range(0, size, period):
            _filter(a, b, at, run, taps, p, p0 + run + start, q, q0 + run + start, n)
        start += n


@serial
def _trees(
    x: Array, y: Array, start: int, stop: int, periods: Array, shifts: Array, taps: Array, adjoint: bool
) -> None:
    """All levels between the items `start` to `stop` of x and their undecimated bands in y.

    A level is a binary tree: node k splits into 2k and 2k + 1 along the next axis, and the leaves are the bands.
    """
    levels, ndim, size = len(shifts), len(periods), periods[0]
    leaves = 1 << ndim
    work = np.empty(leaves * size, x.dtype)  # two slots for coarse bands, then the inner nodes from 2
    at = np.empty((len(taps), 2), np.int64)
    for item in range(start, stop):
        y0 = item * (1 + levels * (leaves - 1)) * size
        for step in range(levels * (leaves - 1)):
            level, node = divmod(levels * (leaves - 1) - 1 - step if adjoint else step, leaves - 1)
            node += 1
            axis = (node > 1) + (node > 3)
            parent, p0 = (work, node * size) if axis else (work, (level & 1) * size) if level else (x, item * size)
            low, l0, high, h0 = work, 2 * node * size, work, (2 * node + 1) * size
            if axis == ndim - 1:
                band = y0 + ((levels - 1 - level) * (leaves - 1) + 2 * node - leaves) * size
                low, l0, high, h0 = y, band, y, band + size
                if 2 * node == leaves and level < levels - 1:
                    low, l0 = work, (~level & 1) * size
            ahead, period = shifts[level, axis], periods[axis]
            if adjoint:
                _filter_cyclically(low, l0, high, h0, ahead, taps, parent, p0, parent, p0, period, size, at)
            else:
                _filter_cyclically(parent, p0, parent, p0, ahead, taps, low, l0, high, h0, period, size, at)


@Threaded
def _trees_in_parts(
    x: Array, y: Array, n: int, parts: int, periods: Array, shifts: Array, taps: Array, adjoint: bool
) -> None:
    for part in prange(parts):
        i = np.int64(part)
        _trees(x, y, n * i // parts, n * (i + 1) // parts, periods, shifts, taps, adjoint)


def undecimated(bands: Shape, periods: Array, shifts: Array, taps: Array, adjoint: bool, x: Array) -> Array:
    """The undecimated transform of each item of x into an array of shape `bands`, or its adjoint."""
    old, new = (bands, bands[1:]) if adjoint else (bands[1:], bands)
    given, width = _flat(x, taps)
    items = x.size // math.prod(old)
    result = np.empty(items * math.prod(new) * width, taps.dtype)
    image, stack = (result, given) if adjoint else (given, result)
    if items == 1 or (threads := threads_for(stack.size)) == 1:
        _trees(image, stack, 0, items, periods * width, shifts * width, taps, adjoint)
    else:
        _trees_in_parts(threads, image, stack, items, threads, periods * width, shifts * width, taps, adjoint)
    return _shaped(result, width, x.shape[: -len(old)] + new)
