"""Sorting the entries of a sparse matrix by columns, which can take longer than the rest of a solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_columns import Columns
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.simd import will_write
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

Array = np.ndarray

_AHEAD = 16  # entries whose places are being fetched


@helper
def _count(piece: int, m: int, index: Array, counts: Array, faults: Array) -> None:
    """Count a piece's entries in each column. An index out of range is a fault."""
    (_, start, stop), own = span(piece, len(counts), index.shape[1]), counts[piece]
    for k in range(np.uint64(start), np.uint64(stop)):
        i, j = np.uint64(index[0, k]), np.uint64(index[1, k])
        if i >= np.uint64(m) or j >= np.uint64(len(own)):
            faults[0] = True
            return
        own[j] += 1


@helper
def _place(piece: int, index: Array, entries: Array, cursors: Array, M: Columns) -> None:
    (_, start, stop), (_, rows, values), own = span(piece, len(cursors), len(entries)), M, cursors[piece]
    for k in range(np.uint64(start), np.uint64(stop)):
        later = own[np.uint64(index[1, min(k + np.uint64(_AHEAD), np.uint64(stop - 1))])]
        will_write(rows, later)
        will_write(values, later)
        j = np.uint64(index[1, k])
        at = own[j]
        rows[at], values[at], own[j] = index[0, k], entries[k], at + 1


@helper
def _verify(piece: int, pieces: int, M: Columns, faults: Array) -> None:
    """A column whose rows do not rise is a fault, as one of them may repeat."""
    (starts, rows, _), fault = M, False
    _, start, stop = span(piece, pieces, len(starts) - 1)
    for j in range(start, stop):
        for k in range(starts[j] + np.uint64(1), starts[j + 1]):
            fault |= rows[k] <= rows[k - np.uint64(1)]
    if fault:
        faults[0] = True


@Threaded
def _sort(team: int, m: int, index: Array, entries: Array, counts: Array, M: Columns, faults: Array) -> None:
    pieces, starts, total = len(counts), M[0], np.uint64(0)
    spread(team, pieces, _count, (m, index, counts, faults))
    if faults[0]:
        return
    for j in range(counts.shape[1]):
        for piece in range(pieces):
            counts[piece, j], total = total, total + counts[piece, j]
        starts[j + 1] = total
    spread(team, pieces, _place, (index, entries, counts, M))
    spread(team, pieces, _verify, (pieces, M, faults))


def by_columns(index: Array, entries: Array, shape: tuple[int, int]) -> Columns:
    """From the `(2, entries)` index of a COO matrix. Unless that is in order by rows or columns, SciPy does the work.

    Repeated entries are summed, and an index out of range raises.
    """
    (m, n), size = shape, len(entries)
    narrow: Any = np.promote_types(np.min_scalar_type(m - 1), np.uint16)  # the less to read
    if size < 2**32:
        threads = min(threads_for(size), max(size // n, 1))  # each has a count for every column
        M = np.zeros(n + 1, np.uint64), np.empty(size, narrow), np.empty(size, entries.dtype)
        counts, faults = np.zeros((threads, n), np.uint32), np.zeros(1, bool)
        _sort(threads, m, np.ascontiguousarray(index), np.ascontiguousarray(entries), counts, M, faults)
        if not faults[0]:
            return M
    from scipy.sparse import coo_array

    summed = coo_array((entries, tuple(index)), shape).tocsc()
    return summed.indptr.astype(np.uint64), summed.indices.astype(narrow), summed.data
