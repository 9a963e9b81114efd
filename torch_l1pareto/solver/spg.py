"""The paper's method: spectral projected gradient (Algorithm 1) inside an inexact Newton iteration (sections 3, 5)."""

from __future__ import annotations

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.pareto_method import ParetoMethod
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

M = 3  # the length of the line search's memory
GAMMA = 1e-4  # its sufficient descent
ALPHA_RANGE = 1e10  # α stays within this factor of its first value, which has the units of the problem
ETA = 0.1
DELTA = 0.5


class Spg(ParetoMethod):
    """Each step is one trial of the line search, so that the items of a batch need not wait for each other."""

    def __init__(self, problem: Problem, record: Record, g: Vector | None = None) -> None:
        super().__init__(problem, record, g)
        self.alpha_min, self.alpha_max = self.alpha / ALPHA_RANGE, self.alpha * ALPHA_RANGE
        self.recent = (self._objective(self.norm, self.phi),) * M

    def _objective(self, norm: Numbers, phi: Numbers) -> Numbers:
        return phi**2 / 2 + (self.lam * norm if self.tau is None else 0)

    def step(self, record: Record) -> tuple[Point, Mask]:
        """Algorithm 1, by its line numbers."""
        xp, form, phi = self.problem.kernels.xp, self.problem.form, self.phi
        step, new, point = self.try_step((self.x, self.r, self.g), xp.full(phi, 0))  # 4, 5
        f, f_max = self._objective(point.norm, point.rnorm), self.recent[0]
        for value in self.recent[1:]:
            f_max = xp.maximum(f_max, value)
        descent = f - self._objective(self.norm, phi) - new.change2 / 2  # (x̄ − x)ᵀg, as f is quadratic
        accepted = f <= f_max + GAMMA * descent + self.noise(step) * phi  # 6
        outside = self.norm > self.tau * (1 + 1e-6) if self.tau is not None else False
        accepted = accepted | outside  # τ has fallen, and any point of the smaller ball will do
        if xp.maybe(accepted):
            self.accept(record, accepted, step, new)  # 9
            newer = (f, *(xp.where(outside, f, value) if self.tau is not None else value for value in self.recent[:-1]))
            self.recent = tuple(xp.where(accepted, a, b) for a, b in zip(newer, self.recent, strict=True))
        spectral = xp.where(new.change2 > 0, step.length2 / new.change2, self.alpha_max)  # 10-13: ΔxᵀΔg = ‖AΔx‖²
        spectral = xp.minimum(xp.maximum(spectral, self.alpha_min), self.alpha_max)
        frozen, self.alpha = self.frozen(step), xp.where(accepted, spectral, self.alpha / 2)  # 8
        if isinstance(form, Bpdn):
            self.move_tau(record, accepted & self._solved(phi, form), form)
        return point, frozen

    def _solved(self, previous_phi: Numbers, form: Bpdn) -> Mask:
        """Lines 1 and 2 as section 5 has them: the subproblem need only be as accurate as the root is."""
        error = abs(self.phi - form.aim)
        return (self.duality_gap() < DELTA * error) | (
            abs(self.phi - previous_phi) < ETA * error * self.phi / form.b_norm
        )
