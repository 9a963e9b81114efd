"""The paper's method: spectral projected gradient (Algorithm 1) inside an inexact Newton iteration (sections 3, 5)."""

from __future__ import annotations

from functools import reduce

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.pareto_method import ParetoMethod, newton_update
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

M = 3  # the length of the line search's memory
GAMMA = 1e-4  # its sufficient descent
ALPHA_RANGE = 1e10  # α stays within this factor of its first value, which has the units of the problem


class Spg(ParetoMethod):
    """Each step is one trial of the line search, so that the items of a batch need not wait for each other."""

    def __init__(self, problem: Problem, record: Record, g: Vector | None = None) -> None:
        super().__init__(problem, record, g)
        self.alpha_min, self.alpha_max = self.alpha / ALPHA_RANGE, self.alpha * ALPHA_RANGE
        self.recent = (self._f(self.norm, self.phi),) * M

    def _f(self, norm: Numbers, phi: Numbers) -> Numbers:
        return phi**2 / 2 + (self.lam * norm if self.tau is None else 0)

    def step(self, record: Record) -> tuple[Point, Mask]:
        """Algorithm 1, by its line numbers."""
        xp, form = self.problem.kernels.xp, self.problem.form
        step, new, _ = trial = self.try_step((self.x, self.r, self.g), xp.full(self.phi, 0))  # 4, 5
        f = self._f(step.norm, new.norm2**0.5)
        descent = f - self._f(self.norm, self.phi) - new.change2 / 2  # (x̄ − x)ᵀg, as ½‖r‖² is quadratic
        afresh = (self.since == 0) & (step.norm < self.norm)  # τ has fallen, so x is no longer a fair comparison
        accepted = ~(f > reduce(xp.maximum, self.recent) + GAMMA * descent + self.noise(step) * self.phi)  # 6
        accepted = accepted | (afresh & isinstance(form, Bpdn))
        if xp.maybe(accepted):
            self.accept(record, accepted, trial)  # 9
            shifted = zip((f, *self.recent), self.recent, strict=False)
            self.recent = tuple(xp.where(accepted, newer, older) for newer, older in shifted)
        spectral = xp.where(new.change2 > 0, step.length2 / new.change2, self.alpha_max)  # 10-13: ΔxᵀΔg = ‖AΔx‖²
        spectral = xp.minimum(xp.maximum(spectral, self.alpha_min), self.alpha_max)
        self.alpha = xp.where(accepted, spectral, self.alpha / 2)  # 8
        if isinstance(form, Bpdn):
            self._newton(record, accepted, form)
        return self.point, self.frozen(step)

    def _newton(self, record: Record, accepted: Mask, form: Bpdn) -> None:
        """Lines 1 and 2 as section 5 has them: the subproblem need only be as accurate as the root is."""
        xp = self.problem.kernels.xp
        error = abs(self.phi - form.aim)
        solved = self.duality_gap() < error / 2
        # δ lags far behind the true error, so a φ that has levelled off earns a step too, if only a short one.
        spread = reduce(xp.maximum, self.recent) - reduce(xp.minimum, self.recent)
        share = xp.where(error < form.aim / 10, 1e-2, 3e-4)  # near a root above zero, an overshoot is easily undone
        levelled = (self.since >= M) & (spread < share * error * self.phi)
        tau = newton_update(self.norm, self.phi, -self.dual_norm / self.phi, form.aim)
        tau = xp.where(solved, tau, xp.minimum(tau, 1.002 * self.norm))
        if form.gap_tol < 1:  # past the foot of the curve the bound cannot catch up, so τ stays within its reach
            tau = xp.minimum(tau, record.bound / (1 - 0.9 * form.gap_tol))
        self.move_tau(record, accepted & (solved | levelled), tau)
