"""A real dense matrix as the exact methods read it."""

from __future__ import annotations

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.matrix import Matrix


def is_explicit(A: LinearOp, b: Vector) -> bool:
    """Whether A is a dense matrix, and the problem is real and on the Numba kernels."""
    return type(A) is Matrix and A.matrix.layout == torch.strided and type(b) is np.ndarray and b.dtype.kind == "f"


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
