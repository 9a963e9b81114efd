"""Discrete cosine transforms, whole and in frames."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_data, with_precision
from torch_l1pareto.linop.host import ArrayMap, to_array
from torch_l1pareto.linop.planned import Constant, PlannedOp
from torch_l1pareto.operators._common import as_count, as_grid, by_parts, last_axes, makhoul_order, pad_to
from torch_l1pareto.operators._fft_recipes import LONG_LINE, LONGEST

_COMPILED = 1024  # entries; below this our kernel saves too little to be worth compiling
_BY_TORCH = 2**16  # entries, from which real lines repay calling an FFT of torch
_THREADED = 2**19  # entries; below this SciPy's threads lose more to torch's idle ones than they gain


class _Cosines:
    """The orthonormal DCT-II of the last axis, by one real FFT of the same length (Makhoul's reordering)."""

    def __init__(self, n: int) -> None:
        order = makhoul_order(n)
        twiddle = np.sqrt(2 / n) * np.exp(-0.5j * np.pi * np.arange(n // 2 + 1) / n)
        twiddle[0] = np.sqrt(1 / n)
        self.n = n
        self.tables = [Constant(table) for table in (order, np.argsort(order), twiddle, 1 / twiddle)]

    def plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        n = self.n
        order, unorder, twiddle, untwiddle = (table.to(dtype, device) for table in self.tables)

        def forward(x: Tensor) -> Tensor:
            z = fft.rfft(x.index_select(-1, order)) * twiddle
            return torch.cat([z.real, -z.imag.narrow(-1, 1, (n - 1) // 2).flip(-1)], -1)

        def adjoint(y: Tensor) -> Tensor:
            mirrored = torch.nn.functional.pad(y.narrow(-1, n - n // 2, n // 2).flip(-1), (1, 0))
            z = torch.complex(y.narrow(-1, 0, n // 2 + 1), -mirrored)
            return fft.irfft(z * untwiddle, n).index_select(-1, unorder)

        return by_parts(forward), by_parts(adjoint)


def _suits_lines(shape: Shape, dtype: np.dtype[Any]) -> bool:
    """Whether `cosines_of_lines` beats SciPy on such an array."""
    n = shape[-1]
    if dtype.kind == "c" or n % 2:
        return n >= LONG_LINE
    return n >= 2 * LONG_LINE or (n >= 64 and math.prod(shape) >= _BY_TORCH)


@lru_cache(maxsize=256)
def _host_step(shape: Shape, dtype: np.dtype[Any], axis: int, ndim: int, adjoint: bool) -> Callable[..., np.ndarray]:
    """The DCT along one axis of such arrays, as a function of one and of whether it may be overwritten."""
    from torch_l1pareto.operators._dct_kernels import cosines_along, suits

    def compiled(x: np.ndarray, spent: bool) -> np.ndarray:
        y = x if spent and x.flags.c_contiguous else pool.empty(shape, dtype)
        cosines_along(x, y, axis, ndim, adjoint)
        return y

    if math.prod(shape) >= _COMPILED and suits(shape, dtype, axis, ndim):
        return compiled
    if axis == -1 and _suits_lines(shape, dtype):
        from torch_l1pareto.operators._line_dct_kernels import cosines_of_lines

        return lambda x, _: cosines_of_lines(x, adjoint)
    import scipy.fft  # which takes a while
    import scipy.fftpack

    if math.prod(shape) < _THREADED:  # the same transform as scipy.fft's, without its dispatch
        return lambda x, _: scipy.fftpack.dct(x, 2 + adjoint, axis=axis, norm="ortho")
    return lambda x, _: scipy.fft.dct(x, 2 + adjoint, axis=axis, norm="ortho", workers=torch.get_num_threads())


def _host_cosines(x: np.ndarray, axes: Sequence[int], ndim: int, adjoint: bool, spent: bool = False) -> np.ndarray:
    """The DCT over some `axes` of items that have `ndim`. If x is `spent`, it may be overwritten."""
    for axis in axes:
        x, spent = _host_step(x.shape, x.dtype, axis, ndim, adjoint)(x, spent), True
    return x


class DCT(PlannedOp):
    """The orthonormal DCT-II over all of `shape`, as `scipy.fft.dctn(x, norm="ortho")`."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        shape = as_grid(shape)
        super().__init__(shape, shape)
        self._cosines = [_Cosines(n) for n in shape]

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        plans = [cosines.plan(dtype, device) for cosines in self._cosines]

        def apply(x: Tensor, side: int) -> Tensor:
            for plan in plans:  # each axis in turn comes last
                x = plan[side](x.movedim(-len(plans), -1))
            return x

        return (lambda x: apply(x, 0)), (lambda y: apply(y, 1))

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap]:
        from torch_l1pareto.operators._short_axis import is_short, turn_back

        shape, axes = self.in_shape, last_axes(len(self.in_shape))
        plan = (lambda x: _host_cosines(x, axes, len(axes), False)), (lambda y: _host_cosines(y, axes, len(axes), True))
        gains = math.prod(shape) >= _COMPILED and (shape[-1] <= 3 or max(shape) > LONGEST)
        return turn_back(plan, shape) if gains and is_short(shape) else plan


class WindowedDCT(PlannedOp):
    """A signal of `length` samples to the orthonormal DCTs `(frames, window)` of frames that start every `hop`.

    `window` is the frame's length, or a vector that tapers each frame. Zeros fill the last frame.
    """

    taper: Tensor

    def __init__(self, length: int, window: Any, hop: int) -> None:
        length, hop = as_count(length, "length", 1), as_count(hop, "hop", 1)
        taper = None if np.isscalar(window) else as_data(window, "window")
        if taper is not None and (taper.ndim != 1 or taper.is_complex()):
            raise ValueError(f"window must be a length or a real vector, but is {taper.dtype} {tuple(taper.shape)}")
        size = as_count(window, "window", 1) if taper is None else len(taper)
        if hop > size:
            raise ValueError(f"hop is {hop}, but frames of {size} samples would then skip some of the signal")
        super().__init__(length, (1 + max(0, -((size - length) // hop)), size))
        self.hop = hop
        self._cosines = _Cosines(size)
        if taper is not None:
            self._data, self._item_ndim = ("taper",), {"taper": 1}
            self._register("taper", taper)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        (length,), (frames, size) = self.in_shape, self.out_shape
        padded = (frames - 1) * self.hop + size
        index = (self.hop * torch.arange(frames, device=device)[:, None] + torch.arange(size, device=device)).flatten()
        taper = with_precision(self.taper, dtype, device) if self._data else None
        dct, idct = self._cosines.plan(dtype, device)

        def forward(x: Tensor) -> Tensor:
            pieces = pad_to(x, (padded,)).index_select(-1, index).unflatten(-1, (frames, size))
            return dct(pieces if taper is None else pieces * taper)

        def adjoint(y: Tensor) -> Tensor:
            pieces = idct(y) if taper is None else idct(y) * taper
            return y.new_zeros(*y.shape[:-2], padded).index_add(-1, index, pieces.flatten(-2)).narrow(-1, 0, length)

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if self._data and self.taper.ndim > 1:
            return None
        (length,), (frames, size), hop = self.in_shape, self.out_shape, self.hop
        hops = -(-size // hop)  # that a frame touches
        taper = to_array(with_precision(self.taper, dtype)) if self._data else None

        def forward(x: np.ndarray) -> np.ndarray:
            padded = pool.zeros((*x.shape[:-1], (frames + hops) * hop), x.dtype)
            padded[..., :length] = x
            strides = (*padded.strides[:-1], hop * x.itemsize, x.itemsize)
            pieces = pool.empty((*x.shape[:-1], frames, size), x.dtype)
            pieces[:] = np.ndarray(pieces.shape, x.dtype, padded, strides=strides)
            if taper is not None:
                with np.errstate(all="ignore"):
                    pieces *= taper
            return _host_cosines(pieces, (-1,), 2, False, spent=True)

        def adjoint(y: np.ndarray) -> np.ndarray:
            pieces, x = _host_cosines(y, (-1,), 2, True), pool.zeros((*y.shape[:-2], frames + hops, hop), y.dtype)
            with np.errstate(all="ignore"):
                if taper is not None:
                    pieces *= taper
                for i in range(hops):
                    x[..., i : i + frames, : size - i * hop] += pieces[..., i * hop : (i + 1) * hop]
            return x.reshape(*y.shape[:-2], -1)[..., :length].copy()

        return forward, adjoint

    def extra_repr(self) -> str:
        return f"{self.in_shape[0]}, {self.out_shape[1]}, {self.hop}"
