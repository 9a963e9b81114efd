"""How to convolve by real kernels on the CPU: by direct sums, or by FFTs of parts or of the whole signal."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Literal

import numpy as np
import torch

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, broadcast_batches
from torch_l1pareto.linop.host import ArrayMap, leading_axes, owners
from torch_l1pareto.operators._fft_recipes import radices
from torch_l1pareto.operators._segments import best_segment, fft_cost
from torch_l1pareto.operators._stencils import Separable, Stencil, significant
from torch_l1pareto.operators._tile_kernels import best_tile

Array = np.ndarray
Pass = Callable[[Array, Array, bool], Array]  # of signals, which kernel each has, and whether the adjoint is meant
WholePlan = Callable[[], tuple[Map, Map]]
Route = Literal["direct", "parts", "whole"]

# Costs, counted in the products of a direct sum.
_TILED = 80  # for each entry of a tile
_WHOLE = 256  # for each entry of the grid, by FFTs of whole planes or volumes
_WHOLE_AT_BEST = 150  # for a plane that needs no padding, and whose sides have small factors
_PADDING = {"circular": 0, "zero": 24, "reflect": 56}  # for each entry of the grid of a whole line
_CALLS = 2**20  # of calling two FFTs

_SHARED = np.zeros(1, np.int64)


def _factors(kernels: Array) -> list[Array]:
    """One stack for each axis if every kernel is an outer product to round-off, else the stack alone."""
    count, *size = kernels.shape
    if math.prod(size) <= 25 or math.prod(size) == max(size):
        return [kernels]
    peaks = np.arange(count), *np.unravel_index(abs(kernels).reshape(count, -1).argmax(1), size)
    lines = []
    for along in range(1, kernels.ndim):
        line = kernels[(*peaks[:along], slice(None), *peaks[along + 1 :])]
        line = line if along == 1 else line / kernels[peaks][:, None]
        lines.append(line.reshape(count, *(n if axis == along else 1 for axis, n in enumerate(size, 1))))
    separable = abs(reduce(np.multiply, lines) - kernels) <= 8 * np.finfo(kernels.dtype).eps * abs(kernels)
    return lines if separable.all() else [kernels]


def _are_mirrored(kernels: Array, origin: Shape) -> bool:
    """Whether the kernels are symmetric about their origin along each axis."""
    centred = all(size == 2 * i + 1 for size, i in zip(kernels.shape[1:], origin, strict=True))
    return centred and all(np.array_equal(kernels, np.flip(kernels, axis)) for axis in range(1, kernels.ndim))


def _by_axes(shape: Shape, factors: list[Array], origin: Shape, boundary: str) -> list[Pass]:
    """One pass over a plane. A volume takes another, as a plane whose rows are its slices."""
    passes: list[Pass] = [Separable(shape[-2:], factors[-2], factors[-1], origin[-2:], boundary).apply]
    if len(shape) == 3:
        ones = np.ones(len(factors[0]), factors[0].dtype)
        passes.append(Separable((shape[0], shape[1] * shape[2]), factors[0], ones, (origin[0], 0), boundary).apply)
    return passes


class _Convolver:
    """Takes the cheapest route for the number of items in each product, and prepares a route at its first use."""

    def __init__(
        self, shape: Shape, kernel: Array, origin: Shape, boundary: str, grid: Shape, whole: WholePlan
    ) -> None:
        self._shape, self._origin, self._boundary, self._grid = shape, origin, boundary, grid
        self._own, self._size = kernel.shape[: -len(shape)], kernel.shape[-len(shape) :]
        self._kernels, self._whole = kernel.reshape(-1, *self._size), cache(whole)
        self._factors = _factors(self._kernels)
        # The cosines diagonalise a symmetric kernel on a mirrored signal, so that operator is its own adjoint.
        self._own_adjoint = boundary == "reflect" and _are_mirrored(self._kernels, origin)
        taps = sum(int(significant(factor).any(0).sum()) for factor in self._factors)
        vector = 256 // kernel.itemsize  # a row is computed this many entries at a time
        self._direct = taps * math.prod(shape[:-1]) * -(-shape[-1] // vector) * vector
        self._batches: dict[Shape, tuple[Shape, Array, Route]] = {}  # by the input's shape
        self._passes: dict[tuple[Route, bool], list[Pass]] = {}

    def route(self, items: int) -> Route:
        if items * self._direct <= _CALLS:
            return "direct"
        shape, grid = self._shape, self._grid
        costs: dict[Route, float] = {"direct": items * self._direct}
        smooth = all(p <= 5 for n in grid for p in radices(n))
        if len(shape) == 1:
            costs["parts"] = best_segment(*shape, *self._size, items)[0]
            if smooth:
                costs["whole"] = fft_cost(grid[0], items) + items * grid[0] * _PADDING[self._boundary]
        else:
            rate = _WHOLE_AT_BEST if smooth and len(shape) == 2 and self._boundary == "circular" else _WHOLE
            costs["whole"] = items * rate * math.prod(grid) + _CALLS
            if len(shape) == 2:
                costs["parts"] = items * _TILED * best_tile(shape, self._size)[0]
        return min(costs, key=costs.__getitem__)

    def _fit(self, x: Array) -> tuple[Shape, Array, Route]:
        """The shape of the result, which kernel each of its items has, and the route."""
        batch = broadcast_batches(leading_axes(x, self._shape), self._own)
        return batch + self._shape, owners(self._own, batch) if self._own else _SHARED, self.route(math.prod(batch))

    @np.errstate(all="ignore")
    def _prepare(self, route: Route, folded: bool) -> list[Pass]:
        shape, origin, boundary = self._shape, self._origin, self._boundary
        if route == "parts":
            return [Stencil(shape, self._kernels, origin, boundary, tiled=True).apply]
        if folded or len(self._factors) == 1:
            return [Stencil(shape, factor, origin, boundary).apply for factor in self._factors]
        return _by_axes(shape, self._factors, origin, boundary)

    def __call__(self, adjoint: bool, x: Array) -> Array:
        adjoint = adjoint and not self._own_adjoint
        if x.shape not in self._batches:
            self._batches[x.shape] = self._fit(x)
        shape, which, route = self._batches[x.shape]
        x = x if x.shape == shape else np.broadcast_to(x, shape).copy()
        if route == "whole":
            with torch.no_grad():
                return self._whole()[adjoint](torch.from_numpy(np.ascontiguousarray(x))).contiguous().numpy()
        # Both directions share their passes, unless each axis of a separable kernel must be folded back by itself.
        folded = route == "direct" and adjoint and self._boundary == "reflect" and len(self._factors) > 1
        if (route, folded) not in self._passes:
            self._passes[route, folded] = self._prepare(route, folded)
        for each in self._passes[route, folded]:
            x = each(x, which, adjoint)
        return x


@np.errstate(all="ignore")
def host_plan(
    shape: Shape, kernel: Array, origin: Shape, boundary: str, grid: Shape, whole: WholePlan
) -> tuple[ArrayMap, ArrayMap] | None:
    """The forward and adjoint convolution, or None if the `whole` plan, by FFTs on a `grid`, is always faster."""
    if not np.isfinite(kernel).all():
        return None
    convolve = _Convolver(shape, kernel, origin, boundary, grid, whole)
    items = math.prod(kernel.shape[: -len(shape)])  # the fewest in a product
    if convolve.route(items) == convolve.route(1000 * items) == "whole":
        return None
    return partial(convolve, False), partial(convolve, True)
