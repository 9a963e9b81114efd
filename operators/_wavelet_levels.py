"""One level of the decimated wavelet transform of a plane, which filters both axes in one pass over it.

Rows are filtered downwards into lines that stay in the cache, and those along their length. Meanwhile the next rows
are fetched.
"""

from __future__ import annotations

from torch_l1pareto.kernels.simd import Pointer, deinterleave, interleave, lanes, load, store, will_read, will_write
from torch_l1pareto.kernels.threads import helper
from torch_l1pareto.operators._filter_kernels import copy, filtered, store_two, wrap


@helper
def _extend(line: Pointer, n: int, margin: int) -> None:
    """Continue n entries periodically on both sides, where there is room for the margin and a vector."""
    V = lanes(line)
    if margin <= n:
        for i in range(0, margin, V):
            store(line + (n + i), V, load(line + i, V))
            store(line + (-V - i), V, load(line + (n - V - i), V))
        return
    after = before = 0
    for i in range(margin if n else 0):
        line[n + i], line[-1 - i] = line[after], line[n - 1 - before]
        after = before = after + 1 if after + 1 < n else 0


@helper
def analyse(
    x: Pointer, coarse: Pointer, y: Pointer, stride: int, h: int, w: int, width: int,
    taps: Pointer, T: int, lines: Pointer, gap: int, at: Pointer, part: int, parts: int,
) -> None:  # fmt: skip
    """One level of x `(h, w)`: the coarse band to `coarse`, compact, and the others to rows of y `stride` apart.

    The four `lines` are `gap` apart. They get the even and the odd samples of two rows that are filtered downwards.
    """
    V, row, half, odd, margin = lanes(x), w * width, (w >> 1) * width, (w & 1) * width, (T >> 1) * width
    rows, across = (h + 1) >> 1, at + 2 * T
    for j in range(2 * T):
        across[j] = ((j + 1 - T) & 1) * gap + ((j + 1 - T) >> 1) * width
    for k in range(rows * part // parts, rows * (part + 1) // parts):
        paired = 2 * k + 1 < h
        for j in range(2 * T if paired else 0):
            at[j] = wrap(2 * k + j + 1 - T, h & ~1) * row
        for i in range(0, row, 2 * V):
            if paired:
                p0, p1, q0, q1 = filtered(x + i, x + i, at, taps, T, row - i)
                for j in range(4):
                    will_read(x, (2 * k + T + 1) * row + 2 * i + j * V)
            else:
                p0, p1 = q0, q1 = load(x + (2 * k * row + i), row - i), load(x + (2 * k * row + i + V), row - i - V)
            (p0, p1), (q0, q1) = deinterleave(p0, p1, width), deinterleave(q0, q1, width)
            line = lines + (i >> 1)
            store(line, V, p0)
            store(line + gap, V, p1)
            store(line + 2 * gap, V, q0)
            store(line + 3 * gap, V, q1)
        for band in range(1 + paired):
            evens, out = lines + 2 * band * gap, y + (k + band * rows) * stride
            low, high = out if band else coarse + k * (half + odd), out + (half + odd)
            copy(evens + half, low + half, odd)
            _extend(evens, half, margin)
            _extend(evens + gap, half, margin)
            for i in range(0, half, 2 * V):
                p0, p1, q0, q1 = filtered(evens + i, evens + i, across, taps, T, half - i)
                for j in range(2 * paired):
                    will_write(low, (stride if band else half + odd) + i + j * V)
                    will_write(high, stride + i + j * V)
                store_two(low + i, half - i, p0, p1)
                store_two(high + i, half - i, q0, q1)


@helper
def synthesise(
    x: Pointer, coarse: Pointer, y: Pointer, stride: int, h: int, w: int, width: int,
    taps: Pointer, T: int, lines: Pointer, gap: int, at: Pointer, part: int, parts: int,
) -> None:  # fmt: skip
    """The adjoint of `analyse`, given its taps transposed.

    Four `lines` get the low and the high half of two rows, and a fifth the last odd samples that were made.
    """
    V, row, half, odd, margin = lanes(x), w * width, (w >> 1) * width, (w & 1) * width, (T >> 1) * width
    rows, across, last = (h + 1) >> 1, at + 2 * T, lines + 4 * gap
    shift = 0 if T & 1 else width  # pairs then start on odd samples, and the row's first sample ends the last pair
    for t in range(T):
        across[2 * t] = across[2 * t + 1] = margin - t * width
    for k in range(rows * part // parts, rows * (part + 1) // parts):
        paired = 2 * k + 1 < h
        for side in range(2):
            high, line = y + side * (half + odd), lines + side * gap
            low, step, n = (high, stride, half) if side else (coarse, half + odd, half + odd)
            if not paired:
                copy(low + k * step, line, n)
                continue
            for t in range(T):
                i = wrap(k - t, h >> 1)
                at[2 * t], at[2 * t + 1] = i * step, (rows + i) * stride
            for i in range(0, n, 2 * V):
                p0, p1, q0, q1 = filtered(low + i, high + i, at, taps, T, n - i)
                for j in range(2):
                    will_read(low, (k + 1) * step + i + j * V)
                    will_read(high, (rows + k + 1) * stride + i + j * V)
                store_two(line + i, 2 * V, p0, p1)
                store_two(line + (2 * gap + i), 2 * V, q0, q1)
        for parity in range(1 + paired):
            low = lines + 2 * parity * gap
            out = x + (wrap(2 * k + parity + 1 - T, h & ~1) if paired else 2 * k) * row
            copy(low + half, out + 2 * half, odd)
            _extend(low, half, margin)
            _extend(low + gap, half, margin)
            for i in range(0, half, 2 * V):
                p0, p1, q0, q1 = filtered(low + i, low + (gap + i), across, taps, T, half - i)
                for j in range(4 * paired):
                    will_write(out, 2 * (row + i) + j * V)
                store_two(last, 2 * V, q0, q1)
                (p0, q0), (p1, q1) = interleave(p0, q0, width), interleave(p1, q1, width)
                store_two(out + (2 * i + shift), 2 * (half - i) - shift, p0, q0)
                store_two(out + (2 * (i + V) + shift), 2 * (half - i - V) - shift, p1, q1)
            for j in range(shift if half else 0):
                out[j] = last[((half - width) & (2 * V - 1)) + j]
