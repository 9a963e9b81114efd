"""Products on a short last axis, such as an image's colours, which would leave the kernels' vectors mostly empty.

An operator that treats all axes alike is planned for its shape `turned`, with that axis first, and its vectors are
transposed there and back.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import ArrayMap, leading_axes

Array = np.ndarray

_LONG = 32  # entries of a last axis that serves well enough
_BLOCK = 256  # positions along the long axes that are transposed while in the cache


def is_short(shape: Shape) -> bool:
    """Whether turning the shape would pay."""
    return len(shape) > 1 and shape[-1] < _LONG and shape[-2] >= max(4 * shape[-1], _LONG)


def turned(sizes: Shape) -> Shape:
    return sizes[-1:] + sizes[:-1]


@helper
def _block(task: int, last: Array, first: Array, back: bool) -> None:
    item, block = divmod(task, -(-last.shape[1] // _BLOCK))
    start, stop = np.uint64(block * _BLOCK), np.uint64(min((block + 1) * _BLOCK, last.shape[1]))
    for channel in range(last.shape[2]):
        for i in range(start, stop):
            if back:
                last[item, i, channel] = first[item, channel, i]
            else:
                first[item, channel, i] = last[item, i, channel]


@Threaded
def _transpose(team: int, last: Array, first: Array, back: bool) -> None:
    """From `last`, `(items, n, channels)`, to `first`, `(items, channels, n)`, or else back."""
    spread(team, len(last) * -(-last.shape[1] // _BLOCK), _block, (last, first, back))


def _apply(product: ArrayMap, shape: Shape, x: Array) -> Array:
    n, channels = math.prod(shape[:-1]), shape[-1]
    x, y = np.ascontiguousarray(x), pool.empty(leading_axes(x, shape) + turned(shape), x.dtype)
    _transpose(threads_for(x.size), x.reshape(-1, n, channels), y.reshape(-1, channels, n), False)
    y = np.ascontiguousarray(product(y))
    x = pool.empty(y.shape[: -len(shape)] + shape, y.dtype)
    _transpose(threads_for(x.size), x.reshape(-1, n, channels), y.reshape(-1, channels, n), True)
    return x


def turn_back(plan: tuple[ArrayMap, ArrayMap], shape: Shape) -> tuple[ArrayMap, ArrayMap]:
    """The plan for `shape`, from one for that shape turned."""
    return partial(_apply, plan[0], shape), partial(_apply, plan[1], shape)
