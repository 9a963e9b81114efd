"""Products of a dense matrix on the CPU. With few vectors they are bound by memory, so they avoid reading it."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.kernels import numba_gemm
from torch_l1pareto.kernels.simd import (
    add_product,
    broadcast,
    lanes,
    load,
    load_like,
    pointer,
    store,
    total,
    width_of,
    zero,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper, serial, threads_for

Array = np.ndarray

FEW = 6  # with more vectors than this, dense products are bound by arithmetic
_NARROW_AFTER = 10  # products that pay for a bfloat16 copy of a matrix that it holds exactly, such as one of 0 and ±1
_NARROW_ABOVE = 2**20  # bytes; a smaller matrix stays in the cache anyway
_CACHED = 2**17  # bytes of rows that stay in the cache while one vector after another uses them
# One long sum loses digits that the proof of an exact answer needs. From so many rows on, it is made of runs, whose own
# sums have up to so many entries.
_LONG, _PARTIAL = 4096, 2**15
_COLUMN_BYTES = 2**28  # the most that is spent on contiguous copies of columns


@helper
def _dots(part: int, parts: int, M: Array, x: Array, y: Array) -> None:
    """y[0, :, i] = x @ M[i] for this part of the i."""
    m, n = len(M), M.shape[1] * width_of(x)
    start, stop = m * part // parts, m * (part + 1) // parts
    for i in range(start, stop, 4):
        i1, i2, i3 = min(i + 1, stop - 1), min(i + 2, stop - 1), min(i + 3, stop - 1)
        for item in range(len(x)):
            vector, out = pointer(x) + item * n, y[0, item]
            a = b = c = d = zero(vector)
            for j in range(0, n, lanes(vector)):
                v, column = load(vector + j, n - j), pointer(M) + j
                a = add_product(a, load_like(v, column + i * n, n - j), v, x)
                b = add_product(b, load_like(v, column + i1 * n, n - j), v, x)
                c = add_product(c, load_like(v, column + i2 * n, n - j), v, x)
                d = add_product(d, load_like(v, column + i3 * n, n - j), v, x)
            out[i], out[i1], out[i2], out[i3] = total(a, x), total(b, x), total(c, x), total(d, x)


@allocating
def _combine(part: int, parts: int, M: Array, rows: Array, x: Array, y: Array, step: int) -> None:
    """y[part] = Σᵢ x[:, i]·M[rows[i]] over this part of the i, without reading a row whose weight is zero.

    The items take turns every `step` rows.
    """
    m, n = x.shape[1], M.shape[1] * width_of(x)
    start, stop = m * part // parts, m * (part + 1) // parts
    kept, sums, size = np.empty(stop - start + 4, np.int64), pointer(y[part]), len(x) * n
    for j in range(0, size, lanes(sums)):
        store(sums + j, size - j, zero(sums))
    for first in range(start, stop, step):
        for item in range(len(x)):
            weights, out, count = x[item], sums + item * n, 0
            for i in range(first, min(first + step, stop)):
                kept[count] = i
                count += weights[np.uint64(i)] != 0
            for k in range(0, count, 4):
                i0, i1 = kept[k], kept[min(k + 1, count - 1)]
                i2, i3 = kept[min(k + 2, count - 1)], kept[min(k + 3, count - 1)]
                a = broadcast(weights[i0])
                b = broadcast(weights[i1]) if k + 1 < count else zero(out)
                c = broadcast(weights[i2]) if k + 2 < count else zero(out)
                d = broadcast(weights[i3]) if k + 3 < count else zero(out)
                i0, i1, i2, i3 = rows[i0] * n, rows[i1] * n, rows[i2] * n, rows[i3] * n
                for j in range(0, n, lanes(out)):
                    v, column = load(out + j, n - j), pointer(M) + j
                    v = add_product(v, load_like(v, column + i0, n - j), a, x)
                    v = add_product(v, load_like(v, column + i1, n - j), b, x)
                    v = add_product(v, load_like(v, column + i2, n - j), c, x)
                    store(out + j, n - j, add_product(v, load_like(v, column + i3, n - j), d, x))


@Threaded
def _product(team: int, M: Array, rows: Array, x: Array, y: Array, parts: int, combine: bool, step: int) -> None:
    """Each thread takes the same rows of M in both directions, and may find them in its cache."""
    if combine:
        spread(team, parts, _combine, (parts, M, rows, x, y, step))
    else:
        spread(team, parts, _dots, (parts, M, x, y))


@serial
def _find_missing(x: Array, slots: Array, missing: Array) -> tuple[int, int]:
    """Count the nonzeros of x, and list and count those of their columns that have no slot."""
    nonzeros = count = 0
    for j in range(len(slots)):
        missing[j] = 0
    for item in range(len(x)):
        for j in range(len(slots)):
            missing[j] += x[item, j] != 0
    for j in range(len(slots)):
        uses = missing[j]
        nonzeros += uses
        missing[count] = j
        count += (uses > 0) & (slots[j] < 0)
    return nonzeros, count


@serial
def _copy_columns(M: Array, wanted: Array, columns: Array, slots: Array, used: int) -> None:
    for first in range(0, len(M), 16):  # a block of rows at a time, so that whole cache lines are used on both sides
        for k in range(len(wanted)):
            j = wanted[k]
            slots[j] = used + k
            for i in range(first, min(first + 16, len(M))):
                columns[used + k, i] = M[i, j]


def _as_bfloat16(M: Array) -> Array | None:
    """The bits of M in bfloat16, if that loses nothing."""
    if M.dtype.kind == "c":
        return None
    narrow = torch.empty(M.shape, dtype=torch.bfloat16, device="cpu")
    step = max(1, 2**16 // M.shape[1])
    for start in range(0, len(M), step):
        rows = torch.from_numpy(M[start : start + step])
        if not torch.equal(narrow[start : start + step].copy_(rows).to(rows.dtype), rows):
            return None
    return narrow.view(torch.int16).numpy()


def is_compiled(items: int, entries: int) -> bool:
    """Whether a dense product of this size is ours, and not torch's."""
    return items <= FEW or numba_gemm.pays(items, entries)


class DenseProducts:
    """x @ M.T and x @ M for the rows x of a matrix, M being row-major. It serves one solve, and learns as it goes."""

    def __init__(self, M: Array) -> None:
        self._matrix = self._stored = M
        self._rows = np.arange(len(M))
        self._products = 0
        # The columns that sparse vectors have needed so far, each as a row of `_columns`.
        n = M.shape[1]
        self._columns = M[:0]
        self._slots, self._missing = np.full(n, -1), np.empty(n, np.int64)
        self._capacity, self._used, self._credit = min(n, _COLUMN_BYTES // (len(M) * M.itemsize)), 0, 0

    def _launch(self, M: Array, rows: Array, x: Array, work: int, combine: bool, step: int = 0, runs: int = 1) -> Array:
        """The threads share at least so many `runs` of rows."""
        threads = threads_for(work // 4)
        parts = -(-runs // threads) * threads
        y = np.empty((parts if combine else 1, len(x), M.shape[combine]), x.dtype)
        _product(threads, M, rows, x, y, parts, combine, step or x.shape[1])
        if len(y) == 1:
            return y[0]
        with np.errstate(all="ignore"):
            return y.sum(0)

    def dense(self, x: Array, combine: bool) -> Array:
        """x @ M if that is to `combine` the rows, or x @ M.T. If that `is_compiled`, x may be more precise than M."""
        if len(x) > FEW:
            if numba_gemm.pays(len(x), self._matrix.size):
                return numba_gemm.multiply(x, self._matrix, transposed=not combine)
            M = torch.from_numpy(self._matrix)
            return (torch.from_numpy(x) @ (M if combine else M.T)).numpy()
        self._products += 1
        if self._products == _NARROW_AFTER and self._matrix.nbytes > _NARROW_ABOVE:
            narrow = _as_bfloat16(self._matrix)
            self._stored = self._matrix if narrow is None else narrow
        step = 4 * max(1, _CACHED // (4 * self._matrix.shape[1] * x.itemsize))
        m, n = self._matrix.shape
        runs = 1 if m < _LONG else max(min(math.isqrt(m), _PARTIAL // (len(x) * n)), 1)
        return self._launch(self._stored, self._rows, x, len(x) * self._matrix.size, combine, step, runs)

    def combine_rows(self, x: Array) -> Array:
        """x @ M."""
        if len(x) > FEW and (nonzeros := np.count_nonzero(x)) * FEW < x.size:
            return self._launch(self._stored, self._rows, x, nonzeros * self._matrix.shape[1], True)
        return self.dense(x, True)

    def combine_columns(self, x: Array) -> Array:
        """x @ M.T."""
        m, n = self._matrix.shape
        nonzeros, count = _find_missing(x, self._slots, self._missing)
        if nonzeros * (2 if len(x) == 1 else FEW) > x.size or self._used + count > self._capacity:
            return self.dense(x, False)
        # Copying a column costs some 16 times its share of a dense product: spend only what dense products have cost.
        self._credit += n * max(1, len(x) // FEW)
        if 16 * count > self._credit:
            return self.dense(x, False)
        if count:
            if not self._used:
                self._columns = np.empty((self._capacity, m), x.dtype)  # its pages are mapped as they are written
            _copy_columns(self._matrix, self._missing[:count], self._columns, self._slots, self._used)
            self._used += count
            self._credit -= 16 * count
        return self._launch(
            self._columns if self._used else np.empty((0, m), x.dtype), self._slots, x, nonzeros * m, True
        )
