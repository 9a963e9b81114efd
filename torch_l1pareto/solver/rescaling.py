"""Evening out the norms of A's columns, the largest of which would otherwise set the step length for all."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Self

import numpy as np
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector, Weights
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.linop.round_trip import RoundTrip
from torch_l1pareto.solver.columns import has_outsized
from torch_l1pareto.solver.gauge import GainGauge, Gauge
from torch_l1pareto.solver.items import PerItem, take_rows
from torch_l1pareto.solver.norm_gauges import GroupGauge, NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record
from torch_l1pareto.solver.terms import Terms

_UNEVEN = 3.0  # the mean fourth power of the column norms, over their mean square squared
_EVENING = 0.8  # the power of the norms that is divided out; short of one, their errors do less harm
_SHORTEST = 1.5  # but no column is left shorter than the longest by more than this


class Rescaled(PerItem):
    """The products of AD for a positive diagonal D. The unknown is D⁻¹x, and its weights are Dw."""

    def __init__(self, inner: Any, diagonal: Weights) -> None:
        self.inner, self.diagonal, self.kernels = inner, diagonal, inner.kernels

    def original(self, x: Vector) -> Vector:
        return self.kernels.multiply(x, self.diagonal)

    def forward(self, x: Vector) -> Vector:
        return self.inner.forward(self.original(x))

    def adjoint(self, y: Vector) -> Vector:
        return self.original(self.inner.adjoint(y))

    @property
    def round_trip(self) -> RoundTrip | None:
        trip = self.inner.round_trip
        return trip and trip.around(self.original, self.original)  # type: ignore[no-any-return]

    def spent(self) -> int:
        return self.inner.spent()

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        return self.replace(inner=self.inner.take(kernels, index), diagonal=take_rows(kernels, self.diagonal, index))


def can_scale(problem: Problem) -> bool:
    """Whether the norm is built in."""
    return type(problem.gauge) in (Gauge, NonNegativeGauge, GroupGauge)


def is_uneven(problem: Problem, record: Record, kurtosis: Tensor) -> Mask:
    """Whether the columns differ enough to rescale early, by the kurtosis of one probe."""
    gaussian = 2 if problem.kernels.to_tensor(record.x).is_complex() else 3
    return problem.kernels.xp.from_tensor(kurtosis.expand(len(problem.b))) / gaussian > _UNEVEN


def _gains(terms: Terms, squares: Tensor) -> Tensor | None:
    """The square of each term's factor, in single precision; None if all are one."""
    norms = terms.mean(squares).sqrt()
    if not (wanted := has_outsized(norms)).any():
        return None
    shortfall = (norms.amax(1, keepdim=True) / norms).float().clamp_(max=1e9).masked_fill_(~wanted, 1.0).log_()
    evened = _EVENING * shortfall  # in logarithms, as `pow` is slow
    return evened.clamp_(min=shortfall.sub_(math.log(_SHORTEST))).mul_(2).exp_()


def rescale(problem: Problem, record: Record, squares: Tensor) -> tuple[Problem, Record]:
    """The problem and its record in better variables, if its `column_squares` call for it. A group has one factor."""
    kernels, gauge = problem.kernels, problem.gauge
    terms = Terms(gauge.norm, gauge.shape) if isinstance(gauge, GroupGauge) else Terms(None, ())
    if (gains := problem.products.once("gains", partial(_gains, terms, squares))) is None:
        return problem, record
    if type(gauge) is Gauge and isinstance(problem.b, np.ndarray):
        return problem.replace(gauge=GainGauge(gauge, kernels.from_tensor(gains))), record
    factors = gains.to(squares.dtype, copy=True).sqrt_()
    weights = factors if gauge.weights is None else factors * kernels.to_tensor(gauge.weights)
    diagonal = terms.spread(factors).contiguous()
    problem = problem.replace(
        products=Rescaled(problem.products, kernels.from_tensor(diagonal)),
        gauge=gauge.reweighted(kernels.from_tensor(weights)),
    )
    return problem, record.replace(x=kernels.from_tensor(kernels.to_tensor(record.x) / diagonal))
