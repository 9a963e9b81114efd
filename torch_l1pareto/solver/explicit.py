"""A problem and its real dense matrix, as the exact methods read them."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.gauge import GainGauge, Gauge
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.products import Products


def innermost(products: Any) -> Products:
    """The operator's own products, under any scaling or refinement."""
    return products if type(products) is Products else innermost(products.inner)


def has_one_norm(problem: Problem) -> bool:
    """Whether the norm is `L1` or `NonNegativeL1`, in whatever metric."""
    return type(problem.gauge.plain) in (Gauge, GainGauge, NonNegativeGauge)


def is_explicit(A: LinearOp, b: Vector) -> bool:
    """Whether A is a dense matrix, and the problem is real and on the Numba kernels."""
    return type(A) is Matrix and A.matrix.layout == torch.strided and type(b) is np.ndarray and b.dtype.kind == "f"


def columns_of(A: Any, index: torch.Tensor) -> torch.Tensor:
    """These columns of one item's `Matrix`, as rows."""
    M = A.matrix.detach().reshape(*A.out_shape, -1)
    return M.T.index_select(0, index) if M.stride(0) == 1 else M.gather(1, index.expand(len(M), -1)).T


def _oriented(matrix: torch.Tensor) -> torch.Tensor:
    """The matrices, transposed if that makes them contiguous and their shape tells."""
    return matrix.mT if matrix.mT.is_contiguous() and matrix.shape[-2] != matrix.shape[-1] else matrix


def is_in_place(matrix: torch.Tensor) -> bool:
    """Whether `stored` makes no copy."""
    return matrix.dtype in (torch.float32, torch.float64) and _oriented(matrix).is_contiguous()


def stored(matrix: torch.Tensor) -> np.ndarray:
    """The `_oriented` matrices as one contiguous array."""
    matrix = _oriented(matrix).to(torch.promote_types(matrix.dtype, torch.float32)).contiguous()
    return matrix.numpy(force=True).reshape(-1, *matrix.shape[-2:])
