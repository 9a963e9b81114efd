"""An exact finish under any operator, for a sparse x among similar columns, as in the deconvolution of spikes.

Gradient steps soon find where the spikes are, but take thousands more to sharpen them. The columns that they have found
come from one product each, and the active-set method solves the problem on those. Any other column that is then more
correlated than λ joins them, until none is, and those that turn out not to matter leave. An attempt may cost about as
much as the steps before it.

BPDN at its loose gap gets it only as a `last_resort`: the minimiser turns any smooth part of x into spikes, and no test
tells all of those from true ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.solver.active_set import certify, pivot
from torch_l1pareto.solver.explicit import has_one_norm, innermost
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.polish import is_loose
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record
from torch_l1pareto.solver.working_columns import Columns, as_real, sparse_fill
from torch_l1pareto.solver.working_set_budget import Budget

Array = np.ndarray

_FIRST, _LATER = 100, 3  # the iteration of the first attempt, and the factor to each next
_BULK = 0.99  # of ‖x‖₁: the first working set is the largest entries that make it up
_APART = 2  # the `pile_up` that few true spikes exceed; blurred shapes mostly give 2.3 to 25
_TIGHT = 5e-5  # a gap that gradient steps seldom prove for such a shape
_KEEP, _SPARE = 1.25, 100  # columns that stay for the next round: for each entry of the support, and besides


class Optimum(NamedTuple):
    """The solution of one item, and its residual."""

    x: Array
    y: Array
    has_comb: bool  # under a loose gap: whether it, or a faint part of it, builds a smooth shape from spikes


def suits(problem: Problem, x: Vector) -> bool:
    """Whether x is real and on the Numba kernels, under a one-norm."""
    return type(x) is np.ndarray and x.dtype.kind == "f" and has_one_norm(problem)


def finish(problem: Problem, record: Record, point: Point) -> Point:
    """The method's `point`, with the optimum in its place for the items where that is now found."""
    xp = problem.kernels.xp
    if type(point.x) is not np.ndarray or not xp.maybe(due := (record.iterations % _FIRST == 0) & record.running):
        return point
    if not suits(problem, point.x) or is_loose(problem):
        return point
    iterations = xp.read(record.iterations)
    items = [item for item in np.flatnonzero(xp.read(due)).tolist() if _is_scheduled(iterations[item])]
    found = optima(problem, record, point, items)
    return certified(problem, record, point, found) if found else point


def _is_scheduled(iteration: float) -> bool:
    return bool(_LATER ** round(math.log(iteration / _FIRST, _LATER)) * _FIRST == iteration)


def optima(
    problem: Problem, record: Record, point: Point, items: list[int], growth: float = 2,
    despite_combs: Array | None = None,
) -> dict[int, Optimum]:  # fmt: skip
    """Those that are found for these items, with up to `growth` times the point's norm. The record pays for them."""
    xp = problem.kernels.xp
    record.charge(problem)
    iterations, norms, spent, solved = xp.read(record.iterations), xp.read(point.norm), np.zeros(len(point.x)), {}
    for item in items:
        budget = Budget(problem, iterations[item])
        if not budget.affords(len(first := _bulk(point.x[item])), len(first), 0):
            continue
        one = problem if len(point.x) == 1 else problem.take(problem.kernels, np.array([item]))
        combs = problem.form.gap_tol <= _TIGHT or (despite_combs is not None and despite_combs[item])
        if innermost(one.products).is_cut and (found := _optimum(one, first, budget, growth * norms[item], combs)):
            solved[item] = found
        spent[item] = one.products.spent()
    record.products = record.products + xp.from_host(spent)
    return solved


def certified(problem: Problem, record: Record, point: Point, found: dict[int, Optimum]) -> Point:
    """The `point` with the x that were found. The record is offered their dual points."""
    x, y = point.x.copy(), point.r.copy()
    for item, optimum in found.items():
        x[item], y[item] = optimum.x, optimum.y
    return certify(problem, record, x, y)


def _bulk(x: Array) -> Array:
    nonzero = np.flatnonzero(x)
    sizes = np.abs(x[nonzero])
    ordered = np.sort(sizes)
    sums = ordered.cumsum(dtype=float)
    if not (len(sums) and sums[-1] < math.inf):
        return nonzero[:0]
    return nonzero[sizes >= ordered[np.searchsorted(sums, (1 - _BULK) * sums[-1])]]


def _optimum(problem: Problem, new: Array, budget: Budget, most: float, combs: bool) -> Optimum | None:
    """That of one item, from the `new` columns on. None if that takes too long.

    A solution whose norm is over the `most` is amplified noise, which is left to the tests for an infeasible σ. One
    that builds a smooth shape from a comb of spikes is left too, unless `combs` are wanted.
    """
    products, b, form = problem.products, as_real(problem.b), problem.form
    if budget.fill is not None:
        budget.fill = sparse_fill(problem, new)
    n, columns = math.prod(innermost(products).A.in_shape), Columns(problem, budget.fill is not None)
    w = np.ones(n, b.dtype) if problem.gauge.weights is None else problem.gauge.weights[0]
    x, floor = np.zeros((1, 0)), math.inf
    while len(new):
        sizes = (size := x.size + len(new)), len(new), int(np.count_nonzero(x))
        if not (budget.affords(*sizes) and columns.add(new, budget.room(size))):
            return None
        limit, x, compressed = budget.pay_round(*sizes), np.pad(x, ((0, 0), (0, len(new)))), None
        if budget.compresses(size):
            if (compressed := columns.compressed()) is None:
                return None
            matrix, data = compressed.matrix.numpy(), compressed.b.numpy()
        else:  # a square one is not taken for a transpose
            matrix, data = columns.rows.T.copy() if size == budget.m else columns.rows, b
        weights = w[None, columns.index]
        r, steps, _ = pivot(problem, matrix[None], np.zeros(1, np.int64), weights, data, x, limit, floor, size)
        if steps[0] >= limit or not np.isfinite(r).all():
            return None
        if not combs and columns.pile_up(x[0]) > _APART:
            return None
        budget.pay_steps(size, steps[0])
        y = compressed.lift(torch.from_numpy(r)).numpy() if compressed else r
        y, floor = y.astype(b.dtype).view(problem.b.dtype), 0.0
        g = products.adjoint(y)[0] / w
        correlations = np.maximum(g, 0) if type(problem.gauge.plain) is NonNegativeGauge else np.abs(g)
        new, kept = _wanted(correlations, columns.index, problem.eps), _useful(correlations[columns.index], x[0])
        columns.keep(kept)
        x = x[:, kept]
    feasible = not isinstance(form, Bpdn) or np.linalg.norm(r) <= form.parameter + form.slack
    if not (feasible and np.abs(x[0]) @ w[columns.index] <= most):
        return None
    whole = np.zeros(n, b.dtype)
    whole[columns.index] = x[0]
    return Optimum(whole, y[0], is_loose(problem) and columns.faint_pile_up(x[0]) > _APART)


def _wanted(correlations: Array, index: Array, eps: float) -> Array:
    """The columns that are more correlated than all of `index`; of many, those that are most."""
    wanted = np.flatnonzero(correlations > correlations[index].max() * (1 + 16 * eps))
    return wanted[np.argsort(-correlations[wanted], kind="stable")[: 48 + len(index) // 2]]


def _useful(correlations: Array, x: Array) -> Array:
    """The support, and the most correlated of the other columns, in order."""
    order = np.argsort(np.where(x != 0, -math.inf, -correlations), kind="stable")
    return np.sort(order[: _SPARE + int(_KEEP * np.count_nonzero(x))])
