"""The Gram matrix of a working set under a local operator, which is sparse.

Columns that are far apart share a probe: AᴴA of the sum of their unit vectors holds all their rows side by side. So the
number of products depends on how crowded the set is, and not on its size, as in estimating a sparse Jacobian.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.solver.explicit import innermost
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import as_real, scales_of, zero_x
from torch_l1pareto.solver.working_local_probes import Probes
from torch_l1pareto.solver.working_set_budget import LocalBudget
from torch_l1pareto.solver.working_terms import Layout

Array = np.ndarray


class LocalGram:
    """The Gram `matrix` of the real entries `index`, in the variables of the problem. No column is held or dropped.

    Its diagonal is raised by the `error` of the probes, so that no step by it overshoots.
    """

    def __init__(self, problem: Problem, layout: Layout, probes: Probes, budget: LocalBudget) -> None:
        from scipy.sparse import csr_array

        self._problem, self.layout, self._probes, self._budget = problem, layout, probes, budget
        self._scales, self.error = scales_of(problem, layout), probes.error
        self.index, self.squares = np.empty(0, np.int64), np.empty(0)
        self.matrix: Any = csr_array((0, 0))

    @property
    def places(self) -> Array:
        return self.index

    def add(self, new: Array, room: float) -> bool:
        """Append entries, unless the matrix would need `room` numbers or more, or too many probes."""
        from scipy.sparse import csr_array, hstack, vstack

        if not len(new):
            return True
        old, index = len(self.index), np.append(self.index, new)
        if (pattern := self._pattern(index, new, room)) is None or (sets := self._sets(index, *pattern)) is None:
            return False
        starts, others = pattern
        rows = csr_array((self._read(index, sets, starts, others), others, starts), shape=(len(new), len(index)))
        if old:
            border = vstack([hstack([csr_array((old, old)), rows[:, :old].T.tocsr()]), rows])
            self.matrix.resize(border.shape)
        self.matrix = self.matrix + border if old else rows  # stacking would hold two copies
        self.index, self.squares = index, np.append(self.squares, rows.diagonal(old))
        self._budget.pay_growth(len(new) * self._probes.window.prod(), self.matrix.nnz, len(sets))
        return True

    def _affords(self, probes: float) -> bool:
        return self._budget.affords_probes(probes, first=not len(self.index))

    def _pattern(self, index: Array, new: Array, room: float) -> tuple[Array, Array] | None:
        """For each of the `new` entries, the positions in `index` of those in its window, as in CSR."""
        from torch_l1pareto.kernels.numba_local import count_neighbours, list_neighbours

        shape, window, slots = self._probes.shape, self._probes.window, np.full(self.layout.size, -1, np.int32)
        if not self._affords(len(new) * window.prod() / len(slots)):  # which even the most evenly spread would need
            return None
        slots[index] = np.arange(len(index))
        slots = np.pad(slots.reshape(shape), np.stack([window // 2, (window - 1) // 2], 1), "wrap")
        corners = np.ravel_multi_index(np.unravel_index(new, shape), slots.shape)
        offsets = np.ravel_multi_index(tuple(np.indices(tuple(window)).reshape(len(window), -1)), slots.shape)
        counts = np.zeros(len(new) + 1, np.int32)
        count_neighbours(slots.ravel(), corners, offsets, counts[1:])
        if self.matrix.nnz + (2 if len(self.index) else 1) * counts.sum(dtype=float) >= room:
            return None
        starts = counts.cumsum(dtype=np.int32)
        others = np.empty(starts[-1], np.int32)
        list_neighbours(slots.ravel(), corners, offsets, others)
        return starts, others

    def _sets(self, index: Array, starts: Array, others: Array) -> list[Array] | None:
        """The rows of that pattern, in sets that can each share a probe."""
        from torch_l1pareto.kernels.numba_local import next_probe

        sets, waiting = [], np.arange(len(starts) - 1)
        while len(waiting):
            count = next_probe(starts, others, waiting, np.zeros(len(index), bool))
            sets.append(waiting[:count])
            waiting = waiting[count:]
            if not self._affords(len(sets)):
                return None
        return sets

    def _read(self, index: Array, sets: list[Array], starts: Array, others: Array) -> Array:
        """The values of that pattern."""
        from torch_l1pareto.kernels.numba_local import read_rows

        values, new, scales = np.empty(len(others)), index[len(self.index) :], self._scales[index].astype(float)
        for rows in sets:
            read_rows(starts, others, values, rows, index, self._probes.response(new[rows]))
        own = np.arange(len(self.index), len(index), dtype=np.int32).repeat(np.diff(starts))
        values[own == others] *= 1 + self.error
        if (scales != 1).any():
            values *= scales[own] * scales[others]
        return values

    def keep(self, kept: Array) -> Array:
        """An entry costs more to bring back than to hold, so all stay."""
        return np.arange(len(self.index))

    def combination(self, x: Array) -> Array:
        """Σ xⱼaⱼ in real numbers, by a product."""
        whole = zero_x(products := innermost(self._problem.products))
        whole[0, self.index] = x * self._scales[self.index]
        return as_real(products.forward(whole))[0]

    def moduli(self, x: Array) -> Array:
        return np.abs(x)

    def echo_overlaps(self, x: Array) -> Any:
        """xᵢxⱼ aᵢ·aⱼ over the support, in CSR."""
        used = np.flatnonzero(x)
        return (self.matrix[used][:, used] * x[used] * x[used, None]).tocsr()
