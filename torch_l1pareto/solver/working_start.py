"""The ways to begin an attempt on a working set, and what each works with."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.solver.explicit import innermost, is_explicit
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import Columns, sparse_fill
from torch_l1pareto.solver.working_combs import Screen
from torch_l1pareto.solver.working_intake import CELLS, Intake, LocalIntake, bulk
from torch_l1pareto.solver.working_local import LocalSteps
from torch_l1pareto.solver.working_local_gram import LocalGram
from torch_l1pareto.solver.working_newton import Newton
from torch_l1pareto.solver.working_pivots import Pivots
from torch_l1pareto.solver.working_set_budget import Budget, LocalBudget, NewtonBudget
from torch_l1pareto.solver.working_terms import Layout

Array = np.ndarray
Way = tuple[Intake, Budget]


def affordable(problem: Problem, layout: Layout, x: Array, iterations: float, far: bool, screen: Screen) -> list[Way]:
    """For an item that has got to x, and may still be `far` from a proof. The cheapest way is first."""
    ways: list[Way] = []
    first = bulk(moduli := layout.moduli(x))
    size = len(layout.numbers(first)[0])
    if layout.is_flat and not is_explicit(innermost(problem.products).A, problem.b):
        local = LocalBudget(problem, layout, iterations, far)
        if screen.always_crowding:
            local.measure_crowding()
        if local.affords(size, size, 0):
            ways.append((LocalIntake(layout, moduli, first, problem.eps, screen.plateau), local))
    budget = (Budget if layout.is_flat else NewtonBudget)(problem, layout, iterations)
    if screen.always_crowding:
        budget.measure_crowding()
    too_many = not budget.affords(size, size, 0 if layout.is_flat else size)
    may_thin = layout.is_flat and not screen.gives_up  # the first rounds would mislead the tests for a comb
    if not too_many or (may_thin and size > CELLS and budget.affords(CELLS, CELLS, 0)):
        ways.append((Intake(layout, moduli, first, problem.eps, too_many), budget))
    return ways


def tools(
    problem: Problem, layout: Layout, intake: Intake, budget: Budget
) -> tuple[Columns | LocalGram, Pivots | Newton | LocalSteps]:
    """An empty working set for one item, and the method for its rounds."""
    if isinstance(intake, LocalIntake) and isinstance(budget, LocalBudget):
        gram = LocalGram(problem, layout, intake.probes, budget)
        return gram, LocalSteps(problem, gram, budget)
    if budget.fill is not None:
        budget.fill = sparse_fill(problem, layout.numbers(intake.first)[0])
    columns = Columns(problem, layout, budget.fill is not None)
    if columns.paired:
        budget.pair_columns()
    return columns, (Pivots if layout.is_flat else Newton)(problem, columns, budget)
