"""The active-set method on a working set whose terms are single real numbers."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.solver.active_set import pivot
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import Columns, as_real
from torch_l1pareto.solver.working_set_budget import Budget

Array = np.ndarray


def pivot_within(
    budget: Budget, problem: Problem, matrix: Array, w: Array, b: Array, x: Array, floor: float
) -> Array | None:
    """`pivot` for one item, paid from the budget. Returns the residual as a row, or None on failure."""
    limit, only = budget.steps_left(len(x)), np.zeros(1, np.int64)
    r, steps, _ = pivot(problem, matrix[None], only, w[None], b, x[None], limit, floor, len(x))
    budget.pay_steps(len(x), steps[0])
    return r if steps[0] < limit and np.isfinite(r).all() else None


class Pivots:
    """Each round solves the problem on the present columns. The first starts from zero."""

    starts_warm, finished = False, True

    def __init__(self, problem: Problem, columns: Columns, budget: Budget) -> None:
        self._problem, self._columns, self._budget, self._floor = problem, columns, budget, math.inf

    def advance(self, x: Array, weights: Array) -> Array | None:
        """Improve x in place. Returns its residual, or None on failure."""
        columns, budget, size, compressed = self._columns, self._budget, len(x), None
        if budget.compresses(size):
            if (compressed := columns.compressed()) is None:
                return None
            matrix, b = compressed.matrix.numpy(), compressed.b.numpy()
        else:  # a square one is not taken for a transpose
            matrix, b = columns.rows.T.copy() if size == budget.m else columns.rows, as_real(self._problem.b)
        if (r := pivot_within(budget, self._problem, matrix, weights[columns.owners], b, x, self._floor)) is None:
            return None
        self._floor = 0.0
        return (compressed.lift(torch.from_numpy(r)).numpy() if compressed else r)[0]
