"""Whether an operator is local, in that its columns overlap only if their entries of x are near."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torch_l1pareto.linop.adapters import is_transparent
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.solver.products import NUMPY, Products
from torch_l1pareto.solver.working_columns import zero_x

Array = np.ndarray

_LOCAL = 4  # windows: what x must have room for
_LIGHT = 2  # times the entries of x and b
_FAINT = 1e-11  # of a column's square: an overlap that is ignored even in double precision


def is_light(A: LinearOp) -> bool:
    """Whether A is built in, and holds too little for a copy in double precision to matter."""
    vectors = math.prod(A.in_shape) + math.prod(A.out_shape)
    return is_transparent(A) and sum(tensor.numel() for tensor in A._tensors()) <= _LIGHT * vectors


def _lobe(sizes: Array, centre: tuple[Any, ...]) -> list[int]:
    """Along each axis, the width of the peak at half its height."""
    widths = []
    for axis, place in enumerate(centre):
        line = sizes[(*centre[:axis], slice(None), *centre[axis + 1 :])]
        low = np.flatnonzero(np.roll(line, -place) < line[place] / 2)
        widths.append(int(low[0] + len(line) - 1 - low[-1]) if len(low) else len(line))
    return widths


class Probes:
    """AᴴA under one item's operator, for a real x. The given `products` count its products."""

    def __init__(self, products: Products) -> None:
        self._counted = self.products = products  # in double precision, if `find_window` changes to that
        self.shape = products.A.in_shape
        self.window = np.ones(len(self.shape), np.int64)  # the sides of the box around an entry that holds its overlaps
        self.lobe = self.window  # and of that over which they stay above half, which is a resolution cell
        self.column_norm = 0.0  # the largest that was seen

    @property
    def error(self) -> float:
        """The share of a column's square by which an overlap may be off."""
        return max(_FAINT, 4 * float(np.finfo(NUMPY[self.products.x_dtype]).eps))

    @cached_property
    def stencil(self) -> Array:
        """The overlaps of the entry in the middle of x, over its window."""
        middle = np.array(self.shape) // 2
        response = self.response(np.ravel_multi_index(tuple(middle), self.shape)).reshape(self.shape)
        box = tuple(map(slice, first := middle - self.window // 2, first + self.window))
        return response[box].astype(float).ravel()

    def response(self, index: Array | np.intp, values: Array | float = 1) -> Array:
        """To these values at these entries."""
        x = zero_x(self.products)
        x[0, index] = values
        response = self.products.adjoint(self.products.forward(x))[0]
        self._counted.count += self.products.spent() if self.products is not self._counted else 0
        return response

    def find_window(self, index: Array) -> bool:
        """Judge it by three of these entries. Returns whether it is small.

        Single precision blurs the overlaps of a wide pulse, so a light operator is probed in double from here on.
        """
        samples, single = index[[len(index) // 2, 0, -1]], self.products
        if single.x_dtype == torch.float32 and is_light(single.A):
            if not self._widen(samples[0]):
                return False
            dtype = torch.promote_types(single.y_dtype, torch.float64)
            self.products = single.replace(x_dtype=torch.float64, y_dtype=dtype, count=0).through(single.A)
        return all(map(self._widen, samples))

    def _widen(self, entry: Array) -> bool:
        shape, sizes = np.array(self.shape), np.abs(self.response(entry))
        near = sizes > self.error * sizes[entry]
        if not 0 < _LOCAL * np.count_nonzero(near) <= len(near):
            return False
        apart = abs(np.argwhere(near.reshape(shape)) - (centre := np.unravel_index(entry, shape)))
        reach = np.minimum(apart, shape - apart).max(0)  # a circular blur wraps around
        self.window = np.maximum(self.window, np.minimum(2 * reach + 1, shape))
        self.lobe = np.maximum(self.lobe, _lobe(sizes.reshape(shape), centre))
        self.column_norm = max(self.column_norm, float(sizes[entry]) ** 0.5)
        return bool(_LOCAL * self.window.prod() <= shape.prod())
