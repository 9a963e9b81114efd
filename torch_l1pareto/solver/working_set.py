"""An exact finish under any operator, for a sparse x among similar columns, as in the deconvolution of spikes.

Gradient steps soon find where the spikes are, but take thousands more to sharpen them. The columns that they have found
come from one product each, and the active-set method solves the problem on those. Any other column that is then more
correlated than λ joins them, until none is. An attempt may cost about as much as the steps before it.
"""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.solver import gram
from torch_l1pareto.solver.active_set import certify, pivot
from torch_l1pareto.solver.explicit import columns_of, has_one_norm, innermost, is_explicit
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record
from torch_l1pareto.solver.working_set_budget import Budget

Array = np.ndarray

_FIRST, _LATER = 100, 3  # the iteration of the first attempt, and the factor to each next
_BULK = 0.99  # of ‖x‖₁: the first working set is the largest entries that make it up


def finish(problem: Problem, record: Record, point: Point) -> Point:
    """The method's `point`, with the optimum in its place for the items where that is now found."""
    xp = problem.kernels.xp
    if type(point.x) is not np.ndarray or not xp.maybe(due := (record.iterations % _FIRST == 0) & record.running):
        return point
    if point.x.dtype.kind != "f" or not has_one_norm(problem):
        return point
    record.charge(problem)
    iterations, spent, solved = xp.read(record.iterations), np.zeros(len(point.x)), {}
    for item in np.flatnonzero(xp.read(due)):
        if _LATER ** round(math.log(iterations[item] / _FIRST, _LATER)) * _FIRST != iterations[item]:
            continue
        budget = Budget(problem, iterations[item])
        if not budget.affords(len(first := _bulk(point.x[item])), len(first), 0):
            continue
        one = problem if len(point.x) == 1 else problem.take(problem.kernels, np.array([item]))
        if innermost(one.products).is_cut and (found := _optimum(one, first, budget, xp.read(point.norm)[item])):
            solved[item] = found
        spent[item] = one.products.spent()
    record.products = record.products + xp.from_host(spent)
    if not solved:
        return point
    x, y = point.x.copy(), point.r.copy()
    for item, found in solved.items():
        x[item], y[item] = found
    return certify(problem, record, x, y)


def _bulk(x: Array) -> Array:
    nonzero = np.flatnonzero(x)
    sizes = np.abs(x[nonzero])
    ordered = np.sort(sizes)
    sums = ordered.cumsum(dtype=float)
    if not (len(sums) and sums[-1] < math.inf):
        return nonzero[:0]
    return nonzero[sizes >= ordered[np.searchsorted(sums, (1 - _BULK) * sums[-1])]]


def _as_real(y: Array) -> Array:
    """To a real x, complex measurements are twice as many real ones."""
    return y.view(y.real.dtype)


def _columns(problem: Problem, index: Array) -> Array:
    """These columns of one item's operator, as real rows."""
    products = innermost(problem.products)
    if is_explicit(products.A, problem.b):
        return columns_of(products.A, torch.from_numpy(index)).to(products.y_dtype).numpy()
    dtype = torch.empty(0, dtype=products.x_dtype).numpy().dtype
    rows = np.empty((len(index), _as_real(problem.b).shape[1]), dtype)
    for row, j in zip(rows, index, strict=True):
        unit = np.zeros((1, math.prod(products.A.in_shape)), dtype)  # afresh, as the operator may keep it
        unit[0, j] = 1
        row[:] = _as_real(products.forward(unit))[0]
    return rows


def _optimum(problem: Problem, new: Array, budget: Budget, norm: float) -> tuple[Array, Array] | None:
    """The solution of one item and its residual, from the `new` columns on. None if that takes too long.

    A solution far beyond the iterate's `norm` is amplified noise, which is left to the tests for an infeasible σ.
    """
    products, b, form = problem.products, _as_real(problem.b), problem.form
    ones = np.ones((1, math.prod(innermost(products).A.in_shape)), b.dtype)
    scales, w = products.original(ones)[0], ones[0] if problem.gauge.weights is None else problem.gauge.weights[0]
    index, x, floor, M, upper = new[:0], np.zeros((1, 0)), math.inf, np.empty((0, budget.m), b.dtype), None
    while len(new):
        sizes = (size := len(index) + len(new)), len(new), int(np.count_nonzero(x))
        if not budget.affords(*sizes):
            return None
        limit, M = budget.pay_round(*sizes), np.concatenate([M, _columns(problem, new) * scales[new, None]])
        index, x, compressed = np.append(index, new), np.pad(x, ((0, 0), (0, len(new)))), None
        if budget.compresses(size):
            tall = torch.from_numpy(M).T
            if (factor := gram.factor_of(upper := gram.upper_gram(tall, upper))) is None:
                return None
            compressed = gram.Compressed(tall, factor, torch.from_numpy(b))
            matrix, data = compressed.matrix.numpy(), compressed.b.numpy()
        else:
            matrix, data = M.T.copy() if size == budget.m else M, b  # a square one is not taken for a transpose
        r, steps, _ = pivot(problem, matrix[None], np.zeros(1, np.int64), w[None, index], data, x, limit, floor, size)
        if steps[0] >= limit or not np.isfinite(r).all():
            return None
        budget.pay_steps(size, steps[0])
        y = compressed.lift(torch.from_numpy(r)).numpy() if compressed else r
        y, floor = y.astype(b.dtype).view(problem.b.dtype), 0.0
        new = _wanted(problem, products.adjoint(y)[0] / w, index)
    feasible = not isinstance(form, Bpdn) or np.linalg.norm(r) <= form.parameter + form.slack
    if not (feasible and np.abs(x[0]) @ w[index] <= 2 * norm):
        return None
    whole = np.zeros_like(ones[0])
    whole[index] = x[0]
    return whole, y[0]


def _wanted(problem: Problem, g: Array, index: Array) -> Array:
    """The columns that are more correlated than all of `index`; of many, those that are most."""
    correlations = np.maximum(g, 0) if type(problem.gauge.plain) is NonNegativeGauge else np.abs(g)
    wanted = np.flatnonzero(correlations > correlations[index].max() * (1 + 16 * problem.eps))
    return wanted[np.argsort(-correlations[wanted], kind="stable")[: 48 + len(index) // 2]]
