"""The analysis problem, min ‖Lx‖ under a fit to b, and how its items are judged."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import ArrayNumbers, Mask, Numbers
from torch_l1pareto.solver.analysis_curvature import Damping
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.record import CONVERGED, INFEASIBLE, NONFINITE, STALLED, Point, Record


class Analysis(Bpdn):
    """min ‖Lx‖ subject to ‖Ax − b‖₂ ≤ σ. A dual pair (y, p) bounds it only if Aᴴy = Lᴴp exactly, so it has no gap."""

    constrained = True

    def __init__(self, xp: ArrayNumbers, parameter: Numbers, b_norm: Numbers, eps: float, options: Options) -> None:
        super().__init__(xp, parameter, b_norm, eps, options)
        if options.gap_tol is None:
            self.gap_tol = min(10 * options.tol, 0.1)

    def gap(self, objective: Numbers, bound: Numbers) -> Numbers:
        return self.xp.full(objective, math.nan)

    def needs_exact_fit(self) -> Mask:
        """Whether the constraint is nearly an equation."""
        return self.parameter < 1e-3 * self.b_norm

    def kept(self, step: Numbers, norm: Numbers) -> Numbers:
        """The factor by which the proximal map of the fit's conjugate scales a vector of this norm."""
        return self.xp.where(norm > 0, self.xp.maximum(1 - step * self.parameter / norm, 0.0), 0.0)

    def slackness(self, y_norm: Numbers, along_r: Numbers, rnorm: Numbers) -> Numbers:
        """The fit's share of the duality gap: zero when y is the multiplier that belongs to r."""
        return abs(self.parameter * y_norm - along_r)

    def lam(self, y_norm: Numbers, rnorm: Numbers) -> Numbers:
        """The λ of `PenalizedAnalysis` with this solution."""
        return self.xp.where(y_norm > 0, rnorm / y_norm, math.inf)


class PenalizedAnalysis(Analysis):
    """min ‖Lx‖ + ‖Ax − b‖₂²/(2λ), which solves `Analysis` for the σ that its residual reaches."""

    parameter_name = "lam"
    allows_zero = False
    constrained = False

    def rank(self, norm: Numbers, rnorm: Numbers) -> tuple[Numbers, Numbers]:
        return self.xp.full(rnorm, 0), norm + rnorm**2 / (2 * self.parameter)

    def needs_exact_fit(self) -> Mask:
        return self.parameter < 0

    def kept(self, step: Numbers, norm: Numbers) -> Numbers:
        return 1 / (1 + step * self.parameter)

    def slackness(self, y_norm: Numbers, along_r: Numbers, rnorm: Numbers) -> Numbers:
        return abs((rnorm**2 / self.parameter + self.parameter * y_norm**2) / 2 - along_r)

    def lam(self, y_norm: Numbers, rnorm: Numbers) -> Numbers:
        return self.parameter


class AnalysisProblem(Problem):
    """A `Problem` whose gauge measures Lx. `tilt` and `variances` are those of the request, as vectors."""

    form: Analysis
    transform: Products
    curvatures: tuple[Numbers, ...]  # estimates of ‖A‖² and ‖L‖²
    damping: Damping | None = None
    roughness: Numbers  # ‖Lx‖ at the start, or at a multiple of Aᴴb if that is more
    proximal: Any = None  # that of the transform, if it applies
    tilt: Vector | None = None
    variances: Vector | None = None

    def __init__(self, problem: Problem, transform: Products) -> None:
        vars(self).update(vars(problem), transform=transform)

    def transformed(self, x: Vector) -> Vector:
        """Lx, to be judged."""
        return self.transform.forward(x)

    def norm_of(self, x: Vector) -> Numbers:
        """‖Lx‖."""
        return self.gauge.value(self.transformed(x))


class Review(NamedTuple):
    """What a method finds out about its iterate every few steps."""

    error: Numbers  # the larger relative residual of the optimality conditions; infinite if it was not worth finding
    size: Numbers  # ‖x‖₂
    distance: Numbers  # no feasible point has a smaller two-norm


class AnalysisRecord(Record):
    """Keeps the latest iterate: without a bound, nothing ranks an earlier one above it."""

    def __init__(self, problem: AnalysisProblem, zero: Vector, p: Vector) -> None:
        super().__init__(problem, zero)
        self.p = p
        nothing = problem.kernels.xp.full(self.rnorm, 0)
        self.error, self.size, self.distance = nothing + math.inf, nothing, nothing
        self.excess_mark, self.size_mark, self.unfit = nothing + math.inf, nothing, nothing

    def offer_pair(self, problem: Problem, y: Vector, scale: Numbers, p: Vector, review: Review | None) -> None:
        """Keep the dual pair (scale·y, p) that goes with the next point offered."""
        kernels, running = problem.kernels, self.running
        self.y, self.p = kernels.select(running, y, self.y), kernels.select(running, p, self.p)
        self.y_scale = kernels.xp.where(running, scale, self.y_scale)
        self.error, self.size, self.distance = review or (kernels.xp.full(scale, math.inf), self.size, self.distance)

    def offer(self, problem: Problem, point: Point) -> Numbers:
        kernels, xp, form = problem.kernels, problem.kernels.xp, problem.form
        self.charge(problem)
        self.finish(problem, (point.norm + point.rnorm) * 0 != 0, NONFINITE)
        running = self.running
        self.x, self.r = kernels.select(running, point.x, self.x), kernels.select(running, point.r, self.r)
        self.norm, self.rnorm = xp.where(running, point.norm, self.norm), xp.where(running, point.rnorm, self.rnorm)
        self.excess, self.objective = form.rank(self.norm, self.rnorm)
        self.finish(problem, (self.excess == 0) & (self.error < form.gap_tol), CONVERGED)
        return form.gap(self.objective, self.bound)

    def watch(self, problem: Problem, frozen: Mask) -> None:
        xp, form = problem.kernels.xp, problem.form
        remaining = xp.maximum(self.excess / form.slack, self.error / min(form.gap_tol, 1e30))
        advanced = remaining < 0.95 * self.mark
        self.mark, self.idle = xp.where(advanced, remaining, self.mark), xp.where(advanced, 0.0, self.idle + 1)
        # An ill-conditioned fit also proves that feasible points are far away, but then x is on its way to them.
        fitting = (self.excess <= 0.95 * self.excess_mark) | (self.size > 1.05 * self.size_mark)
        self.excess_mark = xp.where(fitting, self.excess, self.excess_mark)
        self.size_mark, self.unfit = (
            xp.where(fitting, self.size, self.size_mark),
            xp.where(fitting, 0.0, self.unfit + 1),
        )
        patience = 20 + self.iterations / 4
        remote = self.distance > xp.maximum(1e4 / form.tol / self.unfit**2, 3.0) * self.size
        self.finish(problem, (self.unfit > patience) & remote & (self.excess > 0), INFEASIBLE)
        self.finish(problem, (self.idle > patience) & frozen & (self.distance <= 3 * self.size), STALLED)
