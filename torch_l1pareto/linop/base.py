"""The abstract linear operator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

Shape = tuple[int, ...]
Map = Callable[[Tensor], Tensor]


class LinearOp(torch.nn.Module):
    """A linear map from `(*batch, *in_shape)` to `(*batch, *out_shape)`.

    A subclass calls `super().__init__(in_shape, out_shape)` and writes `forward` and `adjoint` over the trailing axes.
    """

    # Tensors that may carry a batch of their own: attribute name -> the number of trailing axes of one item.
    _item_ndim: dict[str, int] = {}
    # Whether `batch_shape` and `_select` account for every per-item tensor. A user's operator may hide some.
    _declares_batch: ClassVar[bool] = False

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        super().__init__()
        self.in_shape: Shape = (in_shape,) if isinstance(in_shape, int) else tuple(in_shape)
        self.out_shape: Shape = (out_shape,) if isinstance(out_shape, int) else tuple(out_shape)

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᴴy."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    @property
    def batch_shape(self) -> Shape:
        """The operator's own batch: `()` unless it holds a matrix, mask or map for each item."""
        own = [getattr(self, name).shape[: getattr(self, name).ndim - ndim] for name, ndim in self._item_ndim.items()]
        return tuple(torch.broadcast_shapes(*own, *(child.batch_shape for _, child in self._operands())))

    def _operands(self) -> Iterable[tuple[str, LinearOp]]:
        return [(name, child) for name, child in self._modules.items() if isinstance(child, LinearOp)]

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        """Forward and adjoint for the length of one solve: no gradients, no checks, derived tensors computed once.

        `dtype` is the real working precision. Inputs have that precision and may be real or complex. Neither function
        may modify its input, nor return memory that a later call overwrites.
        """
        return self.forward, self.adjoint

    def _replace(self, **changes: Any) -> Self:
        """A shallow copy with some tensors or operands exchanged."""
        clone = copy.copy(self)
        for store in ("_parameters", "_buffers", "_modules"):
            clone.__dict__[store] = dict(self.__dict__[store])
        for name, value in changes.items():
            stores = (clone._parameters, clone._buffers, clone._modules)
            next((store for store in stores if name in store), clone.__dict__)[name] = value
        return clone

    def _select(self, batch_shape: Shape, index: Tensor) -> LinearOp | None:
        """The operator for the items `index` of the flattened `batch_shape`, or None if it cannot tell them apart."""
        if not self._declares_batch:
            return None
        changes: dict[str, Any] = {name: child._select(batch_shape, index) for name, child in self._operands()}
        if any(child is None for child in changes.values()):
            return None
        for name, ndim in self._item_ndim.items():
            tensor = getattr(self, name)
            if tensor.ndim > ndim:
                item = tensor.shape[tensor.ndim - ndim :]
                changes[name] = tensor.expand(*batch_shape, *item)[torch.unravel_index(index, batch_shape)]
        return self._replace(**changes)
