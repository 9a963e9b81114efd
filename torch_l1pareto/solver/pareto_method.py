"""What the projected-gradient methods share: the iterate, and Newton's method on the Pareto curve φ(τ) = σ."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch_l1pareto.kernels.interface import Residual, Step, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver import turning
from torch_l1pareto.solver.driver import Method
from torch_l1pareto.solver.forms import Bpdn, Lasso
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record


def newton_update(tau: Numbers, phi: Numbers, phi_prime: Numbers, sigma: Numbers) -> Numbers:
    """Equation (3.1)."""
    return tau + (sigma - phi) / phi_prime


class Trial(NamedTuple):
    """A step that is yet to be accepted."""

    step: Step
    residual: Residual
    adjoint: turning.Later | None  # of the residual, if that is under way


class ParetoMethod(Method):
    """Proximal gradient steps on ½‖r‖² over the ball of radius τ or, in the penalized form, with λ‖x‖ added.

    Here g = Aᴴr, the paper's −g. A step that a line search rejects leaves its item where it was.
    """

    def __init__(self, problem: Problem, record: Record, g: Vector | None = None) -> None:
        """Start from the record's point, whose g may be given."""
        kernels, form = problem.kernels, problem.form
        self.problem = problem
        self.x, self.r, self.norm, self.phi = record.point
        self.g = problem.products.adjoint(self.r) if g is None else g
        self.along_b = kernels.measure(self.r, problem.b)[1]
        self.dual_norm = problem.gauge.dual(self.g)
        record.offer_dual(problem, self.r, self.along_b, self.phi, self.dual_norm)
        # From x = 0, the dual bound is the paper's free first Newton step.
        self.tau = kernels.xp.maximum(self.norm, record.bound) if isinstance(form, Bpdn) else None
        if isinstance(form, Lasso):
            self.tau = form.parameter
        self.lam = form.parameter if self.tau is None else self.dual_norm  # the multiplier of the last step
        self.since = kernels.xp.full(self.phi, 0)  # steps since τ last moved
        rayleigh = problem.gauge.norm2((1.0, problem.gauge.direction(self.g))) / self.phi**2
        self.alpha = kernels.xp.where(rayleigh > 0, 1 / rayleigh, 1.0)

    @property
    def point(self) -> Point:
        return Point(self.x, self.r, self.norm, self.phi)

    def try_step(self, previous: tuple[Vector, ...], momentum: Numbers) -> Trial:
        """A step of length α, from x extrapolated away from the `previous` x, r and g."""
        problem, (x, r, g) = self.problem, previous
        step = problem.gauge.step((self.x, x), (self.g, g), momentum, self.alpha, self.lam * self.alpha, self.tau)
        return Trial(step, *turning.residual(problem, step.x, (self.r, r), momentum))

    def accept(self, record: Record, accepted: Mask, trial: Trial) -> None:
        """Move the `accepted` items to the new point."""
        step, new, adjoint = trial
        problem, kernels, where = self.problem, self.problem.kernels, self.problem.kernels.xp.where
        self.x, self.r = kernels.patch(accepted, step.x, self.x), kernels.patch(accepted, new.r, self.r)
        self.norm, self.phi = where(accepted, step.norm, self.norm), where(accepted, new.norm2**0.5, self.phi)
        self.along_b, self.since = (
            where(accepted, new.along_b, self.along_b),
            where(accepted, self.since + 1, self.since),
        )
        if self.tau is not None:
            self.lam = where(accepted, step.threshold / self.alpha, self.lam)
        self.g = kernels.patch(accepted, adjoint(), self.g) if adjoint else problem.products.adjoint(self.r)
        self.dual_norm = problem.gauge.dual(self.g)
        record.offer_dual(problem, self.r, self.along_b, self.phi, self.dual_norm)

    def duality_gap(self) -> Numbers:
        """δ of equation (3.4)."""
        return self.phi - (self.along_b - self.norm * self.dual_norm) / self.phi

    def move_tau(self, record: Record, due: Mask, tau: Numbers) -> None:
        """Go to `tau` where a Newton step is `due`. No τ under the dual bound can be the root."""
        xp = self.problem.kernels.xp
        tau = xp.where(abs(tau) < math.inf, tau, 0.0)  # where φ is flat, its tangent has no root
        self.tau, self.since = xp.maximum(xp.where(due, tau, self.tau), record.bound), xp.where(due, 0.0, self.since)

    def noise(self, step: Step) -> Numbers:
        """The size of round-off in a residual."""
        return 2 * self.problem.eps * (self.problem.form.b_norm + (step.size2 / self.alpha) ** 0.5)

    def frozen(self, step: Step) -> Mask:
        return step.length2 <= (16 * self.problem.eps) ** 2 * step.size2
