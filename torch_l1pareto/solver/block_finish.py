"""An exact finish for a large dense matrix, once gradient steps have nearly found the support.

Each round goes to the optimum over the support, and lets in all the columns whose correlation then exceeds λ. Near the
solution two to four rounds end it. Further off they may cycle, so this is only an attempt beside the gradient steps.
"""

from __future__ import annotations

import numpy as np
import torch

from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.active_set import certify
from torch_l1pareto.solver.cholesky import Support
from torch_l1pareto.solver.explicit import columns_of, has_one_norm, innermost, is_explicit
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

Array = np.ndarray

_FIRST_GAP = 0.03  # at which an item is first tried
_RETRY = 0.25  # of the gap at the last attempt
_ROUNDS = 8
_MOST, _HELD = 2**29, 32  # bytes: the most to hold, and about what each entry of the support's columns takes

# Costs, counted in the bytes that a product could read meanwhile.
_STEP_CALLS, _FINISH_CALLS = 8e6, 8e7  # of Python, in a gradient step and in a finish
_FLOP, _COPY = 0.9, 200  # of an operation in BLAS, and of gathering an entry of a column
_SHARING = 6  # items, beyond which a product is bound by arithmetic


def finish_for(problem: Problem) -> BlockFinish | None:
    """The finish, if the problem suits it."""
    explicit = is_explicit(innermost(problem.products).A, problem.b)
    return BlockFinish(problem) if explicit and has_one_norm(problem) else None


class BlockFinish(PerItem):
    def __init__(self, problem: Problem) -> None:
        self.ripe_at = problem.kernels.xp.full(problem.form.b_norm, _FIRST_GAP)
        self.steps, self.next = 0, 8

    def attempt(self, problem: Problem, record: Record, point: Point) -> Point:
        """The method's `point`, with the optimum in its place for the items where that is now found."""
        self.steps += 1
        if self.steps < self.next:
            return point
        self.next, xp, form = self.steps + 2 + self.steps // 12, problem.kernels.xp, problem.form
        excess, objective = form.rank(point.norm, point.rnorm)
        gap = xp.maximum(abs(form.gap(objective, record.bound)), excess / point.rnorm)
        ripe = record.running & (gap < self.ripe_at)
        if not xp.maybe(ripe):
            return point
        k = xp.from_host(np.count_nonzero(point.x, 1).astype(float))
        ripe = ripe & (_cost_in_steps(problem, k) < _steps_left(problem, k, gap, record.iterations))
        if not xp.maybe(ripe):
            return point
        self.ripe_at = xp.where(ripe, _RETRY * gap, self.ripe_at)
        record.charge(problem)
        x, y, spent, solved = point.x.copy(), point.r.copy(), np.zeros(len(point.x)), False
        for item in np.flatnonzero(ripe):
            one = problem.take(problem.kernels, np.array([item]))
            if found := _optimum(one, x[item]):
                (x[item], y[item]), solved = found, True
            spent[item] = one.products.spent()
        record.products = record.products + xp.from_host(spent)
        return certify(problem, record, x, y) if solved else point


def _steps_left(problem: Problem, k: Numbers, gap: Numbers, taken: Numbers) -> Numbers:
    """About how many more gradient steps items with k nonzeros would take.

    For the gap to fall by e takes about the condition number of the support's columns. That is at least what random
    columns have, and otherwise shows in the steps taken so far.
    """
    fill = np.sqrt(k / problem.b.shape[1])
    each = np.maximum(1.2 * (1 + fill) / (1 - fill + 0.02), 0.6 * taken / np.log(1 / gap))
    return each * np.log(gap / problem.form.gap_tol)


def _cost_in_steps(problem: Problem, k: Numbers) -> Numbers:
    """What finishing costs items with k nonzeros, in gradient steps of one item."""
    products, (items, m) = innermost(problem.products), problem.b.shape
    product = m * products.A.in_shape[0] * products.y_dtype.itemsize
    step = product / min(items if products.shared else 1, _SHARING) + _STEP_CALLS / items
    finish = _FLOP * k * k * (1.3 * m + k) + _COPY * k * m + 5 * product + _FINISH_CALLS
    fits = (k > 0) & (k <= m) & (_HELD * k * m <= min(_MOST, problem.budget))
    return problem.kernels.xp.where(fits, finish / step, np.inf)


def _optimum(problem: Problem, start: Array) -> tuple[Array, Array] | None:
    """The solution of one item and its residual, or None if the rounds from this x do not lead there."""
    products, weights, m = problem.products, problem.gauge.weights, problem.b.size
    scales = torch.from_numpy(products.original(np.ones_like(start)[None])[0]).double()
    g = x = torch.from_numpy(start).double()
    w = torch.ones_like(x) if weights is None else torch.from_numpy(weights[0]).double()
    new = (x * w).abs().topk(int(np.count_nonzero(start))).indices
    support, last = Support(torch.from_numpy(problem.b[0]).double(), min(m, 32 + 5 * len(new) // 4)), m
    for _ in range(_ROUNDS):
        columns = columns_of(innermost(products).A, new)
        independent = support.add(new, x[new], w[new].copysign(g[new]), columns, scales[new])
        if not independent or (lam := support.descend(problem.form)) is None:
            return None
        x, y = torch.zeros_like(x).index_copy_(0, support.index, support.x), support.residual(support.x).numpy()
        g = torch.from_numpy(products.adjoint(y.astype(start.dtype)[None])[0])
        correlations = (g if type(problem.gauge.plain) is NonNegativeGauge else g.abs()) / w
        correlations[support.index] = 0
        wanted = int((correlations > lam * (1 + 16 * problem.eps)).sum())
        if wanted == 0:
            return x.numpy(), y
        if support.room == 0 or wanted > 2 * last + 4:
            return None
        new, last = correlations.topk(min(wanted, support.room)).indices, wanted
    return None
