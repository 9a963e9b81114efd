"""The discrete Fourier transform."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import fft

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.host import NUMPY_DTYPE, ArrayMap, as_complex
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import as_grid, last_axes
from torch_l1pareto.operators._fft_recipes import LONG_LINE, LONGEST, is_smooth


class Fourier(PlannedOp):
    """The unitary DFT over all of `shape`. With `centered`, index `size // 2` is the origin on both sides."""

    _recorded_from = 2**16

    def __init__(self, shape: int | Sequence[int], centered: bool = False) -> None:
        shape = as_grid(shape)
        super().__init__(shape, shape)
        self.centered = bool(centered)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        axes = last_axes(len(self.in_shape))

        def unitary(transform: Map) -> Map:
            def plain(x: torch.Tensor) -> torch.Tensor:
                return transform(x, dim=axes, norm="ortho")  # type: ignore[call-arg]

            return (lambda x: fft.fftshift(plain(fft.ifftshift(x, axes)), axes)) if self.centered else plain

        return unitary(fft.fftn), unitary(fft.ifftn)

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if len(self.in_shape) == 1:
            return self._line_plan(dtype)
        from torch_l1pareto.operators._fft_kernels import suits, transforms

        # On large signals torch is as fast if an axis is very long, or for a smooth volume that needs no centring.
        shape = self.in_shape
        plain = max(shape) > LONGEST or (len(shape) > 2 and not self.centered and all(map(is_smooth, shape)))
        if not suits(shape) or (plain and math.prod(shape) > 2**18 and torch.get_num_threads() > 1):
            return None
        there, back = transforms(shape, NUMPY_DTYPE[dtype], self.centered)
        return (lambda x: there.each(as_complex(x, dtype))), (lambda y: back.each(as_complex(y, dtype)))

    def _line_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        (n,) = self.in_shape
        if n < LONG_LINE:
            return None
        from torch_l1pareto.operators._line_fft_kernels import line_transforms

        def apply(side: int, x: np.ndarray) -> np.ndarray:
            return transforms[side](as_complex(x, dtype).reshape(-1, n)).reshape(x.shape)

        transforms = line_transforms(n, np.result_type(NUMPY_DTYPE[dtype], np.complex64), self.centered)
        return partial(apply, 0), partial(apply, 1)

    def extra_repr(self) -> str:
        return f"{self.in_shape}{', centered=True' * self.centered}"
