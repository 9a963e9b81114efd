"""From entries to the terms of a norm, and back."""

from __future__ import annotations

import math

from torch import Tensor

from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.norms import GroupL1, Norm


class Terms:
    """The terms of a weighted sum of moduli, which are entries or groups. All tensors are `(items, -1)`."""

    def __init__(self, norm: Norm | None, shape: Shape) -> None:
        self.groups, self.shape = norm if isinstance(norm, GroupL1) else None, shape
        self.item = shape if self.groups is None else self.groups._weight_shape(shape)

    def gather(self, values: Tensor) -> Tensor:
        """The sum over each term's entries."""
        if self.groups is None:
            return values
        if (labels := self.groups.groups) is not None:
            return values.new_zeros(len(values), *self.item).index_add_(1, labels.to(values.device).flatten(), values)
        axes = [axis + 1 for axis in self.groups._axes(self.shape)]
        return values.reshape(-1, *self.shape).sum(axes).reshape(len(values), -1)

    def mean(self, values: Tensor) -> Tensor:
        if self.groups is None:
            return values
        return self.gather(values) / self.gather(values.new_ones(1, math.prod(self.shape)))

    def spread(self, values: Tensor) -> Tensor:
        """Each term's value at each of its entries."""
        if self.groups is None:
            return values
        spread = self.groups._spread(values.reshape(-1, *self.item), self.shape)
        return spread.expand(-1, *self.shape).reshape(len(values), -1)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        """Re⟨u, v⟩ within each term."""
        return self.gather((u.real * v.real).addcmul_(u.imag, v.imag) if u.is_complex() else u * v)
