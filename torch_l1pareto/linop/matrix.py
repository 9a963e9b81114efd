"""An explicit matrix as an operator."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.linop import sparse
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import as_data, broadcast_batches, with_precision
from torch_l1pareto.linop.host import ArrayMap, to_array
from torch_l1pareto.linop.planned import PlannedOp


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Mx over the last axis of x. A sparse M has no batch."""
    if matrix.is_complex():
        x = x.to(matrix.dtype)
    elif x.is_complex():  # two real products, and no complex copy of the matrix
        parts = torch.stack([x.real, x.imag]).reshape(2, *(1,) * (matrix.ndim - 1 - x.ndim), *x.shape)
        return torch.complex(*_multiply(matrix, parts))
    if matrix.is_sparse:
        columns = torch.sparse.mm(matrix, x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T)
        return columns.T.reshape(*x.shape[:-1], matrix.shape[0])
    if matrix.ndim == 2:
        return x @ matrix.T
    if math.prod(broadcast_batches(x.shape[:-1], matrix.shape[:-2])) == math.prod(matrix.shape[:-2]):
        return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)  # on the CPU, BLAS takes a row ten times as fast as a column
    return torch.einsum("...mn,...n->...m", matrix, x)  # unlike matmul, it does not copy the matrix to broadcast it


def _multiply_adjoint(matrix: Tensor, y: Tensor) -> Tensor:
    transposed = matrix.transpose(-1, -2)
    if not matrix.is_complex():
        return _multiply(transposed, y)
    return _multiply(transposed, y.conj().resolve_conj()).conj().resolve_conj()


class Matrix(PlannedOp):
    """x ↦ Mx for a dense or sparse matrix `(m, n)`, or `(*batch, m, n)` with one matrix for each item."""

    _data = ("matrix",)
    _item_ndim = {"matrix": 2}
    matrix: Tensor

    def __init__(self, M: Any) -> None:
        matrix = sparse.from_scipy(M) if hasattr(M, "tocoo") else as_data(M, "M")
        if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"M has shape {tuple(matrix.shape)}, but a matrix needs (..., m, n) with m, n > 0")
        if matrix.layout != torch.strided and matrix.dense_dim():
            raise ValueError(f"M is sparse with {matrix.dense_dim()} dense axes, but must be sparse on all of them")
        super().__init__(matrix.shape[-1], matrix.shape[-2])
        self._register("matrix", matrix)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        given = self.matrix
        matrix = (with_precision if given.layout == torch.strided else sparse.as_one)(given, dtype, device)
        plan = partial(_multiply, matrix), partial(_multiply_adjoint, matrix)
        return plan if matrix.ndim == given.ndim else sparse.for_batch(*plan, given.shape)

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        matrix = self.matrix
        if matrix.layout != torch.strided:
            return sparse.host_plan(matrix, dtype, once=False)
        if matrix.ndim > 2:
            return None
        from torch_l1pareto.linop import matrix_plans

        return matrix_plans.dense(to_array(with_precision(matrix.detach(), dtype)))

    def _single_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        matrix = self.matrix
        if matrix.layout == torch.strided or matrix._nnz() < 4000:  # SciPy takes as long to start as torch for these
            return None
        return sparse.host_plan(matrix, dtype, once=True)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        """Torch copies into a compressed matrix only if that has as many nonzeros."""
        saved = state.get(f"{prefix}matrix")
        if isinstance(saved, Tensor) and saved.layout not in (torch.strided, torch.sparse_coo):
            own = self.matrix
            if (saved.layout, saved.shape) == (own.layout, own.shape):
                with torch.no_grad():
                    own.resize_as_sparse_(saved.to(own.device))
        super()._load_from_state_dict(state, prefix, *others)

    def extra_repr(self) -> str:
        return " x ".join(map(str, self.matrix.shape))
