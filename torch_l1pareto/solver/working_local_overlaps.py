"""Rows of a local operator's Gram matrix, which are sparse.

Under a convolution most rows are shifts of one stencil, and a single random product shows which. Of the others, those
that are far apart share a probe: AᴴA of the sum of their unit vectors holds them side by side. So the number of
products depends on how crowded a set is, and not on its size, as in estimating a sparse Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from torch_l1pareto.solver.working_local_probes import Probes

Array = np.ndarray
Affords = Callable[[float], bool]  # so many probes

_ALIKE = 2  # times the error of the probes: by how much a row may differ from the stencil


def overlaps(probes: Probes, index: Array, old: int, room: float, affords: Affords) -> tuple[Any, int] | None:
    """Those of the entries `index[old:]` with all of `index`, in CSR, and the number of probes that they took.

    None if they need `room` numbers or more, or too many probes. The diagonal is raised by the `error` of the probes.
    """
    from torch_l1pareto.kernels.numba_local import read_rows

    new = index[old:]
    if not affords(len(new) * probes.window.prod() / np.prod(probes.shape)):  # about what their search costs
        return None
    if (rows := _shifted(probes, index, new, room)) is None:
        return None
    starts, others = rows.indptr, rows.indices
    if (sets := _sets(index, starts, others, _unlike(probes, index, rows), affords)) is None:
        return None
    for sharing in sets:
        read_rows(starts, others, rows.data, sharing, index, probes.response(new[sharing]))
    rows.data[np.arange(old, len(index), dtype=np.int32).repeat(np.diff(starts)) == others] *= 1 + probes.error
    return rows, len(sets) + 1  # and the random one


def _shifted(probes: Probes, index: Array, new: Array, room: float) -> Any:
    """For each of the `new` entries, the stencil at those of `index` that are in its window; in CSR, or None."""
    from scipy.sparse import csr_array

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
    others, values = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    list_neighbours(slots.ravel(), corners, offsets, probes.stencil, others, values)
    return csr_array((values, others, starts), shape=(len(new), len(index)))


def _unlike(probes: Probes, index: Array, rows: Any) -> Array:
    """Which of these last `rows` the operator does not have, as at a border."""
    new, rng = index[len(index) - rows.shape[0] :], np.random.default_rng(0)
    z = (rng.uniform(0.5, 1, len(index)) * rng.choice([-1, 1], len(index))).astype(np.float32)
    errors = abs(probes.response(index, z)[new] - rows @ z)
    return np.flatnonzero(~(errors < _ALIKE * probes.error * abs(probes.stencil).max()))


def _sets(index: Array, starts: Array, others: Array, waiting: Array, affords: Affords) -> list[Array] | None:
    """The `waiting` rows of a pattern in CSR, in sets that can each share a probe."""
    from torch_l1pareto.kernels.numba_local import next_probe

    sets = []
    while len(waiting):
        count = next_probe(starts, others, waiting, np.zeros(len(index), bool))
        sets.append(waiting[:count])
        waiting = waiting[count:]
        if not affords(len(sets)):
            return None
    return sets
