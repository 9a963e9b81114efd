"""What is special to a sparse `Matrix`. A batch of them acts as one block-diagonal matrix."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_data, broadcast_batches, with_precision
from torch_l1pareto.linop.host import ArrayMap, on_host, to_array


def from_scipy(matrix: Any) -> Tensor:
    """A SciPy sparse array as a coalesced tensor."""
    from scipy.sparse import coo_array

    coo = matrix.tocoo()
    if ordered := coo.ndim == 2:  # SciPy sorts much faster than torch
        coo = coo_array((as_data(coo.data, "M").numpy(), coo.coords), coo.shape).tocsr().tocoo()
    index, values = torch.from_numpy(np.stack(coo.coords).astype(np.int64)), as_data(coo.data, "M")
    return torch.sparse_coo_tensor(index, values, coo.shape, check_invariants=True, is_coalesced=ordered).coalesce()


def unsorted(matrix: Any) -> Any:
    """A SciPy sparse matrix as a tensor with its entries in their own order, for a `Matrix` that no user sees.

    Anything else is returned as it is.
    """
    if isinstance(matrix, Tensor) or not hasattr(matrix, "tocoo") or hasattr(matrix, "matvec"):
        return matrix
    coo = matrix.tocoo(copy=False)
    index, values = torch.from_numpy(np.stack(coo.coords, dtype=np.int64)), as_data(coo.data.copy(), "M")
    return torch.sparse_coo_tensor(index, values, coo.shape, check_invariants=True)


def as_one(matrices: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Sparse matrices of any layout and batch, as the diagonal blocks of one COO matrix."""
    matrices = with_precision(matrices if matrices.is_sparse else matrices.to_sparse_coo(), dtype, device)
    *batch, m, n = matrices.shape
    if not batch:
        return matrices
    matrices, items = matrices.coalesce(), math.prod(batch)
    index = matrices.indices()
    item = sum(index[axis] * math.prod(batch[axis + 1 :]) for axis in range(len(batch)))
    index = torch.stack([item * m + index[-2], item * n + index[-1]])
    size = items * m, items * n
    return torch.sparse_coo_tensor(index, matrices.values(), size, check_invariants=False, is_coalesced=True)


def _by_blocks(product: Map, batch: Shape, length: int, x: Tensor) -> Tensor:
    """A batch's product, whose results have this `length`, from the `product` of its block-diagonal matrix."""
    # The axes on which the matrices differ go last, and join the vector.
    own = [axis - len(batch) - 1 for axis, size in enumerate(batch) if size != 1]
    last = list(range(-len(own) - 1, -1))
    x = x.expand(*broadcast_batches(x.shape[:-1], batch), x.shape[-1]).movedim(own, last)
    return product(x.flatten(-len(own) - 1)).reshape(*x.shape[:-1], length).movedim(last, own)


def for_batch(forward: Map, adjoint: Map, shape: Shape) -> tuple[Map, Map]:
    """The products of a batch of this `shape`, from those of `as_one`."""
    batch, (m, n) = shape[:-2], shape[-2:]
    return partial(_by_blocks, forward, batch, m), partial(_by_blocks, adjoint, batch, n)


def _by_scipy(index: np.ndarray, entries: np.ndarray, shape: Shape) -> tuple[ArrayMap, ArrayMap]:
    from scipy.sparse import coo_array

    matrix = coo_array((entries, tuple(index)), shape)  # checks the indices

    def multiply(by: Any, x: np.ndarray) -> np.ndarray:
        rows = x.reshape(-1, x.shape[-1])
        return np.ascontiguousarray((by @ rows.T).T).reshape(*x.shape[:-1], -1)

    return partial(multiply, matrix), lambda y: multiply(matrix.T, y.conj()).conj()


def host_plan(matrices: Tensor, dtype: torch.dtype, once: bool) -> tuple[ArrayMap, ArrayMap] | None:
    """The two products on arrays, unless the batch is empty. For use only `once`, the entries are not worth sorting."""
    if not matrices.numel():
        return None
    matrix = as_one(matrices.detach(), dtype, matrices.device)
    index, entries = matrix._indices().numpy(), to_array(matrix._values())
    if once:
        plan = _by_scipy(index, entries, matrix.shape)
    else:
        from torch_l1pareto.linop import matrix_plans

        plan = matrix_plans.sparse(index, entries, matrix.shape)
    if matrices.ndim == 2:
        return plan
    forward, adjoint = for_batch(on_host(plan[0]), on_host(plan[1]), matrices.shape)
    return (lambda x: forward(torch.from_numpy(x)).numpy()), lambda y: adjoint(torch.from_numpy(y)).numpy()
