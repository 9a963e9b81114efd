"""Discrete cosine transforms, whole and in frames."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import as_data, with_precision
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.linop.planned import Constant, PlannedOp
from torch_l1pareto.operators._common import as_count, as_grid, by_parts, last_axes, pad_to

_THREADED = 2**19  # entries; below this SciPy's threads lose more to torch's idle ones than they gain


class _Cosines:
    """The orthonormal DCT-II of the last axis, by one real FFT of the same length (Makhoul's reordering)."""

    def __init__(self, n: int) -> None:
        order = np.r_[0:n:2, n - 1 - n % 2 : 0 : -2]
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


def _scipy_cosines(ndim: int) -> tuple[ArrayMap, ArrayMap]:
    import scipy.fft  # which takes a while
    import scipy.fftpack

    axes, threads = last_axes(ndim), torch.get_num_threads()

    def of_type(kind: int) -> ArrayMap:
        def transform(x: np.ndarray) -> np.ndarray:
            if ndim == 1 and x.size < _THREADED:  # the same transform as scipy.fft's, without its dispatch
                return scipy.fftpack.dct(x, kind, norm="ortho")
            return scipy.fft.dctn(x, kind, axes=axes, norm="ortho", workers=1 if x.size < _THREADED else threads)

        return transform

    return of_type(2), of_type(3)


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
        return _scipy_cosines(len(self.in_shape))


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
        if self._data:
            return None
        (length,), (frames, size), hop = self.in_shape, self.out_shape, self.hop
        hops = -(-size // hop)  # that a frame touches
        dct, idct = _scipy_cosines(1)

        def forward(x: np.ndarray) -> np.ndarray:
            padded = pool.zeros((*x.shape[:-1], (frames + hops) * hop), x.dtype)
            padded[..., :length] = x
            strides = (*padded.strides[:-1], hop * x.itemsize, x.itemsize)
            return dct(np.ndarray((*x.shape[:-1], frames, size), x.dtype, padded, strides=strides))

        def adjoint(y: np.ndarray) -> np.ndarray:
            pieces, x = idct(y), pool.zeros((*y.shape[:-2], frames + hops, hop), y.dtype)
            with np.errstate(all="ignore"):
                for i in range(hops):
                    x[..., i : i + frames, : size - i * hop] += pieces[..., i * hop : (i + 1) * hop]
            return x.reshape(*y.shape[:-2], -1)[..., :length].copy()

        return forward, adjoint

    def extra_repr(self) -> str:
        return f"{self.in_shape[0]}, {self.out_shape[1]}, {self.hop}"
