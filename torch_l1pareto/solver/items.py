"""Objects that hold something for each item of a batch, and can be cut down to some of the items."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector, Weights

_CUT_OVERHEAD = 30_000  # vector entries that a step could pass over while Python cuts a batch down


def worth_cutting(wasted: int, vectors: Vector) -> bool:
    """Cutting a batch costs about one step, so it waits until idle items have `wasted` a step for each item."""
    return wasted >= len(vectors) + _CUT_OVERHEAD // vectors.shape[1]


def take_rows(kernels: Kernels, weights: Weights, index: np.ndarray) -> Weights:
    """The rows of the items `index`, unless all share one."""
    return weights if weights is None or len(weights) == 1 else kernels.take(weights, index)


class PerItem:
    """Every array among the attributes, in tuples and nested objects too, has the items along its first axis."""

    def replace(self, **changes: Any) -> Self:
        """A shallow copy with some attributes changed."""
        clone = object.__new__(type(self))
        vars(clone).update(vars(self), **changes)
        return clone

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        """A copy with the items `index` only."""

        def cut(value: Any) -> Any:
            if isinstance(value, np.ndarray | Tensor):
                return kernels.take(value, index)
            if isinstance(value, tuple):
                return tuple(map(cut, value))
            return value.take(kernels, index) if isinstance(value, PerItem) else value

        return self.replace(**{name: cut(value) for name, value in vars(self).items()})

    @classmethod
    def merge(cls, kernels: Kernels, parts: Sequence[tuple[np.ndarray, Self]]) -> Self:
        """Undo `take`, given each part with its index. The attributes must all be arrays."""
        if len(parts) == 1:
            return parts[0][1]
        order = np.argsort(np.concatenate([index for index, _ in parts]))
        columns = {name: [vars(part)[name] for _, part in parts] for name in vars(parts[0][1])}
        return parts[0][1].replace(**{n: kernels.take(kernels.concatenate(c), order) for n, c in columns.items()})
