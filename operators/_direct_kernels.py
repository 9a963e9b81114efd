"""Convolution by direct sums on the CPU. Arrays are real; complex numbers are pairs.

Weights have a row for each kernel. The items fall into as many equal runs as `which` has entries, and a run uses the
row that its entry names.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import Pointer, aligned, lanes, load, pointer, repeat, store, will_read, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, serial

Array = np.ndarray


@helper
def _extend(part: int, parts: int, x: Array, extended: Array, rows: Array, columns: Array, inside: int) -> None:
    height, width, length, jobs = x.shape[1], x.shape[2], len(columns), len(x) * len(rows)
    for job in range(jobs * part // parts, jobs * (part + 1) // parts):
        item, i = divmod(job, len(rows))
        present = rows[i] >= 0
        source, target = pointer(x) + (item * height + rows[i] * present) * width, pointer(extended) + job * length
        for j in range(0, width, lanes(source)):
            store(target + inside + j, width - j, load(source + j, width - j) if present else zero(source))
        for k in range(length - width):
            j = k if k < inside else k + width
            target[j] = source[columns[j]] if present & (columns[j] >= 0) else 0


@Threaded
def extend(team: int, parts: int, x: Array, extended: Array, rows: Array, columns: Array, inside: int) -> None:
    """extended[:, i, j] = x[:, rows[i], columns[j]], or zero at a negative index. Columns from `inside` are x's own."""
    spread(team, parts, _extend, (parts, x, extended, rows, columns, inside))


@serial
def fold(extended: Array, x: Array, rows: Array, columns: Array, inside: int) -> None:
    """Add the adjoint of `extend` to x, for indices that are never negative."""
    height, width, length = x.shape[1], x.shape[2], len(columns)
    for item in range(len(x)):
        for i in range(len(rows)):
            source = pointer(extended) + (item * len(rows) + i) * length
            target = pointer(x) + (item * height + rows[i]) * width
            for j in range(0, width, lanes(source)):
                store(target + j, width - j, load(target + j, width - j) + load(source + inside + j, width - j))
            for k in range(length - width):
                j = k if k < inside else k + width
                target[columns[j]] += source[j]


@helper
def kernel_of(item: int, items: int, which: Array) -> int:
    """The row of the weights for one of so many items."""
    return int(which[item * len(which) // items if len(which) > 1 else 0])


@helper
def _correlate_row(
    x: Pointer, offsets: Pointer, weights: Pointer, taps: int, y: Pointer, n: int, later: Pointer
) -> None:
    """Meanwhile it fetches the row that is wanted `later`."""
    V = lanes(x)
    for i in range(0, n, 4 * V):
        a = b = c = d = zero(x)
        for t in range(taps):
            at, w = x + i + offsets[t], repeat(weights + t)
            a += w * load(at, V)
            b += w * load(at + V, V)
            c += w * load(at + 2 * V, V)
            d += w * load(at + 3 * V, V)
        for j in range(4):
            will_read(later, i + j * V)
        store(y + i, n - i, a)
        store(y + i + V, n - i - V, b)
        store(y + i + 2 * V, n - i - 2 * V, c)
        store(y + i + 3 * V, n - i - 3 * V, d)


SLACK = 64  # `correlate` reads, and ignores, up to this many entries beyond the last that it needs
_SPAN = 4096  # entries of a long row that one task computes


@helper
def _correlate(
    task: int, x: Array, size: int, starts: Array, offsets: Array, weights: Array, which: Array, y: Array
) -> None:
    n = y.shape[2]
    job, piece = divmod(task, -(-n // _SPAN))
    (item, row), at = divmod(job, len(starts)), piece * _SPAN
    source, target = pointer(x) + (item * size + starts[row] + at), pointer(y) + (job * n + at)
    own = pointer(weights) + kernel_of(item, len(y), which) * len(offsets)
    count = min(n - at, _SPAN)
    _correlate_row(source, pointer(offsets), own, len(offsets), target, count, target + count)


@Threaded
def correlate(
    team: int, x: Array, size: int, starts: Array, offsets: Array, weights: Array, which: Array, y: Array
) -> None:
    """y[item, row, j] = Σₜ weights[t]·x[item·size + starts[row] + offsets[t] + j]."""
    tasks = len(y) * len(starts) * -(-y.shape[2] // _SPAN)
    spread(team, tasks, _correlate, (x, size, starts, offsets, weights, which, y))


@helper
def _taps_down(row: int, n: int, down: tuple[Array, ...], kernel: int, at: Pointer, factors: Pointer) -> int:
    """List and count the taps that meet the plane, with their offsets from this row of n entries."""
    (rows, steps, taps), count = down, 0
    for t in range(len(steps)):
        origin = pointer(rows)[row + steps[t]]
        at[count], factors[count] = (origin - row) * n, taps[kernel, t]
        count += origin >= 0
    return count


@helper
def _fill_margin(line: Pointer, middle: Pointer, columns: Pointer, start: int, stop: int) -> None:
    for j in range(start, stop):
        line[j] = middle[columns[j]] if columns[j] >= 0 else 0


@helper
def _correlate_plane(
    part: int, x: Array, y: Array, down: tuple[Array, ...], across: tuple[Array, ...], inside: int,
    which: Array, lines: Array, places: Array,
) -> None:  # fmt: skip
    (columns, offsets, weights), (items, height, n), at = across, x.shape, pointer(places[part])
    middle, rows, reach = aligned(lines[part, inside:]), pointer(down[0]), len(down[0]) - height
    line, factors, V = middle + -inside, middle + (len(columns) - inside + SLACK), lanes(middle)
    (_, first, last), whole = span(part, len(lines), items * height), n - n % (4 * V)
    for item in range(first // height, -(-last // height)):
        kernel, count, steady = kernel_of(item, items, which), np.int64(0), False
        for row in range(max(first - item * height, 0), min(last - item * height, height)):
            source, target = pointer(x) + (item * height + row) * n, pointer(y) + (item * height + row) * n
            interior = rows[row] >= 0 and rows[row + reach] == rows[row] + reach
            if not (steady and interior):  # all rows that no boundary affects have the same list
                count = _taps_down(row, n, down, kernel, at, factors)
            steady, coming = interior, rows[row + reach] + 1 - row if interior else 0
            _correlate_row(source, at, factors, count, middle, whole, source + coming * n)
            for j in range(whole, n, V):  # x has no slack
                total = zero(line)
                for t in range(count):
                    total += repeat(factors + t) * load(source + at[t] + j, n - j)
                store(middle + j, n - j, total)
            _fill_margin(line, middle, pointer(columns), np.int64(0), inside)
            _fill_margin(line, middle, pointer(columns), inside + n, len(columns))
            _correlate_row(line, pointer(offsets), pointer(weights[kernel]), len(offsets), target, n, target + n)


@Threaded
def correlate_planes(
    team: int, x: Array, y: Array, down: tuple[Array, ...], across: tuple[Array, ...], inside: int,
    which: Array, lines: Array, places: Array,
) -> None:  # fmt: skip
    """`extend` and `correlate` along each axis of the planes of x, in one pass over them.

    `down` and `across` hold an axis's indices as for `extend`, and its taps' offsets and weights. Each thread has a row
    of `places`, for the taps down, and of `lines`, for an extended row, its slack and those taps.
    """
    spread(team, len(lines), _correlate_plane, (x, y, down, across, inside, which, lines, places))
