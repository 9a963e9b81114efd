"""Convolution and blur."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_data, with_precision
from torch_l1pareto.linop.host import ArrayMap, on_host, to_array
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import as_grid, corner, last_axes, one_of
from torch_l1pareto.operators._fft_recipes import LONG_LINE, is_smooth


def _sum_into(x: Tensor, axis: int, index: Tensor, size: int) -> Tensor:
    """The adjoint of `index_select` on an axis of length `size`."""
    shape = list(x.shape)
    shape[axis] = size
    return x.new_zeros(shape).index_add(axis, index, x)


def _as_origin(origin: Any, sizes: Shape) -> Shape:
    if origin is None:
        return tuple(size // 2 for size in sizes)
    origins: Any = (origin,) * len(sizes) if np.isscalar(origin) else tuple(origin)
    if len(origins) != len(sizes) or not all(
        isinstance(i, numbers.Integral) and 0 <= int(i) < size for i, size in zip(origins, sizes, strict=True)
    ):
        raise ValueError(f"origin is {origin!r}, but must be an index into a kernel of shape {sizes}")
    return tuple(map(int, origins))


class Convolution(PlannedOp):
    """y[i] = Σⱼ kernel[j]·x[i + origin - j] over 1 to 3 axes; the output has the input's shape.

    Beyond its ends x is periodic (`"circular"`), `"zero"`, or mirrored as `c b a | a b c` (`"reflect"`): the modes
    `wrap`, `constant` and `reflect` of `scipy.ndimage.convolve`. `origin` defaults to `size // 2` on each axis. Leading
    axes of `kernel` beyond those of `shape` give each item its own.
    """

    _data: tuple[str, ...] = ("kernel",)
    _recorded_from = 2**16
    kernel: Tensor

    def __init__(
        self,
        shape: int | Sequence[int],
        kernel: Any,
        boundary: str = "circular",
        origin: int | Sequence[int] | None = None,
    ) -> None:
        shape = as_grid(shape, 1, 3)
        super().__init__(shape, shape)
        kernel = as_data(kernel, "kernel")
        sizes = tuple(kernel.shape[-len(shape) :])
        if len(sizes) < len(shape) or 0 in sizes:
            raise ValueError(
                f"kernel has shape {tuple(kernel.shape)}, but needs {len(shape)} non-empty axes for shape {shape}"
            )
        self.boundary = one_of(boundary, "boundary", "circular", "zero", "reflect")
        self.origin = _as_origin(origin, sizes)
        self._item_ndim = {"kernel": len(shape)}
        self._register("kernel", kernel)
        # How far the sum reaches before the first sample and after the last.
        self._margins = [(size - 1 - i, i) for size, i in zip(sizes, self.origin, strict=True)]
        # Every boundary is a circular convolution on this grid, cropped.
        self._grid = shape
        if boundary != "circular":
            from scipy.fft import next_fast_len  # which takes a while to import

            room = max if boundary == "zero" else sum
            needed = [n + room(margins) for n, margins in zip(shape, self._margins, strict=True)]
            self._grid = tuple(next_fast_len(n, real=True) for n in needed)

    def _wrapped_kernel(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The kernel on the grid, placed so that the output starts at index 0."""
        kernel = with_precision(self.kernel, dtype, device)
        for axis in last_axes(len(self._grid)):
            size, origin = kernel.shape[axis], self.origin[axis]
            shift = size - 1 if self.boundary == "reflect" else origin
            index = torch.arange(-shift, size - shift, device=device) % self._grid[axis]
            kernel = _sum_into(kernel, axis, index, self._grid[axis])
        return kernel

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        shape, grid, axes = self.in_shape, self._grid, last_axes(len(self._grid))
        kernel = self._wrapped_kernel(dtype, device)
        responses: dict[tuple[bool, bool], Tensor] = {}

        def circular(x: Tensor, out_shape: Sequence[int], adjoint: bool) -> Tensor:
            real = not (x.is_complex() or kernel.is_complex())
            there, back = (fft.rfftn, fft.irfftn) if real else (fft.fftn, fft.ifftn)
            if (real, adjoint) not in responses:
                response = there(kernel, dim=axes)
                responses[real, adjoint] = response.conj().resolve_conj() if adjoint else response
            return back(there(x, grid, axes) * responses[real, adjoint], grid, axes)[corner(out_shape)]

        if self.boundary != "reflect":
            return (lambda x: circular(x, shape, False)), (lambda y: circular(y, shape, True))

        mirrors = []
        for n, (before, after) in zip(shape, self._margins, strict=True):
            position = torch.arange(-before, n + after, device=device) % (2 * n)
            mirrors.append(torch.minimum(position, 2 * n - 1 - position))

        def forward(x: Tensor) -> Tensor:
            for axis in axes:
                x = x.index_select(axis, mirrors[axis])
            return circular(x, shape, False)

        def adjoint(y: Tensor) -> Tensor:
            x = circular(y, [len(mirror) for mirror in mirrors], True)
            for axis in axes:
                x = _sum_into(x, axis, mirrors[axis], shape[axis])
            return x

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if not self.kernel.numel():
            return None
        if self.kernel.is_complex():
            return self._spectral_plan(dtype)
        from torch_l1pareto.operators._host_convolution import host_plan
        from torch_l1pareto.operators._short_axis import is_short, turn_back, turned

        shape, ndim = self.in_shape, len(self.in_shape)
        if ndim > 1 and self.kernel.shape[-ndim] == 1:  # the first axis is then one more of the batch
            return Convolution(shape[1:], self.kernel, self.boundary, self.origin[1:])._host_plan(dtype)
        if is_short(shape):
            other = Convolution(turned(shape), self.kernel.movedim(-1, -ndim), self.boundary, turned(self.origin))
            plan = other._host_plan(dtype)
            return plan and turn_back(plan, shape)
        kernel, whole = to_array(with_precision(self.kernel, dtype)), partial(self._whole_plan, dtype)
        return host_plan(shape, kernel, self.origin, self.boundary, self._grid, whole) or self._spectral_plan(dtype)

    def _spectral_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        """By our own FFTs, where those beat torch's: at a large prime factor, or on a long complex line."""
        shape = self.in_shape
        gains = not all(map(is_smooth, shape)) or (len(shape) == 1 and self.kernel.is_complex())
        if not gains or self.boundary != "circular" or math.prod(shape) < LONG_LINE:
            return None
        from torch_l1pareto.operators._spectral import spectral_plan

        return spectral_plan(shape, self._wrapped_kernel(dtype, self.kernel.device))

    def _whole_plan(self, dtype: torch.dtype) -> tuple[Map, Map]:
        plan = self._spectral_plan(dtype)
        return (on_host(plan[0]), on_host(plan[1])) if plan else self._plan_in_runs(dtype)


class Blur(Convolution):
    """Convolution by a point-spread function that is centred on index `size // 2`. It is not normalised for you."""

    def __init__(self, shape: int | Sequence[int], kernel: Any, boundary: str = "circular") -> None:
        super().__init__(shape, kernel, boundary)

    @classmethod
    def gaussian(cls, shape: int | Sequence[int], std: float | Sequence[float], *, boundary: str = "circular") -> Self:
        """A Gaussian blur of `std` samples, one value or one for each axis, as `scipy.ndimage.gaussian_filter`.

        The kernel reaches four standard deviations, sums to one, and follows the input's precision and device.
        """
        shape = as_grid(shape, 1, 3)
        if isinstance(std, Tensor) and std.requires_grad:
            raise ValueError("std is a constant here; to learn it, build the kernel from it and pass that to Blur")
        stds = as_data(std, "std").flatten().tolist()
        if len(stds) not in (1, len(shape)) or not all(0 <= s < math.inf for s in stds):
            raise ValueError(f"std is {std!r}, but must be one finite number >= 0, or one for each axis of {shape}")
        profiles = []
        for s in stds * (len(shape) // len(stds)):
            radius = int(4 * s + 0.5)
            profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / (s or 1)) ** 2)
            profiles.append(profile / profile.sum())
        blur = cls(shape, reduce(np.multiply.outer, profiles), boundary)
        blur._data = ()
        return blur
