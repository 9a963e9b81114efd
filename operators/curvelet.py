"""The uniform discrete curvelet transform, on the windows of the `curvelets` package."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import NUMPY_DTYPE, ArrayMap, as_complex
from torch_l1pareto.linop.planned import Constant, PlannedOp
from torch_l1pareto.operators._common import as_count, as_grid, corner, last_axes, pad_to


class _Windows(NamedTuple):
    """A sparse matrix from the image's spectrum to the wedges' spectra, and the shapes of those."""

    source: Constant
    target: Constant
    weight: Constant
    groups: list[Shape]  # (wedges, *shape) for each run of wedges of one shape


@lru_cache(maxsize=8)
def _windows(grid: Shape, scales: int, real: bool) -> _Windows:
    try:
        from curvelets.numpy import UDCT
    except ImportError as error:
        raise ImportError("Curvelet needs the curvelets package: pip install 'torch_l1pareto[curvelets]'") from error

    frame = UDCT(shape=grid, num_scales=scales, wedges_per_direction=3)  # with more, the wedges alias
    entries, groups, start = [], [], 0
    for scale, (directions, ratios) in enumerate(zip(frame.windows, frame.decimation_ratios, strict=True)):
        # A wedge covers one side of the spectrum. The other side is its conjugate, if the image is real.
        for sign in (1,) if real or scale == 0 else (1, -1):
            for windows, ratio in zip(directions, ratios, strict=True):
                shape = tuple(int(n // r) for n, r in zip(grid, ratio, strict=True))
                groups.append((len(windows), *shape))
                for window in windows:
                    frequency = sign * np.array(np.unravel_index(window.indices, grid))
                    source, target = (np.ravel_multi_index(frequency, s, mode="wrap") for s in (grid, shape))
                    entries.append((source, start + target, window.values * (math.sqrt(2) if real and scale else 1)))
                    start += math.prod(shape)
    sources, targets, weights = (Constant(np.concatenate(column)) for column in zip(*entries, strict=True))
    return _Windows(sources, targets, weights, groups)


_ROUTINGS: WeakKeyDictionary[Constant, dict[torch.dtype, tuple[ArrayMap, ArrayMap]]] = WeakKeyDictionary()


def _routings(windows: _Windows, dtype: torch.dtype, n: int, m: int) -> tuple[ArrayMap, ArrayMap]:
    """The m x n matrix and its transpose on the CPU. They are kept for as long as the windows, but not pickled."""
    from torch_l1pareto.operators._index_kernels import Routing

    known = _ROUTINGS.setdefault(windows.weight, {})
    if dtype not in known:
        source, target, weight = (table.on_host(dtype) for table in windows[:3])
        known[dtype] = Routing(source, target, weight, m), Routing(target, source, weight, n)
    return known[dtype]


class Curvelet(PlannedOp):
    """Curvelet analysis of a 2-D or 3-D image of any size: a tight frame, `C.H(C(x)) == x`.

    The output is a complex vector in the order of `curvelets.numpy.UDCT.vect`. `scales` counts the coarse band.
    With `real=True` the frame is half as large and real-linear: it sees only the real part of an image, and `.H`
    gives real images.
    """

    def __init__(self, shape: Sequence[int], *, scales: int = 4, real: bool = False) -> None:
        shape, scales = as_grid(shape, 2, 3), as_count(scales, "scales", 2)
        most = max(4, max(shape).bit_length())
        if scales > most:
            raise ValueError(f"scales is {scales}, but shape {shape} has room for {most} at most")
        step = 2 ** max(2, scales - 1)  # the largest decimation
        grid = tuple(n + -n % step for n in shape)
        windows = _windows(grid, scales, bool(real))
        super().__init__(shape, sum(map(math.prod, windows.groups)))
        self.scales, self.real = scales, bool(real)
        self._grid, self._windows = grid, windows

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        grid, groups, axes = self._grid, self._windows.groups, last_axes(len(self._grid))
        source, target, weight = (table.to(dtype, device) for table in self._windows[:3])
        sizes = [math.prod(group) for group in groups]

        def windowed(z: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
            return z.new_zeros(*z.shape[:-1], size).index_add(-1, target, z.index_select(-1, source) * weight)

        def by_wedge(transform: Map, z: Tensor) -> Tensor:
            blocks = [part.unflatten(-1, group) for part, group in zip(z.split(sizes, -1), groups, strict=True)]
            spectra = [transform(block, dim=axes, norm="ortho") for block in blocks]  # type: ignore[call-arg]
            return torch.cat([spectrum.flatten(axes[0] - 1) for spectrum in spectra], -1)

        def forward(x: Tensor) -> Tensor:
            spectrum = fft.fftn(pad_to(x.real if self.real else x, grid), dim=axes, norm="ortho")
            return by_wedge(fft.ifftn, windowed(spectrum.flatten(axes[0]), source, target, sum(sizes)))

        def adjoint(y: Tensor) -> Tensor:
            spectrum = windowed(by_wedge(fft.fftn, y), target, source, math.prod(grid)).unflatten(-1, grid)
            x = fft.ifftn(spectrum, dim=axes, norm="ortho")[corner(self.in_shape)]
            return x.real.contiguous() if self.real else x

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        from torch_l1pareto.operators._fft_kernels import suits, transforms

        shape, grid, groups, real = self.in_shape, self._grid, self._windows.groups, NUMPY_DTYPE[dtype]
        if not suits(grid):  # the wedges' sizes divide the grid's
            return None
        whole, wedges = transforms(grid, real, False), [transforms(group[1:], real, False) for group in groups]
        ends = list(accumulate(map(math.prod, groups), initial=0))
        to_wedges, from_wedges = _routings(self._windows, dtype, math.prod(grid), ends[-1])

        def by_wedge(direction: int, z: np.ndarray, result: np.ndarray) -> np.ndarray:
            for row, out in zip(z, result, strict=True):
                for pair, start, stop in zip(wedges, ends, ends[1:], strict=False):
                    pair[direction].each(row[start:stop], out[start:stop])
            return result

        def forward(x: np.ndarray) -> np.ndarray:
            image = pool.zeros((x.size // math.prod(shape), *grid), np.result_type(real, 1j))
            image[corner(shape)] = (x.real if self.real else x).reshape(-1, *shape)
            spectra = to_wedges(whole[0].each(image, image))
            return by_wedge(1, spectra, spectra).reshape(*x.shape[: -len(shape)], -1)

        def adjoint(y: np.ndarray) -> np.ndarray:
            rows = as_complex(y, dtype).reshape(-1, ends[-1])
            spectrum = from_wedges(by_wedge(0, rows, pool.empty(rows.shape, rows.dtype)))
            x = whole[1].each(spectrum, spectrum).reshape(y.shape[:-1] + grid)[corner(shape)]
            return np.ascontiguousarray(x.real if self.real else x)

        return forward, adjoint

    def extra_repr(self) -> str:
        return f"{self.in_shape}{', real=True' * self.real}"
