"""A try of the reduction before the active-set method, where a support seems about to outgrow that method."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.solver import reduction
from torch_l1pareto.solver.active_set import run_active_set
from torch_l1pareto.solver.active_set_choice import largest_support
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.forms import Penalized, exact_gap
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import CONVERGED, Record


def _seems_crowded(problem: Problem, g: Vector) -> bool:
    """Whether more entries want in from x = 0 than the active-set method holds. Other forms do not know their λ."""
    if not isinstance(problem.form, Penalized):
        return False
    weights = 1 if problem.gauge.weights is None else problem.gauge.weights
    wanting = abs(g) > np.reshape(problem.form.parameter, (-1, 1)) * weights
    return bool(wanting.sum(1).max() > largest_support(problem))


def attempt(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record | None:
    """The finished record; or None, and then only the count of products has changed. g is Aᴴb, for a cold start.

    The Gram matrix loses digits that the active-set method keeps. So an answer counts only if it is exact all the same,
    or has a support that would have been reduced in any case.
    """
    watched = driver.monitor and driver.monitor.follows_steps  # who would see the steps go back
    if g is None or watched or not _seems_crowded(problem, g) or (reduced := reduction.reduce(problem)) is None:
        return None
    found = run_active_set(driver, reduced.problem, reduced.start(record))
    tried, xp = reduced.conclude(Record.opened(problem, g), found), problem.kernels.xp
    exact = problem.form.gap(tried.objective, tried.bound) < exact_gap(problem.eps)
    large = xp.from_host(np.count_nonzero(tried.x, 1)) > largest_support(problem)
    if np.all((tried.status == CONVERGED) & (exact | large | ~record.running)):
        return tried
    record.products = xp.where(record.running, tried.products, record.products)
    return None
