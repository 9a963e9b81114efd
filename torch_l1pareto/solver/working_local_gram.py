"""The Gram matrix of a working set under a local operator, which is sparse, and grows with the set."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from torch_l1pareto.solver.explicit import innermost
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import as_real, scales_of, zero_x
from torch_l1pareto.solver.working_local_overlaps import overlaps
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
        self.useful = np.empty(0, bool)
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
        room = (room - self.matrix.nnz) / (2 if old else 1)  # new rows are also new columns
        affords = partial(self._budget.affords_probes, first=not old)
        if (found := overlaps(self._probes, index, old, room, affords)) is None:
            return False
        (rows, probes), scales = found, self._scales[index].astype(float)
        if (scales != 1).any():
            rows.data *= scales[old:].repeat(np.diff(rows.indptr)) * scales[rows.indices]
        if old:
            border = vstack([hstack([csr_array((old, old)), rows[:, :old].T.tocsr()]), rows])
            self.matrix.resize(border.shape)
        self.matrix = self.matrix + border if old else rows  # stacking would hold two copies
        self.index, self.squares = index, np.append(self.squares, rows.diagonal(old))
        self._budget.pay_growth(len(new) * self._probes.window.prod(), self.matrix.nnz, probes)
        return True

    def keep(self, kept: Array) -> Array:
        """An entry costs more to bring back than to hold, so all stay. Those that were asked for are `useful`."""
        self.useful = np.bincount(kept, minlength=len(self.index)) > 0
        return np.arange(len(self.index))

    def combination(self, x: Array) -> Array:
        """Σ xⱼaⱼ in real numbers, by a product."""
        whole = zero_x(products := innermost(self._problem.products))
        whole[0, self.index] = x * self._scales[self.index]
        return as_real(products.forward(whole))[0]

    def moduli(self, x: Array) -> Array:
        return np.abs(x)

    def energies(self, x: Array) -> tuple[float, float]:
        """‖Σ xⱼaⱼ‖² and Σ ‖xⱼaⱼ‖²."""
        return float((x * (self.matrix @ x)).sum()), float((x * x * self.squares).sum())

    def echo_overlaps(self, x: Array) -> Any:
        """xᵢxⱼ aᵢ·aⱼ over the support, in CSR."""
        used = np.flatnonzero(x)
        return (self.matrix[used][:, used] * x[used] * x[used, None]).tocsr()
