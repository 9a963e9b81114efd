"""Iterative refinement, for proofs that single precision alone cannot give.

A Lasso's duality gap magnifies the round-off in b − Ax by (‖b‖/‖r‖)². Near a known point x₀, Ax = Ax₀ + A(x − x₀) has
an error that is fixed, and so harmless, plus one as small as x − x₀. Vectors are then kept in double precision, while
the operator still sees single.
"""

from __future__ import annotations

from typing import Any

import torch

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.linop.convert import with_precision
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import CONVERGED, STALLED, Record


def cast(kernels: Kernels, vector: Vector, precision: torch.dtype) -> Vector:
    return kernels.from_tensor(with_precision(kernels.to_tensor(vector), precision))


class Refined(PerItem):
    """Double-precision products around `x0`, made of single-precision ones."""

    round_trip = sweep = None

    def __init__(self, inner: Any, x0: Vector, Ax0: Vector) -> None:
        self.inner, self.kernels, self.x0, self.Ax0 = inner, inner.kernels, x0, Ax0

    def forward(self, x: Vector) -> Vector:
        kernels = self.kernels
        change = self.inner.forward(cast(kernels, kernels.combine((1.0, x), (-1.0, self.x0)), torch.float32))
        return kernels.combine((1.0, self.Ax0), (1.0, cast(kernels, change, torch.float64)))

    def adjoint(self, y: Vector) -> Vector:
        return cast(self.kernels, self.inner.adjoint(cast(self.kernels, y, torch.float32)), torch.float64)

    def original(self, x: Vector) -> Vector:
        return self.inner.original(x)

    def spent(self) -> int:
        return self.inner.spent()


def can_refine(problem: Problem) -> bool:
    """Whether the problem is in single precision, and its kernels have double."""
    double = problem.kernels.xp.to_tensor(problem.unit).dtype == torch.float64
    return double and problem.eps == torch.finfo(torch.float32).eps


def _dual_roundoff(problem: Problem, y: Vector) -> Numbers:
    """The relative error in the dual norm of Aᴴy, if any entry may have the round-off of the largest."""
    kernels, gauge, g = problem.kernels, problem.gauge, problem.products.adjoint(y)
    ones = kernels.from_tensor(torch.ones_like(kernels.to_tensor(g)))
    return 16 * problem.eps * kernels.dual_norm(g, None) * gauge.dual(ones) / gauge.dual(g)


def refine(problem: Problem, record: Record) -> tuple[Problem, Record]:
    """The problem and its record in double precision."""
    kernels = problem.kernels
    gauge = problem.gauge.converted(lambda vector: cast(kernels, vector, torch.float64))
    b, x, r, y = (cast(kernels, v, torch.float64) for v in (problem.b, record.x, record.r, record.y))
    products = Refined(problem.products, x, kernels.combine((1.0, b), (-1.0, r)))
    precise = problem.replace(products=products, gauge=gauge, b=b, eps=problem.eps / 1000)
    if problem.uneven is not None:
        precise.gap_noise = kernels.xp.where(problem.uneven, _dual_roundoff(problem, record.y), 0.0)
    return precise, record.replace(x=x, r=r, y=y)


def is_spent(record: Record, problem: Problem) -> Mask:
    """Whether the gap hovers within the round-off of the adjoint, which refinement does not lessen."""
    gap = problem.form.gap(record.objective, record.bound)
    hovering = (record.idle > 50) & (gap < torch.finfo(torch.float32).eps)
    if problem.gap_noise is not None:  # only an estimate, so the wait is longer
        hovering = hovering | ((record.idle > 50 + record.iterations / 8) & (gap < problem.gap_noise))
    return hovering & (record.excess == 0)


def recentre(problem: Problem, record: Record) -> Problem:
    """A refined problem around the record's x, as the error has grown with the distance from x₀."""
    Ax = problem.kernels.combine((1.0, problem.b), (-1.0, record.r))
    return problem.replace(products=problem.products.replace(x0=record.x, Ax0=Ax))


def coarsen(problem: Problem, record: Record) -> Record:
    """A refined record back in single precision, with the residual of the rounded x.

    Where Ax is a small difference of large terms, the rounding can undo a proof. Such an item has stalled.
    """
    kernels, xp, form = problem.kernels, problem.kernels.xp, problem.form
    x, y = cast(kernels, record.x, torch.float32), cast(kernels, record.y, torch.float32)
    r = kernels.combine((1.0, problem.b), (-1.0, problem.products.forward(x)))
    products, rnorm = record.products + problem.products.spent(), kernels.measure(r, r)[0] ** 0.5
    excess, objective = form.rank(record.norm, xp.maximum(record.rnorm, rnorm - form.roundoff))
    undone = (record.status == CONVERGED) & ((excess > 0) | (form.gap(objective, record.bound) > form.gap_tol))
    status = xp.where(undone, STALLED, record.status)
    return record.replace(
        x=x, y=y, r=r, rnorm=rnorm, excess=excess, objective=objective, status=status, products=products
    )
