"""How to convolve by a real kernel on the CPU: by direct sums, one axis at a time, or by FFTs of tiles."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.operators._butterflies import radices
from torch_l1pareto.operators._stencils import Stencil, apply_both, significant
from torch_l1pareto.operators._tile_kernels import best_tile

Array = np.ndarray
Pass = Callable[[Array, bool], Array]  # of a signal, and whether the adjoint is meant

# Costs, counted in the products of a direct sum.
_TILED = 80  # for each entry of a tile
_WHOLE = 256  # for each sample, by FFTs of the whole signal
_WHOLE_AT_BEST = 150  # for a plane that needs no padding, and whose sides have small factors
_CALLS = 2**20  # of calling two FFTs


def _factors(kernel: Array) -> list[Array]:
    """One kernel for each axis if the kernel is their outer product to round-off, else the kernel alone."""
    if kernel.size <= 25 or kernel.size == max(kernel.shape):
        return [kernel]
    peak = np.unravel_index(abs(kernel).argmax(), kernel.shape)
    lines = [
        kernel[tuple(slice(None) if axis == along else slice(i, i + 1) for axis, i in enumerate(peak))]
        for along in range(kernel.ndim)
    ]
    lines[1:] = [line / kernel[peak] for line in lines[1:]]
    separable = abs(reduce(np.multiply, lines) - kernel) <= 8 * np.finfo(kernel.dtype).eps * abs(kernel)
    return lines if separable.all() else [kernel]


def _is_mirrored(kernel: Array, origin: Shape) -> bool:
    """Whether the kernel is symmetric about its origin along each axis."""
    centred = all(size == 2 * i + 1 for size, i in zip(kernel.shape, origin, strict=True))
    return centred and all(np.array_equal(kernel, np.flip(kernel, axis)) for axis in range(kernel.ndim))


def _by_axes(shape: Shape, factors: list[Array], origin: Shape, boundary: str) -> list[Pass]:
    """One pass over a plane. A volume takes another, as a plane whose rows are its slices."""

    def both(sides: Shape, down: Array, across: Array, at: Shape) -> Pass:
        first, second = (Stencil(sides, line, at, boundary) for line in (down.reshape(-1, 1), across.reshape(1, -1)))
        return partial(apply_both, first, second, sides)

    passes = [both(shape[-2:], factors[-2], factors[-1], origin[-2:])]
    if len(shape) == 3:
        passes.append(both((shape[0], shape[1] * shape[2]), factors[0], np.ones(1, factors[0].dtype), (origin[0], 0)))
    return passes


def _in_turn(passes: list[Pass], adjoint: bool) -> ArrayMap:
    return lambda x: reduce(lambda x, each: each(x, adjoint), passes, x)


@np.errstate(all="ignore")
def host_plan(shape: Shape, kernel: Array, origin: Shape, boundary: str) -> tuple[ArrayMap, ArrayMap] | None:
    """The forward and adjoint convolution, or None if FFTs of the whole signal would be faster."""
    if not np.isfinite(kernel).all():
        return None
    factors, vector = _factors(kernel), 256 // kernel.itemsize  # a row is computed this many entries at a time
    taps = sum(int(significant(factor).sum()) for factor in factors)
    direct, tiled, whole = taps * math.prod(shape[:-1]) * -(-shape[-1] // vector) * vector, math.inf, _WHOLE
    if len(shape) == 2 and direct > _CALLS:
        tiled = _TILED * best_tile(shape, kernel.shape)[0]
        if boundary == "circular" and all(math.prod(p for p in radices(n) if p <= 5) == n for n in shape):
            whole = _WHOLE_AT_BEST
    if min(direct, tiled) > max(whole * math.prod(shape), _CALLS):
        return None
    # The cosines diagonalise a symmetric kernel on a mirrored signal, so that operator is its own adjoint.
    own_adjoint = boundary == "reflect" and _is_mirrored(kernel, origin)
    there: list[Pass]
    back: list[Pass]
    if tiled < direct or len(factors) == 1:
        there = back = [Stencil(shape, kernel, origin, boundary, tiled < direct).apply]
    else:
        there = back = _by_axes(shape, factors, origin, boundary)
        if boundary == "reflect" and not own_adjoint:  # each axis needs folding
            back = [Stencil(shape, factor, origin, boundary).apply for factor in factors]
    return _in_turn(there, False), _in_turn(back, not own_adjoint)
