"""Polishing a dual point for BPDN.

Long after x is good, a few entries of |Aᴴy| still stick out above the rest, and the largest alone sets the bound.
The y that prove a `target` form the convex cone target·‖Aᴴy‖∞ ≤ Re⟨b, y⟩ − σ‖y‖, which has an interior if the target
is under the optimum. A handful of projections towards it does the work of thousands of iterations.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.forms import Bpdn, Form
from torch_l1pareto.solver.items import PerItem, worth_cutting
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

# A polished proof vouches less for x than a plain one does, whose gap is of the order of the error in x. Whoever asks
# for a tighter gap than this wants an accurate x.
_TIGHTEST = 1e-3
_DEVICE_INTERVAL = 32  # the fewest steps between two attempts on an accelerator


def may_polish(form: Form) -> bool:
    return _TIGHTEST <= form.gap_tol < 1


def is_loose(problem: Problem) -> bool:
    """Whether the problem is BPDN at a gap that very different x can meet."""
    return isinstance(problem.form, Bpdn) and may_polish(problem.form)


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
        if not may_polish(form):
            return
        if not problem.kernels.xp.on_host:  # where a vain attempt cannot end early
            self.next = max(self.next, self.steps + _DEVICE_INTERVAL)
        price = (rnorm - form.parameter) / record.slope
        # The surer the estimate, the more of the gap the bound may use. Aiming beyond what is enough makes the
        # projections get there in finite time.
        optimum, share = norm + price / 2, 0.95 - reach / 2
        target, enough = (optimum * (1 - used * form.gap_tol) for used in (share - 0.2, share))
        wanted = (abs(price) < 2 * reach * form.gap_tol * norm) & record.running & (record.bound < enough)
        if problem.kernels.xp.read(wanted).any():
            _attempt(_Projections(problem, y, g, target, enough, wanted), record, 10 + self.steps // 4)


class _Projections(PerItem):
    """The state of an attempt. An item is `wanted` until its bound is enough, or its cone seems empty."""

    def __init__(self, problem: Problem, y: Vector, g: Vector, target: Numbers, enough: Numbers, wanted: Mask) -> None:
        self.problem, self.y, self.g, self.target, self.enough, self.wanted = problem, y, g, target, enough, wanted
        self.y_norm2, self.along_b = problem.kernels.measure(y, problem.b)
        self.previous: Vector | None = None  # the last normal
        self.earlier = problem.kernels.xp.full(target, math.inf)  # the squared excess, five steps ago

    def step(self, record: Record, review: bool) -> bool:
        """Project once, and say whether an item may want more."""
        problem, sigma = self.problem, self.problem.form.parameter
        kernels, xp = problem.kernels, problem.kernels.xp
        level = (self.along_b - sigma * self.y_norm2**0.5) / self.target
        wanted = self.wanted & (level > 0)
        excess, _, excess_norm = problem.gauge.shrink(problem.gauge.direction(self.g), xp.maximum(level, 0.0))
        excess2 = problem.gauge.norm2((1.0, excess))
        if review:  # an excess that does not fall says that the target is above the optimum
            wanted, self.earlier = wanted & (excess2 < self.earlier / 2), excess2
        if not xp.maybe(wanted):
            return False
        # The excess defines a half-space that contains the cone; this is its normal.
        share = excess_norm / self.target
        normal, normal2 = kernels.combine_measured(
            (1.0, problem.products.forward(excess)), (-share, problem.b), (share * sigma / self.y_norm2**0.5, self.y)
        )
        if self.previous is not None:  # deflected so as not to undo the last projection
            previous2, overlap = kernels.measure(self.previous, normal)
            deflection = -xp.minimum(overlap, 0.0) / previous2
            normal, normal2 = kernels.combine_measured((1.0, normal), (deflection, self.previous))
        self.previous = normal
        wanted = wanted & (excess2**2 < normal2 * self.y_norm2)  # a move longer than y is a sign of an empty cone
        self.y = kernels.patch(wanted, kernels.combine((1.0, self.y), (-excess2 / normal2, normal)), self.y)
        self.y_norm2, self.along_b = kernels.measure(self.y, problem.b)
        self.g = problem.products.adjoint(self.y)
        along_b = xp.where(wanted, self.along_b, 0.0)
        record.offer_dual(problem, self.y, along_b, self.y_norm2**0.5, problem.gauge.dual(self.g))
        self.wanted = wanted & record.running & (record.bound < self.enough)
        return xp.maybe(self.wanted)


def _attempt(projections: _Projections, record: Record, steps: int) -> None:
    """On the host, the items that are not wanted are cut from the batch for the rest of the attempt."""
    kernels = projections.problem.kernels
    part, index, wasted = record, np.arange(len(record.y)), 0

    def hand_back() -> None:
        part.charge(projections.problem)
        if part is not record:
            record.put_duals(kernels, index, part)

    for step in range(steps):
        if kernels.xp.on_host and len(index) > 1:
            keep = np.flatnonzero(kernels.xp.read(projections.wanted))
            wasted += len(index) - len(keep)
            if worth_cutting(wasted, projections.g):
                hand_back()
                projections, index, wasted = projections.take(kernels, keep), index[keep], 0
                part = record.take_duals(kernels, index)
        if not projections.step(part, review=step % 5 == 0):
            break
    hand_back()
