"""Rows of a local operator's Gram matrix, which are sparse.

Columns that are far apart share a probe: AᴴA of the sum of their unit vectors holds all their rows side by side. So the
number of products depends on how crowded a set is, and not on its size, as in estimating a sparse Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_l1pareto.solver.working_local_probes import Probes

Array = np.ndarray
Affords = Callable[[float], bool]  # so many probes


def overlaps(probes: Probes, index: Array, old: int, room: float, affords: Affords) -> tuple[Any, int] | None:
    """Those of the entries `index[old:]` with all of `index`, in CSR, and the number of probes that they took.

    None if they need `room` numbers or more, or too many probes. The diagonal is raised by the `error` of the probes.
    """
    from scipy.sparse import csr_array

    from torch_l1pareto.kernels.numba_local import read_rows

    new = index[old:]
    if not affords(len(new) * probes.window.prod() / np.prod(probes.shape)):  # even if they were evenly spread
        return None
    if (pattern := _pattern(probes, index, new, room)) is None or (sets := _sets(index, *pattern, affords)) is None:
        return None
    starts, others = pattern
    values = np.empty(len(others))
    for rows in sets:
        read_rows(starts, others, values, rows, index, probes.response(new[rows]))
    values[np.arange(old, len(index), dtype=np.int32).repeat(np.diff(starts)) == others] *= 1 + probes.error
    return csr_array((values, others, starts), shape=(len(new), len(index))), len(sets)


def _pattern(probes: Probes, index: Array, new: Array, room: float) -> tuple[Array, Array] | None:
    """For each of the `new` entries, the positions in `index` of those in its window, as in CSR."""
    from torch_l1pareto.kernels.numba_local import count_neighbours, list_neighbours

    shape, window, slots = probes.shape, probes.window, np.full(probes.shape, -1, np.int32)
    slots.ravel()[index] = np.arange(len(index))
    slots = np.pad(slots, np.stack([window // 2, (window - 1) // 2], 1), "wrap")
    corners = np.ravel_multi_index(np.unravel_index(new, shape), slots.shape)
    offsets = np.ravel_multi_index(tuple(np.indices(tuple(window)).reshape(len(window), -1)), slots.shape)
    counts = np.zeros(len(new) + 1, np.int32)
    count_neighbours(slots.ravel(), corners, offsets, counts[1:])
    if counts.sum(dtype=float) >= room:
        return None
    starts = counts.cumsum(dtype=np.int32)
    others = np.empty(starts[-1], np.int32)
    list_neighbours(slots.ravel(), corners, offsets, others)
    return starts, others


def _sets(index: Array, starts: Array, others: Array, affords: Affords) -> list[Array] | None:
    """The rows of that pattern, in sets that can each share a probe."""
    from torch_l1pareto.kernels.numba_local import next_probe

    sets, waiting = [], np.arange(len(starts) - 1)
    while len(waiting):
        count = next_probe(starts, others, waiting, np.zeros(len(index), bool))
        sets.append(waiting[:count])
        waiting = waiting[count:]
        if not affords(len(sets)):
            return None
    return sets
