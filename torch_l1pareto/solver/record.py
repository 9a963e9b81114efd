"""The best primal and dual points of each item, whichever method found them, and whether the item is finished."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.solution import Status

RUNNING = -1.0
CONVERGED, MAX_ITER, INFEASIBLE, STALLED, NONFINITE, STOPPED = map(float, Status)


class Point(NamedTuple):
    """An iterate, with a freshly computed residual."""

    x: Vector
    r: Vector
    norm: Numbers
    rnorm: Numbers


class Verdict(NamedTuple):
    """What the best points show."""

    gap: Numbers
    proved: Mask  # even by a point at which a method would not stop


class Record(PerItem):
    """Nothing here changes for an item that is not `running`, so a method may go on stepping it."""

    def __init__(self, problem: Problem, zero: Vector) -> None:
        """The record of x = 0 and y = 0."""
        xp, form = problem.kernels.xp, problem.form
        nothing = xp.full(form.b_norm, 0)
        self.x, self.r, self.norm, self.rnorm = zero, problem.b, nothing, form.b_norm
        self.excess, self.objective = form.rank(nothing, form.b_norm)
        self.y, self.y_scale, self.bound = problem.b, nothing, nothing
        self.slope = nothing  # ‖Aᴴy‖∞/‖y‖, which is −φ′(τ)
        self.status = nothing + RUNNING
        self.running = self.status == RUNNING
        self.iterations = self.products = nothing
        self.mark = nothing + math.inf  # the distance from a proof, when it last fell noticeably
        self.idle = nothing  # iterations since then
        self.then_iterations, self.then_norm, self.then_rnorm = nothing + 32, nothing, form.b_norm

    @classmethod
    def opened(cls, problem: Problem, g: Vector) -> Record:
        """The record of x = 0 and y = b, given g = Aᴴb."""
        kernels, b_norm, dual_norm = problem.kernels, problem.form.b_norm, problem.gauge.dual(g)
        record = cls(problem, kernels.from_tensor(torch.zeros_like(kernels.to_tensor(g))))
        record.charge(problem)
        record.slope = kernels.xp.where(b_norm > 0, dual_norm / b_norm, 0.0)
        record.offer_dual(problem, problem.b, b_norm**2, b_norm, dual_norm)
        record.offer(problem, record.point)
        return record

    @property
    def point(self) -> Point:
        return Point(self.x, self.r, self.norm, self.rnorm)

    def verdict(self, problem: Problem) -> Verdict:
        xp, form = problem.kernels.xp, problem.form
        gap = xp.where((self.excess > 0) & (self.norm == 0), 1.0, form.gap(self.objective, self.bound))
        return Verdict(gap, (self.excess == 0) & (gap <= 0.99 * form.gap_tol) & (self.status != NONFINITE))

    def finish(self, problem: Problem, mask: Mask, status: Numbers) -> None:
        """Give the running items among `mask` their status."""
        xp, mask = problem.kernels.xp, mask & self.running
        if xp.maybe(mask):
            self.status = xp.where(mask, status, self.status)
            self.running = self.status == RUNNING

    def resume(self, problem: Problem) -> None:
        """Let another method try items that have all stalled."""
        xp = problem.kernels.xp
        self.status, self.idle = xp.full(self.status, RUNNING), xp.full(self.status, 0)
        self.running = self.status == RUNNING

    def charge(self, problem: Problem) -> None:
        """Count the products that were made since the last call."""
        self.products = problem.kernels.xp.where(self.running, self.products + problem.products.spent(), self.products)

    def take_duals(self, kernels: Kernels, index: np.ndarray) -> Record:
        """As `take`, without x and r: a record that only takes dual points and charges."""
        return self.replace(x=None, r=None).take(kernels, index)

    def put_duals(self, kernels: Kernels, index: np.ndarray, part: Record) -> None:
        """Undo `take_duals`."""
        order = np.arange(len(self.y))
        order[index] = len(order) + np.arange(len(index))
        for name, values in vars(part).items():
            if values is not None:
                vars(self)[name] = kernels.take(kernels.concatenate([vars(self)[name], values]), order)

    def offer_dual(self, problem: Problem, y: Vector, along_b: Numbers, y_norm: Numbers, dual_norm: Numbers) -> None:
        """Keep y where it proves more."""
        xp = problem.kernels.xp
        bound, scale = problem.form.bound(along_b, y_norm, dual_norm)
        better = (bound > self.bound) & self.running
        if xp.maybe(better):
            self.y = problem.kernels.select(better, y, self.y)
            self.bound, self.y_scale = xp.where(better, bound, self.bound), xp.where(better, scale, self.y_scale)
            self.slope = xp.where(better, dual_norm / y_norm, self.slope)
        self.finish(problem, dual_norm - dual_norm != 0, NONFINITE)

    def offer(self, problem: Problem, point: Point) -> Numbers:
        """Keep the point where it is better, finish the items that it settles, and return its gap."""
        kernels, xp, form = problem.kernels, problem.kernels.xp, problem.form
        self.charge(problem)
        self.finish(problem, (point.norm + point.rnorm) * 0 != 0, NONFINITE)
        excess, objective = form.rank(point.norm, point.rnorm)
        gap = form.gap(objective, self.bound)
        # Only the latest point may settle an item: an older one with a lucky objective can be much less accurate.
        settled = (excess == 0) & form.settled(point.rnorm, gap)
        # A tie goes to the later point, lest round-off decide it one way alone and another in a batch.
        no_worse = objective <= self.objective * (1 + 16 * problem.eps)
        better = (excess < self.excess) | ((excess == self.excess) & no_worse)
        better = (better | settled) & self.running
        if xp.maybe(better):
            self.x, self.r = kernels.select(better, point.x, self.x), kernels.select(better, point.r, self.r)
            self.norm, self.rnorm = xp.where(better, point.norm, self.norm), xp.where(better, point.rnorm, self.rnorm)
            self.excess = xp.where(better, excess, self.excess)
            self.objective = xp.where(better, objective, self.objective)
            self.finish(problem, settled, CONVERGED)
        return gap

    def offer_vector(self, problem: Problem, x: Vector) -> None:
        """`offer` x, with a fresh residual."""
        kernels = problem.kernels
        r = kernels.combine((1.0, problem.b), (-1.0, problem.products.forward(x)))
        self.offer(problem, Point(x, r, problem.gauge.value(x), kernels.measure(r, r)[0] ** 0.5))

    def watch(self, problem: Problem, frozen: Mask) -> None:
        """Finish the items that get nowhere. `frozen` says that the method's steps are lost in round-off."""
        xp, form = problem.kernels.xp, problem.form
        distance = xp.maximum(self.excess / form.slack, form.gap(self.objective, self.bound) / form.gap_tol)
        advanced = distance < 0.95 * self.mark
        self.mark, self.idle = xp.where(advanced, distance, self.mark), xp.where(advanced, 0.0, self.idle + 1)
        stuck = self.idle > 20 + self.iterations / 4
        if isinstance(form, Bpdn):
            self.finish(
                problem, (self._out_of_reach(problem, stuck) | self._flat(problem)) & (self.excess > 0), INFEASIBLE
            )
            stuck = stuck & ((self.excess == 0) | (self.bound <= 3 * self.norm))
        self.finish(problem, stuck & frozen, STALLED)

    def _out_of_reach(self, problem: Problem, stuck: Mask) -> Mask:
        """Whether the bound, which every feasible point must exceed, is far above an ‖x‖ that no longer moves.

        Ill-conditioning has the same look until momentum has had its time, so the longer the wait, the less is asked.
        """
        factor = problem.kernels.xp.maximum(1e8 / problem.form.tol / self.idle**4, 3.0)
        return (stuck & (self.bound > factor * self.norm)) | (self.bound == math.inf)

    def _flat(self, problem: Problem) -> Mask:
        """Whether, over the last doubling of the iterations, ‖x‖ grew while ‖r‖ hardly fell and hardly neared σ.

        That is x fitting noise, where singular values trail off to zero. A small problem may instead be waiting for
        one isolated singular value, and its iterations are cheap, so it gets more of them; so does a tight `tol`.
        """
        xp, form = problem.kernels.xp, problem.form
        due = (self.iterations >= 2 * self.then_iterations) & self.running
        if not xp.maybe(due):
            return due
        growth, fall = self.norm / self.then_norm - 1, self.then_rnorm - self.rnorm
        flat = (growth > 0.05) & (fall < 0.1 * xp.minimum(growth, 1.0) * self.rnorm) & (fall < self.excess / 2)
        patience = min(max(2**19 / self.x.shape[1], 128) * max(1e-4 / form.tol, 1) ** 0.5, 4096)
        self.then_iterations = xp.where(due, self.iterations, self.then_iterations)
        self.then_norm, self.then_rnorm = (
            xp.where(due, self.norm, self.then_norm),
            xp.where(due, self.rnorm, self.then_rnorm),
        )
        return due & flat & (self.iterations >= patience)
