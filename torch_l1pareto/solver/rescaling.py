"""Scaling down outsized columns, one of which would otherwise set the step length for all."""

from __future__ import annotations

from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector, Weights
from torch_l1pareto.linop.probes import _random
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

_PROBES = 8
_OUTSIZED = 4.0  # times the median column; so few probes overestimate one column in a million by 2.5
_TARGET = 2.0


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

    def spent(self) -> int:
        return self.inner.spent()

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        diagonal = self.diagonal if len(self.diagonal) == 1 else kernels.take(self.diagonal, index)
        return self.replace(inner=self.inner.take(kernels, index), diagonal=diagonal)


def _column_norms(problem: Problem) -> Tensor:
    """Estimates up to a common factor, from Aᴴ of random vectors: one row, or a row for each item's operator."""
    kernels, products, b = problem.kernels, problem.products, problem.kernels.to_tensor(problem.b)
    if products.shared and len(b) > 1:
        products, b = products.take(kernels, np.zeros(1, np.int64)), b[:1]
    probes = (_random(b.shape[1:], b.dtype, b.device, seed).expand_as(b).contiguous() for seed in range(_PROBES))
    squares = (kernels.to_tensor(products.adjoint(kernels.from_tensor(y))).abs().square_() for y in probes)
    total = reduce(Tensor.add_, squares)  # in place, as the allocator may keep what temporaries have freed
    if products is not problem.products:
        problem.products.count += _PROBES
    return total.sqrt_()


def rescale(problem: Problem, record: Record) -> tuple[Problem, Record]:
    """The problem and its record in better variables, if the norm is entrywise and the columns call for it."""
    if type(problem.gauge) not in (Gauge, NonNegativeGauge):
        return problem, record
    kernels, norms = problem.kernels, _column_norms(problem)
    largest = norms.amax(1, keepdim=True)
    typical = torch.maximum(norms.median(1, keepdim=True).values, 1e-6 * largest)
    wanted = (largest > _OUTSIZED * typical) & largest.isfinite()
    if not wanted.any():
        return problem, record
    diagonal = norms.clamp(typical / _TARGET, typical * _TARGET).div_(norms).clamp_(max=1e3).masked_fill_(~wanted, 1.0)
    weights = diagonal if problem.gauge.weights is None else diagonal * kernels.to_tensor(problem.gauge.weights)
    problem = problem.replace(
        products=Rescaled(problem.products, kernels.from_tensor(diagonal)),
        gauge=problem.gauge.reweighted(kernels.from_tensor(weights)),
    )
    return problem, record.replace(x=kernels.from_tensor(kernels.to_tensor(record.x) / diagonal))
