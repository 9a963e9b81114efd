"""Coordinate descent on a working set of a matrix's columns, while the secant method finds λ.

A step solves the penalized form over the support and the columns that are correlated enough to join it. Only its end
reads the whole matrix, for the proof and for the next working set.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.kernels.pool import empty
from torch_l1pareto.solver.coordinate_layout import Groups, Matrices
from torch_l1pareto.solver.driver import Method
from torch_l1pareto.solver.forms import Bpdn, Lasso, Penalized
from torch_l1pareto.solver.norm_gauges import GroupGauge, NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import STALLED, Point, Record

_FALL = 0.3  # of the largest correlation: how far λ may come down in a step
_NEAR = 0.75  # of that floor: a root to go to all the same, since x at the floor might pass for the answer
_LISTED = 0.9  # of λ: the correlation from which a column is in the working set
_ROUGH, _FINE = 0.1, 0.02  # of the violation that a step starts with: what it leaves while λ falls, and after
_READS = 30  # of the matrix: what a step may spend, and as much more for each that has run out
_PYTHON = 100_000  # entries that could be read during the Python of a gradient step

# When to leave an item to gradient steps.
_MOST_STEPS, _MOST_IDLE = 60, 4
_FULL, _FAR = 0.7, 10  # nonzero entries or groups over rows, at this many times σ


class CoordinateDescent(Method):
    """On one support ‖x‖ is linear in λ, and ‖r‖² in λ², with the same `slope` but for its sign.

    For groups and complex entries, which can turn, that holds only nearly.
    """

    def __init__(self, problem: Problem, record: Record, g: Vector, matrices: Matrices, max_iter: int) -> None:
        """Start from the record's point, where g = Aᴴr."""
        self.problem, self.x, self.norm = problem, record.x, record.norm
        self.matrices, self.first = matrices, matrices.which * g.shape[1]  # each item's first column
        self.groups = Groups(problem.gauge)
        self._measure(record, record.r, g)
        self.lam = self.top
        self.slope = (self.phi / self.lam) ** 2  # the most that it can be
        self.reads = self.exhausted = self.idle = problem.kernels.xp.full(self.lam, 0)
        self.allowance = self.reads + max(max_iter, 3 * _READS)  # of reads, lest a few steps take longer than intended

    def step(self, record: Record) -> tuple[Point, Mask]:
        problem, form, xp = self.problem, self.problem.form, self.problem.kernels.xp
        before, root = self.replace(), self._root()
        rise = math.inf if isinstance(form, Penalized) else before.lam / _FALL
        floor = xp.minimum(before.lam, _FALL * self.top)
        self.lam = xp.where(root > _NEAR * floor, xp.minimum(root, rise), floor)
        violation = xp.maximum(abs(self.lam - before.lam), self.top - self.lam)
        y = self._descend(record, xp.where(self.lam > root, _ROUGH, _FINE) * violation)
        self._measure(record, y, problem.products.adjoint(y))
        self._estimate_slope(before)
        point = self._point()
        record.offer(problem, point)
        self.idle = xp.where((record.idle > 0) & (self.lam > 0.7 * before.lam), self.idle + 1, 0.0)
        spent = (self.idle >= _MOST_IDLE) | (record.iterations >= _MOST_STEPS) | (self.allowance <= 0)
        ended = spent | ~(self.top > 0) | self._is_beyond(record, before)
        record.finish(problem, ended, STALLED)
        return point, ended

    def _root(self) -> Numbers:
        """The λ that the form asks for, if the slope holds."""
        form, xp = self.problem.form, self.problem.kernels.xp
        if isinstance(form, Bpdn):
            return xp.maximum(self.lam**2 + (form.aim**2 - self.phi**2) / self.slope, 0.0) ** 0.5
        return self.lam + (self.norm - form.parameter) / self.slope if isinstance(form, Lasso) else form.parameter

    def _estimate_slope(self, before: CoordinateDescent) -> None:
        form, xp = self.problem.form, self.problem.kernels.xp
        if isinstance(form, Lasso):
            secant = (before.norm - self.norm) / (self.lam - before.lam)
        else:
            secant = (self.phi**2 - before.phi**2) / (self.lam**2 - before.lam**2)
        slope = xp.where((secant > 0) & (secant < math.inf), secant, self.slope)
        self.slope = xp.minimum(xp.maximum(slope, (self.norm / form.b_norm) ** 2), (self.phi / self.lam) ** 2)

    def _descend(self, record: Record, tolerance: Numbers) -> Vector:
        """Move x to the optimum for λ over the working set. Returns its residual, as summed in double precision."""
        from torch_l1pareto.kernels import numba_coordinates as loops
        from torch_l1pareto.kernels.threads import threads_for

        problem, xp, gauge = self.problem, self.problem.kernels.xp, self.problem.gauge
        M, entries = self.matrices.columns, self.matrices.entries
        budget = record.running * xp.minimum((1 + self.exhausted) * _READS, self.allowance) * (entries + _PYTHON)
        tolerance = tolerance + loops.ROUNDOFF * problem.rayleigh**0.5 * self.phi
        numbers = np.column_stack([self.lam, tolerance, xp.where(record.running, _LISTED * self.lam, math.inf), budget])
        x, y = empty(self.x.shape, self.x.dtype), empty(problem.b.shape, problem.b.dtype)
        threads, groups = threads_for(len(x) * entries) if len(x) > 1 else 1, self.groups
        terms = groups.starts, groups.members, gauge.weights
        vectors = problem.b, groups.ordered(self.g), groups.ordered(self.x), x, y
        loops.descend(threads, type(gauge) is NonNegativeGauge, numbers, M, self.first, *terms, vectors)
        work = xp.unpack(numbers)[loops.WORK]
        pairs, self.reads = divmod(self.reads + work / entries, 1)
        record.products = record.products + record.running * 2 * pairs
        self.allowance, self.exhausted = self.allowance - work / (entries + _PYTHON), self.exhausted + (work >= budget)
        self.x, self.norm = x, gauge.value(x)
        return y

    def _measure(self, record: Record, y: Vector, g: Vector) -> None:
        """Take note of the residual y, where g = Aᴴy, and offer it as a dual point."""
        y_norm2, along_b = self.problem.kernels.measure(y, self.problem.b)
        self.g, self.phi, self.top = g, y_norm2**0.5, self.problem.gauge.dual(g)
        record.offer_dual(self.problem, y, along_b, self.phi, self.top)

    def _point(self) -> Point:
        """x with a fresh residual. From outside a Lasso's ball it goes as far inside.

        On the boundary its gap would be of second order in the error of λ, and a rough x would pass.
        """
        problem, kernels, x, norm = self.problem, self.problem.kernels, self.x, self.norm
        if isinstance(problem.form, Lasso) and kernels.xp.maybe(outside := norm > problem.form.parameter):
            scale = kernels.xp.where(outside, (problem.form.parameter / norm) ** 2, 1.0)
            x, norm = kernels.combine((scale, x)), scale * norm
        r, r_norm2 = kernels.combine_measured((1.0, problem.b), (-1.0, problem.products.forward(x)))
        return Point(x, r, norm, r_norm2**0.5)

    def _is_beyond(self, record: Record, before: CoordinateDescent) -> Mask:
        """Whether the end is far off on a support that is hard to solve on, or σ may be out of reach."""
        form, gauge = self.problem.form, self.problem.gauge
        if isinstance(form, Penalized):
            return False
        terms = gauge.moduli(self.x) if isinstance(gauge, GroupGauge) else self.x
        hard = (self._fill(terms) > _FULL) | (self.exhausted > 0)
        if not isinstance(form, Bpdn):
            return hard & (self._root() < -self.lam)
        if isinstance(gauge, GroupGauge):  # at a small λ, groups with dependent columns trade their weight very slowly
            hard = hard | (self._fill(self.x) > 1)
        flat = (record.bound > 2 * self.norm) & (before.phi - self.phi < 0.1 * (self.phi - form.aim))
        return (hard & (self.phi > _FAR * form.aim)) | (flat & (self.phi < 0.7 * form.b_norm))

    def _fill(self, values: Vector) -> Numbers:
        """The number of nonzeros over that of rows."""
        return self.problem.kernels.xp.from_host(np.count_nonzero(values, 1) / self.problem.b.shape[1])
