"""Taking a large batch through torch on the CPU in runs of items.

Torch allocates every result, and glibc maps a large block afresh each time. The page faults then take as long as an
FFT does, or longer, while the temporaries of a run are recycled and stay in the cache.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import to_array

_MAPPED = 2**25  # bytes, from which glibc never recycles a block
RECYCLED = 3 * 2**23  # bytes, safely under that, for work that gains from long runs
_RUN = 2**23  # bytes


def runs(items: int, size: int) -> list[slice]:
    """The runs for items whose temporaries have `size` bytes each. There is only one where more would not help."""
    length = max(_RUN // size, 1) if size < _MAPPED <= items * size else max(items, 1)
    return [slice(start, start + length) for start in range(0, items, length)]


def in_runs(function: Map, shape: Shape, size: int) -> Map:
    """The same `function`, which treats all items alike, for plain tensors. Its items have `shape`, and that `size`."""
    entries = math.prod(shape)

    def apply(x: Tensor) -> Tensor:
        if len(parts := runs(x.numel() // entries, size)) < 2:
            return function(x)
        items = x.reshape(-1, *shape)
        for run in parts:
            result = function(items[run])
            if run.start == 0:
                out = torch.from_numpy(pool.empty((len(items), *result.shape[1:]), to_array(result).dtype))
            out[run] = result
        return out.unflatten(0, x.shape[: -len(shape)])

    return apply
