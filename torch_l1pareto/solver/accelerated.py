"""Accelerated projected gradient, with early Newton steps on τ that keep the momentum."""

from __future__ import annotations

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.pareto_method import ParetoMethod
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

TUNE = dict(over=1.3, eta=0.1, dg=0.5, kkt=1.2, dn=0.93, fast=0.7, mg=1.3)


class Accelerated(ParetoMethod):
    """Nesterov's momentum with a gradient restart. r and g are extrapolated with x, so a step is two products."""

    def __init__(self, problem: Problem, record: Record, g: Vector | None = None) -> None:
        super().__init__(problem, record, g)
        self.previous = (self.x, self.r, self.g)
        self.t = problem.kernels.xp.full(self.phi, 1)

    def step(self, record: Record) -> tuple[Point, Mask]:
        kernels, xp, form, phi = self.problem.kernels, self.problem.kernels.xp, self.problem.form, self.phi
        t = 0.5 + (0.25 + self.t * self.t) ** 0.5
        step, new, point = self.try_step(self.previous, (self.t - 1) / t)
        # The curvature along the step, net of round-off, against the 1/α that the step assumed.
        load = self.alpha * xp.maximum(new.change2**0.5 - self.noise(step), 0.0) ** 2 / step.length2
        accepted = ~(load > TUNE["over"]) | (step.length2 == 0)
        if xp.maybe(accepted):
            current = (self.x, self.r, self.g)
            self.previous = tuple(kernels.select(accepted, a, b) for a, b in zip(current, self.previous, strict=True))
            self.t = xp.where(accepted, xp.where(step.alignment < 0, 1.0, t), self.t)
            self.accept(record, accepted, step, new)
            if isinstance(form, Bpdn):
                self.move_tau(record, accepted & self._solved(phi, form), form)
        # Sparse steps meet much less curvature than ‖A‖², so α keeps probing upwards.
        longer = 1 / xp.minimum(xp.maximum(TUNE["mg"] * load, TUNE["fast"]), TUNE["dn"])
        frozen = self.frozen(step)
        self.alpha = self.alpha * xp.where(accepted, xp.where(load > 0, longer, 1.0), 1 / xp.maximum(load, 1.5))
        return point, frozen

    def _solved(self, previous_phi: Numbers, form: Bpdn) -> Mask:
        """Whether φ or its slope is known well enough, for the distance that remains, to take a Newton step."""
        error = abs(self.phi - form.aim)
        levelled = abs(self.phi - previous_phi) * self.since < TUNE["eta"] * error
        return levelled | (self.duality_gap() < TUNE["dg"] * error) | (self.dual_norm < TUNE["kkt"] * self.lam)
