"""When coordinate descent goes first, and the matrix as it reads it."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.linop.convert import real_dtype, with_precision
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.polish import may_polish
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

_COPIED = 2**22  # entries of each dense matrix; the copy by columns takes as long as an easy solve by gradient steps
# Beyond both, gradient steps win at a loose gap, as their items share each read of a dense matrix.
_SMALL, _FEW_ITEMS = 2**17, 16
_COHERENT = 3  # ‖Aᴴb‖²/‖b‖² over the mean eigenvalue of AᴴA
_BROAD = 0.1  # the share of the columns that have a quarter of the top correlation


def _is_loose(problem: Problem) -> bool:
    return isinstance(problem.form, Bpdn) and may_polish(problem.form)


def can_descend(problem: Problem) -> bool:
    """Under one sparse matrix, and under dense ones where complex data rules out the active-set method."""
    A, b = problem.products.A, problem.b
    if not (type(A) is Matrix and type(b) is np.ndarray and type(problem.gauge) in (Gauge, NonNegativeGauge)):
        return False
    if A.matrix.layout != torch.strided:
        return problem.products.columns is not None
    entries, count = math.prod(A.matrix.shape[-2:]), math.prod(A.batch_shape)
    fits = entries <= _COPIED and count * entries * b.itemsize <= min(problem.budget, 2**28)
    crowded = entries > _SMALL and len(b) > _FEW_ITEMS * count and _is_loose(problem)
    return b.dtype.kind == "c" and (fits or A.matrix.mT.is_contiguous()) and not crowded


class Matrices:
    """The `columns` of all the items' matrices, one after another, and `which` of those each item has."""

    def __init__(self, problem: Problem) -> None:
        products, m = problem.products, problem.b.shape[1]
        self.which, self.count = owners(products.A.batch_shape, products.batch), math.prod(products.A.batch_shape)
        self.columns: Any = products.columns
        if self.columns is None:
            matrix = with_precision(cast(Matrix, products.A).matrix.detach(), real_dtype(products.y_dtype))
            values = matrix.mT.contiguous().numpy(force=True).ravel()
            self.columns = np.arange(0, len(values) + 1, m, dtype=np.uint64), None, values
        self.entries: int = len(self.columns[-1]) // self.count  # of each


def is_suited(problem: Problem, record: Record, g: Vector, matrices: Matrices) -> Mask:
    """Whether to take an item, given g = Aᴴr. The residual of an exact fit says nothing of λ."""
    telling = (problem.gauge.dual(g) > 0) & (record.rnorm > problem.form.slack)
    return telling & ~_is_diffuse(problem, g, matrices) if _is_loose(problem) else telling


def _is_diffuse(problem: Problem, g: Vector, matrices: Matrices) -> Mask:
    """Whether there are many similar columns to choose from, as in the tomography of a whole image.

    A loose gap then admits very different x. Gradient steps find a smooth one, sooner than coordinates a spiky one.
    """
    kernels, xp, weights = problem.kernels, problem.kernels.xp, problem.gauge.weights
    values = matrices.columns[-1].reshape(matrices.count, matrices.entries)
    trace = xp.from_host(xp.read(kernels.measure(values, values)[0])[matrices.which])
    if not xp.maybe(coherent := problem.rayleigh > _COHERENT * trace / min(problem.b.shape[1], g.shape[1])):
        return coherent
    sizes = abs(g) if weights is None else abs(g) / weights
    return coherent & (xp.from_host((sizes > sizes.max(1, keepdims=True) / 4).mean(1)) > _BROAD)
