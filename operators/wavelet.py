"""The discrete wavelet transform."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pywt
import torch
from torch import Tensor

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.linop.planned import Constant, PlannedOp
from torch_l1pareto.operators._common import as_count, as_grid, corner

_RUN = 8  # pairs of results for each window, so that neighbouring windows overlap little


def filter_bank(wavelet: Any) -> tuple[str, np.ndarray]:
    """The name and the analysis filters `(2, taps)`, low-pass first, of a PyWavelets wavelet or of its name."""
    if isinstance(wavelet, str) and wavelet.lower() in pywt.wavelist(kind="discrete"):
        wavelet = pywt.Wavelet(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise ValueError(
            f"wavelet is {wavelet!r}, but must be a pywt.Wavelet or a name in pywt.wavelist(kind='discrete'), "
            "such as 'haar', 'db4', 'sym8' or 'bior2.2'"
        )
    return wavelet.name, np.array([wavelet.dec_lo, wavelet.dec_hi])


def _banded(blocks: np.ndarray) -> Constant:
    """The matrix that gives `_RUN` pairs from a window of pairs, as result[k] = Σₜ window[k + t] @ blocks[t]."""
    shifts = (np.eye(_RUN + len(blocks) - 1, _RUN, -t) for t in range(len(blocks)))
    return Constant(np.sum([np.kron(shift, block) for shift, block in zip(shifts, blocks, strict=True)], 0))


def _with_corner(x: Tensor, block: Tensor, ndim: int) -> Tensor:
    """`x` with `block` at the start of its last `ndim` axes."""
    if ndim == 0:
        return block
    size = block.shape[-ndim]
    head, tail = x.split_with_sizes([size, x.shape[-ndim] - size], -ndim)
    return torch.cat([_with_corner(head, block, ndim - 1), tail], -ndim)


class Wavelet(PlannedOp):
    """Wavelet analysis over 1 to 3 axes, with periodic boundaries; `.H` synthesises.

    The coefficients have the input's shape and the layout of `pywt.coeffs_to_array`, coarsest first. Where a length
    is odd, its last sample joins the coarse band unchanged, so an orthogonal wavelet is unitary at every size.
    `level` defaults to the deepest at which the filter fits the shortest axis, and to 1 at least.
    """

    def __init__(self, shape: int | Sequence[int], wavelet: Any = "db4", level: int | None = None) -> None:
        shape = as_grid(shape, 1, 3)
        super().__init__(shape, shape)
        self.wavelet, filters = filter_bank(wavelet)
        if level is None:
            level = max(1, pywt.dwt_max_level(min((n for n in shape if n > 1), default=1), filters.shape[1]))
        self.level = as_count(level, "level", 0)
        depth = min(self.level, (max(shape) - 1).bit_length())  # deeper levels would find single samples
        self._blocks: list[Shape] = [tuple(-(-n >> i) for n in shape) for i in range(depth)]
        # The polyphase form: coefficient k of each band takes `_phases[t]` of the samples 2(k + t + ½) - T + (0, 1).
        self._phases = Constant(filters[:, ::-1].reshape(2, -1, 2).transpose(1, 0, 2))  # (T, band, parity)
        self._transposed_phases = Constant(self._phases.array.transpose(0, 2, 1))
        self._banded = _banded(self._transposed_phases.array), _banded(self._phases.array[::-1])

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        T, ndim = len(self._phases.array), len(self.in_shape)
        analysis, synthesis = (matrix.to(dtype, device) for matrix in self._banded)
        window = torch.arange(_RUN + T - 1, device=device).unsqueeze(-1)
        pair = torch.arange(2, device=device)

        def filtered(x: Tensor, index: Tensor, matrix: Tensor) -> Tensor:
            """The n // 2 pairs of results, `_RUN` at a time from the windows of x at `index`."""
            windows = x.gather(-1, index.flatten().expand(*x.shape[:-1], -1)).unflatten(-1, (len(index), -1))
            return (windows @ matrix.to(x.dtype)).flatten(-2).narrow(-1, 0, x.shape[-1] // 2 * 2)

        def pairs(n: int) -> Tensor:
            return torch.arange(0, n // 2, _RUN, device=device).view(-1, 1, 1) + window

        def split(x: Tensor) -> Tensor:
            n = x.shape[-1]
            bands = filtered(x, (2 * pairs(n) + (pair + 1 - T)) % (n - n % 2), analysis)
            low, high = bands.unflatten(-1, (-1, 2)).unbind(-1)
            return torch.cat([low, x.narrow(-1, n - 1, 1), high] if n % 2 else [low, high], -1)

        def merge(y: Tensor) -> Tensor:
            n = y.shape[-1]
            x = filtered(y, (pairs(n) + 1 - T) % (n // 2) + pair * (n - n // 2), synthesis).roll(1 - T, -1)
            return torch.cat([x, y.narrow(-1, n // 2, 1)], -1) if n % 2 else x

        def along_axes(step: Map, x: Tensor) -> Tensor:
            for _ in range(ndim):
                x = x.movedim(-ndim, -1)
                x = step(x) if x.shape[-1] > 1 else x
            return x

        def forward(x: Tensor, level: int = 0) -> Tensor:
            y = along_axes(split, x)
            if level + 1 == len(self._blocks):
                return y
            return _with_corner(y, forward(y[corner(self._blocks[level + 1])], level + 1), ndim)

        def adjoint(y: Tensor, level: int = 0) -> Tensor:
            if level + 1 < len(self._blocks):
                y = _with_corner(y, adjoint(y[corner(self._blocks[level + 1])], level + 1), ndim)
            return along_axes(merge, y)

        return (forward, adjoint) if self._blocks else (torch.clone, torch.clone)

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if not self._blocks:
            return None
        from torch_l1pareto.operators._wavelet_kernels import host_plan

        return host_plan(self._blocks, self._phases.on_host(dtype), self._transposed_phases.on_host(dtype))

    def extra_repr(self) -> str:
        return self.wavelet
