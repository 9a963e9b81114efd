"""Accelerated projected gradient, with early Newton steps on τ that keep the momentum."""

from __future__ import annotations

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver import working_set
from torch_l1pareto.solver.block_finish import finish_for
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.pareto_method import ParetoMethod, Trial, newton_update
from torch_l1pareto.solver.polish import Polisher
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record

# Steps may meet this much more curvature than they assumed; beyond 4/3, full momentum diverges.
_OVERLOAD = 1.3
# α follows a rounded load. Fed back unrounded, round-off can grow a thousandfold in sixty steps, until an item's answer
# depends on its batch.
_LOAD_GRID = 256
# The least weight over the mean one of x, from which the dual norm is discounted. Under correlated columns, reweighting
# at 1/8 already overshoots, which takes thousands of steps to undo.
_LIGHT = 1 / 32


class Accelerated(ParetoMethod):
    """Nesterov's momentum with a gradient restart. r and g are extrapolated with x, so a step is two products."""

    def __init__(self, problem: Problem, record: Record, g: Vector | None = None) -> None:
        super().__init__(problem, record, g)
        self.previous: tuple[Vector, ...] = (self.x, self.r, self.g)
        self.t = problem.kernels.xp.full(self.phi, 1)
        self.bold = self.t > 0  # whether τ has yet to overshoot
        self.polisher = Polisher(first=40)
        self.finish = finish_for(problem)
        if self.tau is None:
            self.lam = self.dual_norm
            self._continue()

    def step(self, record: Record) -> tuple[Point, Mask]:
        xp, form, phi = self.problem.kernels.xp, self.problem.form, self.phi
        t = 0.5 + (0.25 + self.t * self.t) ** 0.5
        step, new, _ = trial = self.try_step(self.previous, (self.t - 1) / t)
        # The curvature along the step, net of round-off, against the 1/α that the step assumed.
        change, noise = new.change2**0.5, self.noise(step)
        load = self.alpha * xp.maximum(change - noise, 0.0) ** 2 / step.length2
        accepted = ~(load > _OVERLOAD)  # NaN too, for the record to see
        load = (_LOAD_GRID * load + 0.5) // 1 / _LOAD_GRID
        if xp.maybe(accepted):
            self.t = xp.where(accepted, xp.where(step.alignment < 0, 1.0, t), self.t)
            self.accept(record, accepted, trial)
        # Sparse steps meet much less curvature than ‖A‖², so α keeps probing upwards, the faster the lighter its load.
        longer = xp.where(change > 30 * noise, 1 / xp.minimum(xp.maximum(1.3 * load, 0.7), xp.maximum(load, 0.93)), 1.0)
        self.alpha = self.alpha * xp.where(accepted, longer, 1 / xp.maximum(load, 1.5))
        if isinstance(form, Bpdn):
            self._newton(record, accepted, phi, form)
            if self.polisher.due():
                # At the foot of the curve, a polished proof would let an overshot τ, and so a dense x, pass.
                reach = xp.where(abs(self.phi - form.parameter) < form.parameter / 2, 0.01, 0.0)
                self.polisher.polish(self.problem, record, self.norm, self.phi, self.r, self.g, reach)
        elif self.tau is None:
            self._continue()
        point = self.finish.attempt(self.problem, record, self.point) if self.finish else self.point
        return working_set.finish(self.problem, record, point), self.frozen(step)

    def accept(self, record: Record, accepted: Mask, trial: Trial) -> None:
        """The point that an item leaves becomes its previous one.

        In a batch, most steps have a few items that stay, so theirs are copied into that point, not all out of it.
        """
        kernels = self.problem.kernels
        older = self.previous if kernels.xp.maybe(~accepted) else None  # or else the adjoint can have its memory
        self.previous = (self.x, self.r, self.g)
        super().accept(record, accepted, trial)
        if older:
            held, pairs = (record.x, record.r, record.y), zip(self.previous, older, strict=True)
            self.previous = tuple(kernels.patch(accepted, left, kept, held) for left, kept in pairs)

    def _continue(self) -> None:
        """Walk down the curve to the wanted λ, where a leap would fill x with entries that take long to clear."""
        xp = self.problem.kernels.xp
        lam = xp.minimum(self.lam, self.dual_norm / 2)
        if self.problem.uneven is not None:  # errors in lightly weighted entries can hold the dual norm up for good
            pace = xp.where(self.dual_norm > 8 * self.lam, 0.8, 0.97)
            lam = xp.where(self.problem.uneven, xp.minimum(lam, pace * self.lam), lam)
        self.lam = xp.maximum(lam, self.problem.form.parameter)

    def _multiplier(self, form: Bpdn) -> Numbers:
        """−φφ′: of its two estimates, the one that overshoots less.

        The dual norm divides by the weights. So if some are far lighter than those that make up ‖x‖, it mostly shows
        errors in their entries, and τ would crawl as if the curve were flat. That much of it is discounted.
        """
        problem, xp = self.problem, self.problem.kernels.xp
        lam = xp.maximum(self.lam, self.dual_norm)
        if problem.uneven is None:
            return lam
        self.bold = self.bold & (self.phi >= form.inside)
        if not xp.maybe(inflated := problem.uneven & self.bold & (lam > 2 * self.lam) & (self.lam > 0)):
            return lam
        lightness = problem.lightest * problem.kernels.one_norm(problem.products.original(self.x), None) / self.norm
        return xp.where(inflated & (lightness < _LIGHT), xp.maximum(2 * self.lam, lam * lightness / _LIGHT), lam)

    def _newton(self, record: Record, accepted: Mask, previous_phi: Numbers, form: Bpdn) -> None:
        """Move τ as soon as φ or its slope is known well enough for the distance that remains."""
        xp, phi, tau = self.problem.kernels.xp, self.phi, self.tau
        error = abs(phi - form.aim)
        levelled = abs(phi - previous_phi) * self.since < 0.05 * error
        stationary = (self.dual_norm < 1.1 * self.lam) & (phi > 0.8 * previous_phi)  # and not merely falling fast
        overshot = (phi < form.inside) & (self.since >= 10)  # however far φ may yet fall
        due = accepted & (levelled | stationary | overshot | (self.duality_gap() < error / 2))
        if xp.maybe(due):
            phi_prime = -self._multiplier(form) / phi
            # Past the foot of the curve no residual proves anything. So while the proof lags, the foot is approached
            # by degrees, and a τ that has passed it is halved back towards the bound.
            lagging = record.bound < (1 - form.gap_tol / 20) * newton_update(self.norm, phi, phi_prime, form.aim)
            tau = newton_update(self.norm, phi, phi_prime, xp.where(lagging, xp.maximum(form.aim, 0.4 * phi), form.aim))
            tau = xp.where(lagging & (phi < form.aim / 2), xp.minimum(tau, (self.norm + record.bound) / 2), tau)
        self.move_tau(record, due, tau)
