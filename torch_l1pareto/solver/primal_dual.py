"""A primal-dual finish for BPDN at a small σ, where the residual is too faint to serve as the dual point."""

from __future__ import annotations

import math

from torch_l1pareto.kernels.interface import Term, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver import turning, working_set
from torch_l1pareto.solver.driver import Method
from torch_l1pareto.solver.polish import Polisher
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

_REVIEW_EVERY = 4  # steps between two tests for a restart


def _first_dual(problem: Problem, record: Record) -> Vector:
    """The best proof so far; or, at a residual near σ, its multiplier r/λ, under which x stays where it has got to."""
    kernels, xp = problem.kernels, problem.kernels.xp
    r_norm2, along_b = kernels.measure(record.r, problem.b)
    near = (record.rnorm < 1.1 * problem.form.parameter) & (along_b > r_norm2)
    scale = xp.where(near, record.norm / (along_b - r_norm2), record.y_scale)
    return kernels.combine((scale, kernels.select(near, record.r, record.y)))


class PrimalDual(Method):
    """Restarted Halpern PDHG with reflection, on min_x max_y ‖x‖ + Re⟨y, b − Ax⟩ − σ‖y‖.

    With step lengths s and t, a PDHG step sees (x, y) only through c = x + sAᴴy and u = y − t(b − Ax). Those two are
    the state: half the vectors to average, and no recurrence for a product that could drift. The next u is a sum of
    the anchor and v = u + 2t(b − Ax⁺), and is kept as those two terms.
    """

    anchor: tuple[Vector, ...]
    u: tuple[Term, ...]

    def __init__(self, problem: Problem, record: Record) -> None:
        kernels, xp, gauge, products = problem.kernels, problem.kernels.xp, problem.gauge, problem.products
        self.problem, self.steps, self.polisher = problem, 0, Polisher(first=20)
        x, r, y = record.x, record.r, _first_dual(problem, record)
        self.curvature = gauge.norm2((1.0, gauge.direction(products.adjoint(problem.b)))) / problem.form.b_norm**2
        size2 = xp.maximum(gauge.norm2((1.0, x)), 1e-6 * problem.form.b_norm**2 / self.curvature)
        self.omega = (kernels.norm2((1.0, y)) / size2) ** 0.5  # the primal weight, √(t/s)
        s, t = self._lengths()
        c = kernels.combine((1.0, x), (s, gauge.direction(products.adjoint(y))))
        self.anchor = c, kernels.combine((1.0, y), (-t, r))
        self.c, self.u = kernels.spendable(c), ((1.0, self.anchor[1]),)
        self.x, _, self.norm = gauge.shrink(c, s)
        self.origin = (x, y)  # of the last restart
        self.previous: tuple[Vector, ...] = ()  # x and r, one step before a review
        self.age = xp.full(self.omega, 0)  # steps since the last restart
        self.first_error = self.last_error = self.age + math.inf
        self.frozen = self.age != 0

    def _lengths(self) -> tuple[Numbers, Numbers]:
        root = self.curvature**0.5
        return 1 / (self.omega * root), self.omega / root

    def step(self, record: Record) -> tuple[Point, Mask]:
        problem, kernels, xp = self.problem, self.problem.kernels, self.problem.kernels.xp
        x, t = self.x, self._lengths()[1]
        (r, r_norm2, v, v_norm2, along_b), adjoint = turning.ascend(problem, x, 2 * t, *self.u)
        kept = xp.where(v_norm2 > 0, xp.maximum(1 - t * problem.form.parameter / v_norm2**0.5, 0.0), 0.0)  # y = kept·v
        self.u = ()  # frees its memory for the adjoint
        g = adjoint()
        del adjoint  # which may hold an image
        record.offer_dual(problem, v, along_b, v_norm2**0.5, problem.gauge.dual(g))
        point = Point(x, r, self.norm, r_norm2**0.5)

        self.steps, self.age = self.steps + 1, self.age + 1
        if self.polisher.due():
            self.polisher.polish(problem, record, point.norm, point.rnorm, v, g, reach=0.5)
        restart = self._review(record, point, v, v_norm2, g, kept) if self.steps % _REVIEW_EVERY == 0 else None
        self.previous = (x, r) if (self.steps + 1) % _REVIEW_EVERY == 0 else ()
        (s, t), share = self._lengths(), self.age / (self.age + 1)
        new, pull = 2 * share, 1 - share
        if restart is not None:  # where age, and so share, is zero
            new, pull = xp.where(restart, 1.0, new), xp.where(restart, 0.0, pull)
        others = (new, x), (new * s * kept, g), (pull, self.anchor[0])
        self.c, (self.x, _, self.norm) = problem.gauge.blend((-share, self.c), others, s)
        if restart is not None:
            fresh = kernels.spendable(self.c), kernels.combine((kept, v), (-t, r))
            self.anchor = tuple(kernels.patch(restart, *pair) for pair in zip(fresh, self.anchor, strict=True))
        self.u = (share * (2 * kept - 1), v), (1 - share, self.anchor[1])
        return working_set.finish(problem, record, point), self.frozen

    def _review(
        self, record: Record, point: Point, v: Vector, v_norm2: Numbers, g: Vector, kept: Numbers
    ) -> Mask | None:
        """Decide which items restart from the new point, and give those new step lengths."""
        kernels, xp, (s, t) = self.problem.kernels, self.problem.kernels.xp, self._lengths()
        x, r, gauge = point.x, point.r, self.problem.gauge
        primal = gauge.compare(x, self.previous[0], (s * kept, g), ((1.0, self.c), (-1.0, x)))
        dual = kernels.compare(r, self.previous[1], (1 - kept, v), ((t, r),))
        error = (primal.miss2 / s + dual.miss2 / t) ** 0.5  # by how much a step would move c and u
        x_size2, noise = primal.size2, 16 * self.problem.eps
        self.frozen = error**2 <= noise**2 * (x_size2 / s + v_norm2 / t)

        # Steps that are too long for A make the iterates oscillate along the direction that shows it. Only neighbouring
        # steps show all of it: under x ≥ 0, every other iterate holds the same half.
        moved = primal.moved2**0.5 + noise * x_size2**0.5
        seen = dual.moved2 / moved**2
        unstable = (seen > self.curvature) & (moved > 0)

        self.first_error = xp.where(self.first_error == math.inf, error, self.first_error)
        rising = (error < 0.8 * self.first_error) & (error > self.last_error)
        ripe = (error < 0.2 * self.first_error) | rising | (self.age >= max(0.36 * self.steps, 10))
        restart, self.last_error = ripe | unstable, error
        if not xp.maybe(restart):
            return None
        y = kernels.combine((kept, v))
        self.omega = xp.where(ripe & ~unstable, self._weight(record, point, y), self.omega)
        self.curvature = xp.where(unstable, 1.2 * seen, self.curvature)
        self.origin = (kernels.select(restart, x, self.origin[0]), kernels.select(restart, y, self.origin[1]))
        self.age, self.first_error = xp.where(restart, 0.0, self.age), xp.where(restart, math.inf, self.first_error)
        return restart

    def _weight(self, record: Record, point: Point, y: Vector) -> Numbers:
        """The next primal weight: the ratio of the distances travelled, tilted to the half of the proof that lags.

        A larger weight favours feasibility, a smaller one the dual bound.
        """
        kernels, xp, form = self.problem.kernels, self.problem.kernels.xp, self.problem.form
        moved2 = self.problem.gauge.norm2((1.0, point.x), (-1.0, self.origin[0]))
        ratio = (kernels.norm2((1.0, y), (-1.0, self.origin[1])) / moved2) ** 0.5
        miss = abs(point.rnorm - form.parameter)
        price = xp.maximum(miss, form.slack / 10) / (record.slope * point.norm)  # of becoming feasible, relative to ‖x‖
        gap = xp.maximum(1 - record.bound / point.norm + price, 1e-3 * min(form.gap_tol, 1))
        tilt = xp.minimum(xp.maximum((100 * price / gap) ** 0.5, 0.05), 3.0)
        tilt = xp.where((gap < 0.8 * form.gap_tol * min(self.steps / 200, 1)) & (miss > form.slack), 1000.0, tilt)
        omega = (self.omega * ratio * tilt) ** 0.5
        return xp.where((omega > 0) & (omega < math.inf), omega, self.omega)
