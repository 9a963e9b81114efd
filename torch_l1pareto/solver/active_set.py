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

Stored = tuple[np.ndarray, np.ndarray]  # the matrices, which may be a copy, and which of them each item has

_FINISHING_STEPS = 24  # more would mean that the support was not found after all
_AMPLIFIED = 2  # times the norm at which the Gram matrix gave out: an x beyond that fits noise
_HOPELESS = 1000  # times that norm: such a bound already shows that σ is out of reach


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
    floor: Numbers, most: float, orthonormal: bool = False,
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
    loops.pivot(threads, threads, kind, positive, orthonormal, numbers, M, which, w.astype(np.float64), r.copy(), x, r)
    return r, numbers[:, 1], numbers[:, 2]


class _Pivoting(Method):
    """What both runs of the method share. The record checks their answers like any other."""

    def __init__(self, problem: Problem, record: Record, limit: Numbers) -> None:
        self.problem, self.x, self.limit = problem, record.x.astype(np.float64), limit
        self.floor = np.where(self.x.any(1), 0.0, math.inf)  # under λ; a warm start needs none

    def _matrices(self) -> Stored:
        matrix = cast(Matrix, self.problem.products.A).matrix.detach()
        return stored(matrix), owners(matrix.shape[:-2], self.problem.products.batch)

    def _pivot(
        self, matrices: Stored, record: Record, stride: Numbers, orthonormal: bool
    ) -> tuple[np.ndarray, Numbers]:
        """Advance x. Returns its residual, and the steps taken."""
        problem, weights, limits = self.problem, self.problem.gauge.weights, np.where(record.running, stride, 0)
        w, most = np.ones((1, self.x.shape[1])) if weights is None else weights, choice.largest_support(problem)
        r, steps, self.floor = pivot(problem, *matrices, w, problem.b, self.x, limits, self.floor, most, orthonormal)
        steps = problem.kernels.xp.from_host(steps)
        record.products = record.products + record.running * 2 * steps
        return r.astype(problem.b.dtype), steps

    def _offer(self, matrices: Stored, record: Record, y: np.ndarray, ended: Mask) -> tuple[Point, Mask]:
        """The end of a step. Items that have `ended` without a proof have stalled."""
        problem, xp = self.problem, self.problem.kernels.xp
        point = certify(problem, record, self.x.astype(y.dtype), y)
        record.offer(problem, point)
        if y.dtype == np.float32 and isinstance(problem.form, Lasso) and xp.maybe(ended & record.running):
            self._offer_precisely(matrices, record, y)
            record.offer(problem, point)
        record.finish(problem, ended, STALLED)
        return point, ended

    def _offer_precisely(self, matrices: Stored, record: Record, y: np.ndarray) -> None:
        """Offer y with Aᴴy summed in double precision. At a faint residual, the sums in single hide a Lasso's proof."""
        from torch_l1pareto.kernels.numba_factor import adjoints
        from torch_l1pareto.kernels.threads import threads_for

        g = np.empty_like(self.x)
        adjoints(threads_for(y.shape[1] * g.size), *matrices, y.astype(np.float64), g)
        record.products = record.products + record.running * 1.0
        _offer_dual(self.problem, record, y, g.astype(y.dtype))


class ActiveSet(_Pivoting):
    """Runs to the end in one compiled call, unless it is `watched` at each step."""

    def __init__(self, problem: Problem, record: Record, limit: Numbers, watched: bool) -> None:
        super().__init__(problem, record, limit)
        self.watched = watched

    def step(self, record: Record) -> tuple[Point, Mask]:
        stride = 1 if self.watched else self.limit + 1 - record.iterations
        matrices = self._matrices()
        y, steps = self._pivot(matrices, record, stride, orthonormal=False)
        record.iterations = record.iterations + record.running * self.problem.kernels.xp.maximum(steps - 1, 0.0)
        return self._offer(matrices, record, y, (steps < stride) | (record.iterations >= self.limit))


class Orthonormal(_Pivoting):
    """The method again with an orthonormal factor, which tells nearly dependent columns apart. It is one iteration."""

    def __init__(self, problem: Problem, record: Record, limit: Numbers) -> None:
        form, xp = problem.form, problem.kernels.xp
        if isinstance(form, Bpdn):  # x may be feasible short of the aim, and going on could only fit noise
            aim = xp.where(record.excess > 0, form.aim, xp.maximum(form.aim, record.rnorm))
            problem = problem.replace(form=form.replace(aim=aim))
        super().__init__(problem, record, limit)

    def step(self, record: Record) -> tuple[Point, Mask]:
        kernels, form, matrices = self.problem.kernels, self.problem.form, self._matrices()
        y = self._pivot(matrices, record, self.limit, orthonormal=True)[0]
        norm = self.problem.gauge.value(self.x.astype(y.dtype))
        if isinstance(form, Lasso):  # long moves that mostly cancel can end just outside the ball
            self.x = kernels.combine((kernels.xp.where(norm > form.parameter, form.parameter / norm, 1.0), self.x))
        elif isinstance(form, Bpdn):
            # Such columns can meet too small a σ by amplifying noise. That x is dropped, and so is its dual point,
            # whose bound would prove any feasible x. Where σ is not met, the dual point helps to show that.
            feasible = form.rank(norm, kernels.measure(y, y)[0] ** 0.5)[0] == 0
            swollen = kernels.xp.from_host(abs(self.x).sum(1) > _AMPLIFIED * abs(record.x).sum(1))
            amplified = swollen & (norm > _AMPLIFIED * record.norm)  # either alone may be a shift among uneven weights
            self.x = kernels.select(feasible & ~amplified, self.x, record.x.astype(np.float64))
            y = kernels.select(feasible & amplified, record.y, y)
        return self._offer(matrices, record, y, record.running)


def run_active_set(driver: Driver, problem: Problem, record: Record, whole: bool = False) -> Record:
    """Unless it could have gone first, or is to solve the `whole` problem, the method only gets to finish it."""
    xp, whole = problem.kernels.xp, whole or choice.can_start(problem)
    # Round-off can make the method cycle, so past this many steps another takes over.
    steps = 50 + 10 * min(problem.b.shape[1], record.x.shape[1]) if whole else _FINISHING_STEPS
    limit = xp.minimum(record.iterations + steps, driver.max_iter)
    watched = bool(driver.monitor and driver.monitor.follows_steps)
    record = driver.run(ActiveSet(problem, record, limit, watched), record)
    if not xp.maybe(stuck := (record.status == STALLED) & ((record.iterations < limit) | whole)):
        return record

    def again(driver: Driver, problem: Problem, record: Record) -> Record:
        return driver.run(Orthonormal(problem, record, xp.minimum(driver.max_iter - record.iterations, steps)), record)

    held = xp.from_host(np.count_nonzero(record.x, 1)) <= choice.largest_support(problem)
    hopeless = (record.excess > 0) & (record.bound > _HOPELESS * record.norm)
    return driver.retry(again, problem, record, stuck & held & ~hopeless)
