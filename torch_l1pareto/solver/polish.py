"""Polishing a dual point for BPDN.

Long after x is good, a few entries of |Aᴴy| still stick out above the rest, and the largest alone sets the bound.
The y that prove a `target` form the convex cone target·‖Aᴴy‖∞ ≤ Re⟨b, y⟩ − σ‖y‖, which has an interior if the target
is under the optimum. A handful of projections towards it does the work of thousands of iterations.
"""

from __future__ import annotations

import math

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Form
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

# A polished proof vouches less for x than a plain one does, whose gap is of the order of the error in x. Whoever asks
# for a tighter gap than this wants an accurate x.
_TIGHTEST = 1e-3
_DEVICE_INTERVAL = 32  # the fewest steps between two attempts on an accelerator


def may_polish(form: Form) -> bool:
    return _TIGHTEST <= form.gap_tol < 1


class Polisher:
    """Tries at geometric intervals, for a number of steps in proportion, so that vain attempts stay a small share."""

    def __init__(self, first: int) -> None:
        self.steps, self.next = 0, first

    def due(self) -> bool:
        """Count one step of the method."""
        self.steps += 1
        if self.steps < self.next:
            return False
        self.next = int(1.3 * self.steps)
        return True

    def polish(
        self, problem: Problem, record: Record, norm: Numbers, rnorm: Numbers, y: Vector, g: Vector, reach: Numbers
    ) -> None:
        """Offer the record better dual points than y, where g = Aᴴy.

        The method's ‖x‖ and ‖r‖ estimate the optimum, if ‖r‖ misses σ by what is worth under `reach` of the gap.
        """
        form = problem.form
        if may_polish(form):
            price = (rnorm - form.parameter) / record.slope
            wanted = abs(price) < 2 * reach * form.gap_tol * norm
            if not problem.kernels.xp.on_host:  # where a vain attempt cannot end early, one look is the lesser cost
                self.next = max(self.next, self.steps + _DEVICE_INTERVAL)
                if not problem.kernels.xp.read(wanted & record.running).any():
                    return
            # The surer the estimate, the more of the gap the bound may use. Aiming beyond what is enough makes the
            # projections get there in finite time.
            optimum, share = norm + price / 2, 0.95 - reach / 2
            target, enough = (optimum * (1 - used * form.gap_tol) for used in (share - 0.2, share))
            _project(problem, record, y, g, target, enough, wanted, 10 + self.steps // 4)


def _project(
    problem: Problem, record: Record, y: Vector, g: Vector, target: Numbers, enough: Numbers, wanted: Mask, steps: int
) -> None:
    kernels, xp, form, b = problem.kernels, problem.kernels.xp, problem.form, problem.b
    y_norm2, along_b = kernels.measure(y, b)
    previous, earlier = y, xp.full(target, math.inf)
    for step in range(steps):
        level = (along_b - form.parameter * y_norm2**0.5) / target
        wanted = wanted & record.running & (record.bound < enough) & (level > 0)
        if not xp.maybe(wanted):
            return
        excess, _, excess_norm = problem.gauge.shrink(g, xp.maximum(level, 0.0))
        excess2 = kernels.measure(excess, excess)[0]
        if step % 5 == 0:  # an excess that does not fall says that the target is above the optimum
            wanted, earlier = wanted & (excess2 < earlier / 2), excess2
            if not xp.maybe(wanted):
                return
        # The excess defines a half-space that contains the cone; this is its normal.
        share = excess_norm / target
        normal = kernels.combine(
            (1.0, problem.products.forward(excess)), (-share, b), (share * form.parameter / y_norm2**0.5, y)
        )
        if step:  # deflected so as not to undo the last projection
            previous2, overlap = kernels.measure(previous, normal)
            normal = kernels.combine((1.0, normal), (-xp.minimum(overlap, 0.0) / previous2, previous))
        normal2 = kernels.measure(normal, normal)[0]
        wanted = wanted & (excess2**2 < normal2 * y_norm2)  # a move longer than y is a sign of an empty cone
        y, previous = kernels.select(wanted, kernels.combine((1.0, y), (-excess2 / normal2, normal)), y), normal
        y_norm2, along_b = kernels.measure(y, b)
        g = problem.products.adjoint(y)
        record.offer_dual(problem, y, xp.where(wanted, along_b, 0.0), y_norm2**0.5, problem.gauge.dual(g))
