"""The three forms of the problem: for each, what makes a point good and what proves it."""

from __future__ import annotations

from typing import ClassVar

from torch_l1pareto.kernels.numbers import ArrayNumbers, Mask, Numbers
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.options import Options

# Units of round-off in ‖b‖. The documented promise allows twice as many, so that it survives being recomputed.
_RESIDUAL_ROUNDOFF = 16
_GAP_ROUNDOFF = 2

EXACT = 1e-10  # about the gap that round-off leaves in double precision


def exact_gap(eps: float) -> float:
    """About the gap that round-off leaves at this precision, as after the active-set method."""
    return max(EXACT, 2 * eps)


class Form(PerItem):
    """Works on numbers alone: ‖x‖ and ‖r‖ of a point, and Re⟨b, y⟩, ‖y‖ and ‖Aᴴy‖∞ of a dual point."""

    parameter_name: ClassVar[str]
    allows_zero: ClassVar[bool] = True
    dual_has_units_of_b: ClassVar[bool] = True

    def __init__(self, xp: ArrayNumbers, parameter: Numbers, b_norm: Numbers, eps: float, options: Options) -> None:
        self.xp, self.parameter, self.b_norm, self.eps, self.tol = xp, parameter, b_norm, eps, options.tol
        self.gap_tol = options.tol if options.gap_tol is None else options.gap_tol
        self.roundoff = _RESIDUAL_ROUNDOFF * eps * b_norm
        self.slack = (options.tol / 100 + _RESIDUAL_ROUNDOFF * eps) * b_norm  # a residual this small is zero

    def rank(self, norm: Numbers, rnorm: Numbers) -> tuple[Numbers, Numbers]:
        """By how much a point is infeasible, and its objective."""
        raise NotImplementedError

    def bound(self, along_b: Numbers, y_norm: Numbers, dual_norm: Numbers) -> tuple[Numbers, Numbers]:
        """The lower bound on the objective that y proves, and the factor that gives y its documented scale."""
        raise NotImplementedError

    def gap(self, objective: Numbers, bound: Numbers) -> Numbers:
        """The relative duality gap."""
        return self.xp.where(objective > 0, 1 - bound / objective, 0.0)

    def settled(self, rnorm: Numbers, gap: Numbers) -> Mask:
        """Whether to stop at a feasible point. The margin lets the proof survive being recomputed."""
        return gap <= 0.99 * self.gap_tol


class Bpdn(Form):
    """min ‖x‖ subject to ‖Ax − b‖₂ ≤ σ."""

    parameter_name = "sigma"
    dual_has_units_of_b = False

    def __init__(self, xp: ArrayNumbers, parameter: Numbers, b_norm: Numbers, eps: float, options: Options) -> None:
        super().__init__(xp, parameter, b_norm, eps, options)
        if options.gap_tol is None:
            self.gap_tol = min(100 * options.tol, 0.1)
        self.slack = self.slack + options.tol * xp.maximum(parameter - b_norm / 100, 0.0)
        self.inside = parameter - 3 * self.slack  # a smaller residual is well inside the constraint
        # Aiming at zero would overshoot the foot of the curve, from where Newton's method cannot find its way back.
        self.aim = xp.maximum(parameter, self.slack / 2)

    def rank(self, norm: Numbers, rnorm: Numbers) -> tuple[Numbers, Numbers]:
        return self.xp.maximum(rnorm - self.parameter - self.slack, 0.0), norm

    def bound(self, along_b: Numbers, y_norm: Numbers, dual_norm: Numbers) -> tuple[Numbers, Numbers]:
        return (along_b - self.parameter * y_norm) / dual_norm, self.xp.where(dual_norm > 0, 1 / dual_norm, 1.0)

    def settled(self, rnorm: Numbers, gap: Numbers) -> Mask:
        # A point well inside the constraint may be proved, yet be as far from the optimum as the loose gap allows.
        on_boundary = (rnorm >= self.inside) | (gap <= self.tol)
        return on_boundary & super().settled(rnorm, gap)


class Lasso(Form):
    """min ‖Ax − b‖₂ subject to ‖x‖ ≤ τ. The methods keep to the ball."""

    parameter_name = "tau"

    def rank(self, norm: Numbers, rnorm: Numbers) -> tuple[Numbers, Numbers]:
        return self.xp.full(rnorm, 0), rnorm

    def bound(self, along_b: Numbers, y_norm: Numbers, dual_norm: Numbers) -> tuple[Numbers, Numbers]:
        return (along_b - self.parameter * dual_norm) / y_norm, self.xp.full(y_norm, 1)

    def gap(self, objective: Numbers, bound: Numbers) -> Numbers:
        certain = self.xp.maximum(objective - bound - _GAP_ROUNDOFF * self.eps * self.b_norm, 0.0)
        return self.xp.where(objective <= self.slack, 0.0, certain / objective)


class Penalized(Form):
    """min ½‖Ax − b‖₂² + λ‖x‖."""

    parameter_name = "lam"
    allows_zero = False  # no dual point in floating point has Aᴴy = 0, so nothing could be proved

    def rank(self, norm: Numbers, rnorm: Numbers) -> tuple[Numbers, Numbers]:
        return self.xp.full(rnorm, 0), rnorm * rnorm / 2 + self.parameter * norm

    def bound(self, along_b: Numbers, y_norm: Numbers, dual_norm: Numbers) -> tuple[Numbers, Numbers]:
        scale = self.xp.minimum(self.xp.maximum(along_b / y_norm**2, 0.0), self.parameter / dual_norm)
        return scale * along_b - (scale * y_norm) ** 2 / 2, scale
