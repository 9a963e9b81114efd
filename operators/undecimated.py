"""The undecimated, or stationary, wavelet transform."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.host import NUMPY_DTYPE, ArrayMap
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import as_count, as_grid
from torch_l1pareto.operators.wavelet import filter_bank


class UndecimatedWavelet(PlannedOp):
    """Shift-invariant wavelet analysis over 1 to 3 axes of any size, with periodic boundaries.

    The output is `(bands, *shape)`: the coarse band, then the 2ᵈ - 1 detail bands of each level from the coarsest to
    the finest, as `pywt.swtn(norm=True, trim_approx=True)`. `band_levels` gives each band's level; 1 is the finest.
    An orthogonal wavelet makes a tight frame, `W.H(W(x)) == x`.
    """

    def __init__(self, shape: int | Sequence[int], wavelet: Any = "haar", level: int = 3) -> None:
        shape, level = as_grid(shape, 1, 3), as_count(level, "level", 1)
        details = 2 ** len(shape) - 1
        super().__init__(shape, (1 + level * details, *shape))
        self.wavelet, filters = filter_bank(wavelet)
        self.level = level
        self.band_levels: tuple[int, ...] = (level, *(i for i in range(level, 0, -1) for _ in range(details)))
        self._taps: list[list[float]] = (filters.T / 2**0.5).tolist()  # (low, high) for each tap

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        ndim, taps = len(self.in_shape), self._taps
        band_axis = -ndim - 1

        def shifted(x: Tensor, tap: int, stride: int, axis: int) -> Tensor:
            shift = (tap - len(taps) // 2) * stride % x.shape[axis]
            return x.roll(shift, axis) if shift else x

        def combine(terms: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
            total = terms[0] * weights[0]
            for term, weight in zip(terms[1:], weights[1:], strict=True):
                total = total.add(term, alpha=weight)
            return total

        def forward(x: Tensor) -> Tensor:
            coarse, details = x.unsqueeze(band_axis), []
            for level in range(self.level):
                for axis in range(-1, band_axis, -1):
                    copies = [shifted(coarse, tap, 2**level, axis) for tap in range(len(taps))]
                    coarse = torch.cat([combine(copies, weights) for weights in zip(*taps, strict=True)], band_axis)
                coarse, detail = coarse.split_with_sizes([1, 2**ndim - 1], band_axis)
                details.append(detail)
            return torch.cat([coarse, *details[::-1]], band_axis)

        def adjoint(y: Tensor) -> Tensor:
            coarse, *details = y.split_with_sizes([1] + [2**ndim - 1] * self.level, band_axis)
            for level in reversed(range(self.level)):
                coarse = torch.cat([coarse, details[-1 - level]], band_axis)
                for axis in range(-ndim, 0):
                    halves = coarse.chunk(2, band_axis)
                    terms = [shifted(combine(halves, pair), tap, -(2**level), axis) for tap, pair in enumerate(taps)]
                    coarse = sum(terms[1:], terms[0])
            return coarse.squeeze(band_axis)

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap]:
        from torch_l1pareto.operators._undecimated_kernels import undecimated

        shape, taps = self.in_shape, np.array(self._taps, NUMPY_DTYPE[dtype])
        periods = np.array([math.prod(shape[axis:]) for axis in range(len(shape))])
        strides = np.array([[pow(2, level, n) for n in shape] for level in range(self.level)]) * (periods // shape)
        ahead = strides[..., None] * (len(taps) // 2 - np.arange(len(taps)))  # (level, axis, tap), in flat entries
        # Analysis feeds two taps of one signal to both bands; synthesis feeds one tap of both bands to one signal.
        analysis = (ahead % periods[:, None]).reshape(*strides.shape, -1, 2), taps.reshape(-1, 2, 2).mT.copy()
        synthesis = (-ahead % periods[:, None])[..., None].repeat(2, -1), taps[:, None].repeat(2, 1)
        transform = partial(undecimated, self.out_shape, periods)
        return partial(transform, *analysis, False), partial(transform, *synthesis, True)

    def extra_repr(self) -> str:
        return self.wavelet
