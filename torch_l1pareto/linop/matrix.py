"""An explicit matrix as an operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_data, broadcast_batches, with_precision
from torch_l1pareto.linop.host import ArrayMap, leading_axes, to_array
from torch_l1pareto.linop.planned import PlannedOp


def _from_scipy(matrix: Any) -> Tensor:
    coo = matrix.tocoo()
    index = torch.from_numpy(np.stack(coo.coords).astype(np.int64))
    return torch.sparse_coo_tensor(index, as_data(coo.data, "M"), coo.shape, check_invariants=True).coalesce()


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """Mx over the last axis of x."""
    if matrix.is_complex():
        x = x.to(matrix.dtype)
    elif x.is_complex():  # two real products, and no complex copy of the matrix
        parts = torch.stack([x.real, x.imag]).reshape(2, *(1,) * (matrix.ndim - 1 - x.ndim), *x.shape)
        return torch.complex(*_multiply(matrix, parts))
    if matrix.is_sparse and matrix.ndim > 2:
        return _multiply_blocks(matrix.coalesce(), x)
    if matrix.is_sparse:
        columns = torch.sparse.mm(matrix, x.reshape(-1, x.shape[-1]).T)
        return columns.T.reshape(*x.shape[:-1], matrix.shape[0])
    if matrix.ndim == 2:
        return x @ matrix.T
    return torch.einsum("...mn,...n->...m", matrix, x)  # unlike matmul, it does not copy the matrix to broadcast it


def _multiply_blocks(matrices: Tensor, x: Tensor) -> Tensor:
    """A batch of sparse matrices, as one block-diagonal matrix."""
    *batch, m, n = matrices.shape
    index, items = matrices.indices(), math.prod(batch)
    item = sum(index[axis] * math.prod(batch[axis + 1 :]) for axis in range(len(batch)))
    index = torch.stack([item * m + index[-2], item * n + index[-1]])
    blocks = torch.sparse_coo_tensor(index, matrices.values(), (items * m, items * n), check_invariants=False)
    # The axes on which the matrices differ go last, and join the vector.
    own = [axis - len(batch) - 1 for axis, size in enumerate(batch) if size != 1]
    last = list(range(-len(own) - 1, -1))
    x = x.expand(*broadcast_batches(x.shape[:-1], batch), n).movedim(own, last)
    return _multiply(blocks, x.flatten(-len(own) - 1)).reshape(*x.shape[:-1], m).movedim(last, own)


def _multiply_adjoint(matrix: Tensor, y: Tensor) -> Tensor:
    transposed = matrix.transpose(-1, -2)
    if not matrix.is_complex():
        return _multiply(transposed, y)
    return _multiply(transposed, y.conj().resolve_conj()).conj().resolve_conj()


def _on_rows(product: ArrayMap, n: int, real: np.dtype) -> ArrayMap:
    """Extend a product on real rows of length n to any batch, and to complex vectors."""

    def apply(x: np.ndarray) -> np.ndarray:
        batch = leading_axes(x, (n,))
        if x.dtype.kind == "c":
            parts = apply(np.stack([x.real, x.imag]))
            return np.stack([parts[0], parts[1]], -1).view(np.result_type(real, 1j))[..., 0]
        rows = np.ascontiguousarray(x, real)
        return product(rows) if len(batch) == 1 else product(rows.reshape(-1, n)).reshape(*batch, -1)

    return apply


def _sparse_plan(matrix: Tensor) -> tuple[ArrayMap, ArrayMap]:
    from scipy.sparse import csr_array

    def multiplying(sparse: Any) -> ArrayMap:
        return lambda x: np.ascontiguousarray((sparse @ x.reshape(-1, x.shape[-1]).T).T).reshape(*x.shape[:-1], -1)

    rows = csr_array((to_array(matrix.values()), tuple(matrix.indices().numpy())), shape=matrix.shape)
    return multiplying(rows), multiplying(rows.conj(copy=False).T)


class Matrix(PlannedOp):
    """x ↦ Mx for a dense or sparse matrix `(m, n)`, or `(*batch, m, n)` with one matrix for each item."""

    _data = ("matrix",)
    _plans_single_products = False
    _item_ndim = {"matrix": 2}
    matrix: Tensor

    def __init__(self, M: Any) -> None:
        matrix = _from_scipy(M) if hasattr(M, "tocoo") else as_data(M, "M")
        if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"M has shape {tuple(matrix.shape)}, but a matrix needs (..., m, n) with m, n > 0")
        if matrix.layout != torch.strided and matrix.dense_dim():
            raise ValueError(f"M is sparse with {matrix.dense_dim()} dense axes, but must be sparse on all of them")
        super().__init__(matrix.shape[-1], matrix.shape[-2])
        self._register("matrix", matrix)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        matrix = self.matrix
        if matrix.layout not in (torch.strided, torch.sparse_coo):
            matrix = matrix.to_sparse_coo()
        matrix = with_precision(matrix, dtype, device)
        return (lambda x: _multiply(matrix, x)), (lambda y: _multiply_adjoint(matrix, y))

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        matrix = self.matrix
        if matrix.ndim > 2:
            return None
        if matrix.layout != torch.strided:
            return _sparse_plan(with_precision(matrix.detach().to_sparse_coo(), dtype).coalesce())
        if matrix.is_complex():
            return None
        from torch_l1pareto.linop.matvec import DenseProducts

        array = to_array(with_precision(matrix, dtype))
        column_major = array.flags.f_contiguous
        rows = array.T if column_major else np.ascontiguousarray(array)
        products, (m, n) = DenseProducts(rows), rows.shape
        plan = _on_rows(products.combine_columns, n, rows.dtype), _on_rows(products.combine_rows, m, rows.dtype)
        return plan[::-1] if column_major else plan

    def _which(self, batch: Shape) -> np.ndarray:
        """For each item of the flattened `batch`, the position of its matrix among the flattened matrices."""
        own = self.matrix.shape[:-2]
        if math.prod(own) == 1:
            return np.zeros(math.prod(batch), np.int64)
        return np.broadcast_to(np.arange(math.prod(own), dtype=np.int64).reshape(own), batch).flatten()

    def extra_repr(self) -> str:
        return " x ".join(map(str, self.matrix.shape))
