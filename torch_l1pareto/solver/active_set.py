"""An exact method for explicit matrices: for as long as the support is cheap to factor.

It is a primal active-set method. x is kept optimal over its support; a step lets in the columns that are most
correlated with the residual, and lets out any entry that reaches zero on the way to the new optimum.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver import active_set_choice as choice
from torch_l1pareto.solver.driver import Driver, Method
from torch_l1pareto.solver.explicit import stored
from torch_l1pareto.solver.forms import Bpdn, Lasso
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import STALLED, Point, Record

_FINISHING_STEPS = 24  # more would mean that the support was not found after all


def _offer_dual(problem: Problem, record: Record, y: np.ndarray, g: np.ndarray) -> None:
    """Offer the record the dual point y, given g = Aᴴy."""
    y_norm2, along_b = problem.kernels.measure(y, problem.b)
    record.offer_dual(problem, y, along_b, y_norm2**0.5, problem.gauge.dual(g))


def certify(problem: Problem, record: Record, x: np.ndarray, y: np.ndarray) -> Point:
    """Offer the record the dual point y, and return x as a point, both by fresh products."""
    kernels, products = problem.kernels, problem.products
    _offer_dual(problem, record, y, products.adjoint(y))
    r, r_norm2 = kernels.combine_measured((1.0, problem.b), (-1.0, products.forward(x)))
    return Point(x, r, problem.gauge.value(x), r_norm2**0.5)


def pivot(
    problem: Problem, M: np.ndarray, which: np.ndarray, w: np.ndarray, b: np.ndarray, x: np.ndarray, limits: Numbers,
    floor: Numbers, most: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Advance each x in place under `M[which]`, in the problem's form, with supports of up to `most` entries.

    Returns the residuals in double precision, the steps taken, and the new floor under λ.
    """
    from torch_l1pareto.kernels import numba_pivots as loops
    from torch_l1pareto.kernels.threads import threads_for

    form, positive = problem.form, type(problem.gauge.plain) is NonNegativeGauge
    kind = loops.BPDN if isinstance(form, Bpdn) else loops.LASSO if isinstance(form, Lasso) else loops.PENALIZED
    numbers, r = np.empty((len(b), 4)), b.astype(np.float64)
    for column, values in enumerate((form.aim if isinstance(form, Bpdn) else form.parameter, limits, floor, most)):
        numbers[:, column] = values
    threads = threads_for(len(b) * M[0].size) if len(b) > 1 or M[0].size > choice.SMALL else 1
    loops.pivot(threads, threads, kind, positive, numbers, M, which, w.astype(np.float64), r.copy(), x, r)
    return r, numbers[:, 1], numbers[:, 2]


class ActiveSet(Method):
    """Runs to the end in one compiled call, unless somebody watches each step. The record checks it like any other."""

    def __init__(self, problem: Problem, record: Record, driver: Driver, whole: bool = False) -> None:
        """Unless it could have gone first, or is to solve the `whole` problem, the method only gets to finish it."""
        self.problem, self.x = problem, record.x.astype(np.float64)
        self.floor = np.where(self.x.any(1), 0.0, math.inf)  # under λ; a warm start needs none
        # Round-off can make the method cycle, so past this many steps another takes over.
        most = 50 + 10 * min(problem.b.shape[1], self.x.shape[1])
        steps = most if whole or choice.can_start(problem) else _FINISHING_STEPS
        self.limit = problem.kernels.xp.minimum(record.iterations + steps, driver.max_iter)
        self.watched = bool(driver.monitor and driver.monitor.follows_steps)

    def step(self, record: Record) -> tuple[Point, Mask]:
        problem, xp = self.problem, self.problem.kernels.xp
        stride = 1 if self.watched else self.limit + 1 - record.iterations
        matrix = cast(Matrix, problem.products.A).matrix.detach()
        M, which = stored(matrix), owners(matrix.shape[:-2], problem.products.batch)
        precise_r, steps = self._pivot(M, which, np.where(record.running, stride, 0))
        record.iterations = record.iterations + record.running * xp.maximum(steps - 1, 0.0)
        record.products = record.products + record.running * 2 * steps
        y = precise_r.astype(problem.b.dtype)
        point = certify(problem, record, self.x.astype(y.dtype), y)
        record.offer(problem, point)
        ended = (steps < stride) | (record.iterations >= self.limit)
        if y.dtype == np.float32 and isinstance(problem.form, Lasso) and xp.maybe(ended & record.running):
            self._offer_precisely(M, which, record, y)
            record.offer(problem, point)
        record.finish(problem, ended, STALLED)
        return point, ended

    def _offer_precisely(self, M: np.ndarray, which: np.ndarray, record: Record, y: np.ndarray) -> None:
        """Offer y with Aᴴy summed in double precision. At a faint residual, the sums in single hide a Lasso's proof."""
        from torch_l1pareto.kernels.numba_factor import adjoints
        from torch_l1pareto.kernels.threads import threads_for

        g = np.empty_like(self.x)
        adjoints(threads_for(y.shape[1] * g.size), M, which, y.astype(np.float64), g)
        record.products = record.products + record.running * 1.0
        _offer_dual(self.problem, record, y, g.astype(y.dtype))

    def _pivot(self, M: np.ndarray, which: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, weights = self.problem, self.problem.gauge.weights
        w, most = np.ones((1, self.x.shape[1])) if weights is None else weights, choice.largest_support(problem)
        r, steps, self.floor = pivot(problem, M, which, w, problem.b, self.x, limits, self.floor, most)
        return r, problem.kernels.xp.from_host(steps)
