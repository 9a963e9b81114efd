"""From x to its residual, and on towards the adjoint product: by a `RoundTrip` if the operator offers one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torch_l1pareto.kernels.interface import Ascent, Residual, Term, Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.linop.round_trip import RoundTrip
from torch_l1pareto.solver.problem import Problem

Later = Callable[[], Vector]  # makes the adjoint product, or what is left of it, and only then counts it


def _trip(problem: Problem) -> RoundTrip | None:
    return None if isinstance(problem.b, Tensor) else problem.products.round_trip


def residual(problem: Problem, x: Vector, r: tuple[Vector, Vector], momentum: Numbers) -> tuple[Residual, Later | None]:
    """`Kernels.residual` at x, and Aᴴ of that if it is under way."""
    kernels: Any = problem.kernels
    if (trip := _trip(problem)) is None:
        return kernels.residual(problem.b, problem.products.forward(x), r, momentum), None
    new, returned = kernels.residual_through(problem.b, partial(trip.through, trip.before(x)), r, momentum)
    return new, partial(trip.after, returned)


def ascend(problem: Problem, x: Vector, length: Numbers, *start: Term) -> tuple[Ascent, Later]:
    """`Kernels.ascend` at x, and Aᴴv."""
    kernels: Any = problem.kernels
    if (trip := _trip(problem)) is None:
        new = kernels.ascend(problem.b, problem.products.forward(x), length, *start)
        return new, partial(problem.products.adjoint, new.v)
    new, returned = kernels.ascend_through(problem.b, partial(trip.through, trip.before(x)), length, *start)
    return new, partial(trip.after, returned)
