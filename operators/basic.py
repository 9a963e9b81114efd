"""Operators that keep, scale, rearrange or pick entries."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_data, as_shape, broadcast_batches, gather_rows, with_precision
from torch_l1pareto.linop.host import ArrayMap, is_eager, to_array, unchanged
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import as_count


def _reshaping(old: Shape, new: Shape) -> Any:
    """Works on tensors and on arrays."""
    return unchanged if old == new else lambda x: x.reshape(x.shape[: x.ndim - len(old)] + new)


class Reshape(PlannedOp):
    """The same entries, in row-major order, under another shape."""

    _recorded_from = math.inf

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        if math.prod(self.in_shape) != math.prod(self.out_shape):
            raise ValueError(f"in_shape {self.in_shape} and out_shape {self.out_shape} must hold equally many entries")

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        return _reshaping(self.in_shape, self.out_shape), _reshaping(self.out_shape, self.in_shape)

    def _host_plan(self, dtype: torch.dtype) -> tuple[Any, Any]:
        return self._torch_plan(dtype, torch.device("cpu"))


class Identity(Reshape):
    """x ↦ x."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape)


class Diagonal(PlannedOp):
    """x ↦ d·x, entry by entry. With `ndim`, only the last `ndim` axes of d are one item, and the rest are a batch."""

    _data = ("diagonal",)
    diagonal: Tensor

    def __init__(self, d: Any, *, ndim: int | None = None) -> None:
        d = as_data(d, "d")
        ndim = d.ndim if ndim is None else as_count(ndim, "ndim", 1)
        if not 1 <= ndim <= d.ndim:
            raise ValueError(f"d has shape {tuple(d.shape)}, but needs {max(ndim, 1)} or more axes")
        shape = as_shape(d.shape[-ndim:], "the shape of d")
        super().__init__(shape, shape)
        self._item_ndim = {"diagonal": ndim}
        self._register("diagonal", d)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        d = with_precision(self.diagonal, dtype, device)
        conjugate = d.conj().resolve_conj()
        return (lambda x: x * d), (lambda y: y * conjugate)

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap]:
        d = to_array(with_precision(self.diagonal, dtype))
        conjugate = d.conj()
        return (lambda x: entrywise.multiply(x, d)), (lambda y: entrywise.multiply(y, conjugate))

    def _single_plan(self, dtype: torch.dtype) -> None:
        return None


def _flat_indices(index: Tensor, shape: Shape) -> Tensor:
    n = math.prod(shape)
    if index.dtype == torch.bool:
        item = shape if index.shape[-len(shape) :] == shape else (n,)
        if index.shape[-len(item) :] != item:
            raise ValueError(f"index is a mask of shape {tuple(index.shape)}, but the input has shape {shape}")
        masks = index.flatten(-len(item))
        counts = masks.sum(-1).unique().tolist()
        if len(counts) > 1:
            raise ValueError(f"index keeps {counts[0]} to {counts[-1]} entries an item; for unequal masks use Diagonal")
        index = masks.nonzero()[:, -1].reshape(*masks.shape[:-1], sum(counts))
    if index.ndim == 0 or index.shape[-1] == 0:
        raise ValueError(f"index must keep at least one entry along its last axis, but has shape {tuple(index.shape)}")
    if index.is_floating_point() or index.is_complex():
        raise TypeError(f"index must hold integers or booleans, but has dtype {index.dtype}")
    index = index.long()
    if is_eager() and index.numel():
        low, high = int(index.min()), int(index.max())
        if low < -n or high >= n:
            raise ValueError(f"index runs from {low} to {high}, but shape {shape} has {n} entries")
        if low < 0:
            index = index % n
    return index


class Restriction(PlannedOp):
    """Keeps the entries at the flat indices `index`, or under a boolean mask of `shape`, as a vector.

    Indices may repeat. Leading axes of `index` give each item its own entries, equally many. It is held as
    non-negative int64 indices, so any other kind is converted here, and later changes to it have no effect.
    """

    _item_ndim = {"index": 1}
    _recorded_from = math.inf
    index: Tensor

    def __init__(self, shape: int | Sequence[int], index: Any) -> None:
        shape = as_shape(shape, "shape")
        index = _flat_indices(as_data(index, "index"), shape)
        super().__init__(shape, index.shape[-1])
        self._register("index", index)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        index, shape, n = self.index.to(device), self.in_shape, math.prod(self.in_shape)
        flatten = _reshaping(shape, (n,))

        def forward(x: Tensor) -> Tensor:
            return gather_rows(flatten(x), index)

        def adjoint(y: Tensor) -> Tensor:
            batch = broadcast_batches(y.shape[:-1], index.shape[:-1])
            x = y.new_zeros(*batch, n).scatter_add(-1, index.expand(*batch, -1), y.expand(*batch, -1))
            return x.reshape(*batch, *shape)

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if self.index.ndim > 1:
            return None
        from torch_l1pareto.operators._index_kernels import Picking

        # The kernels check nothing, and the index may have been loaded or edited since it was checked.
        picking = Picking(self.in_shape, to_array(_flat_indices(self.index, self.in_shape)).copy())
        return picking.forward, picking.adjoint
