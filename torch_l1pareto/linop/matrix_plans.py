"""A `Matrix` on the CPU: its compiled products, which take contiguous rows, extended to any batch and dtype."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.linop.host import ArrayMap, leading_axes
from torch_l1pareto.linop.matvec import DenseProducts
from torch_l1pareto.linop.sparse_columns import by_columns
from torch_l1pareto.linop.sparse_products import SparseProducts

Array = np.ndarray


def _on_rows(product: ArrayMap, n: int, dtype: np.dtype) -> ArrayMap:
    """Extend a product on rows of length n to any batch. The rows get this dtype, but stay complex if they are."""
    as_complex = np.result_type(dtype, np.complex64)

    def apply(x: Array) -> Array:
        batch, rows = leading_axes(x, (n,)), np.ascontiguousarray(x, as_complex if x.dtype.kind == "c" else dtype)
        return product(rows) if len(batch) == 1 else product(rows.reshape(-1, n)).reshape(*batch, -1)

    return apply


def _by_parts(product: ArrayMap) -> ArrayMap:
    """Extend a product on real rows to complex ones."""

    def apply(x: Array) -> Array:
        if x.dtype.kind != "c":
            return product(x)
        parts = product(np.stack([x.real, x.imag], 1).reshape(2 * len(x), -1))
        return np.stack([parts[::2], parts[1::2]], -1).view(x.dtype)[..., 0]

    return apply


def _conjugated(product: ArrayMap) -> ArrayMap:
    """The product with the conjugate of its matrix."""

    def apply(x: Array) -> Array:
        y = product(x.conj())
        return np.conjugate(y, out=y)

    return apply


def dense(M: Array) -> tuple[ArrayMap, ArrayMap]:
    """The products of M, which is not copied if it or its transpose is contiguous."""
    (m, n), column_major = M.shape, M.flags.f_contiguous
    products = DenseProducts(M.T if column_major else np.ascontiguousarray(M))
    sides: list[ArrayMap] = [products.combine_columns, products.combine_rows]
    forward, adjoint = sides[::-1] if column_major else sides
    if M.dtype.kind == "c":
        adjoint = _conjugated(adjoint)
    else:
        forward, adjoint = _by_parts(forward), _by_parts(adjoint)
    return _on_rows(forward, n, M.dtype), _on_rows(adjoint, m, M.dtype)


def sparse(index: Array, entries: Array, shape: tuple[int, ...]) -> tuple[ArrayMap, ArrayMap]:
    """The products of a COO matrix. The first also offers its `columns`."""
    m, n = shape
    columns = by_columns(index, entries, (m, n))
    products = SparseProducts(columns, m)
    forward = _on_rows(products.forward, n, entries.dtype)
    forward.columns = columns  # type: ignore[attr-defined]
    return forward, _on_rows(products.adjoint, m, entries.dtype)
