"""Finite differences, for total variation."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import as_grid, last_axes, one_of


class FiniteDifference(PlannedOp):
    """Forward differences x[i + 1] - x[i] along each axis, stacked as `(len(shape), *shape)`.

    The last difference on an axis is zero under `boundary="reflect"`, and wraps around under `"circular"`.
    """

    def __init__(self, shape: int | Sequence[int], *, boundary: str = "reflect") -> None:
        shape = as_grid(shape)
        super().__init__(shape, (len(shape), *shape))
        self.boundary = one_of(boundary, "boundary", "reflect", "circular")

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        axes, circular = last_axes(len(self.in_shape)), self.boundary == "circular"

        def difference(x: Tensor, axis: int) -> Tensor:
            return torch.diff(x, dim=axis, append=x.narrow(axis, 0 if circular else -1, 1))

        def transposed(y: Tensor, axis: int) -> Tensor:
            if not circular:
                y = torch.cat([y.narrow(axis, 0, y.shape[axis] - 1), torch.zeros_like(y.narrow(axis, 0, 1))], axis)
            return y.roll(1, axis) - y

        def adjoint(y: Tensor) -> Tensor:
            terms = [transposed(part, axis) for part, axis in zip(y.unbind(axes[0] - 1), axes, strict=True)]
            return sum(terms[1:], terms[0])

        return (lambda x: torch.stack([difference(x, axis) for axis in axes], axes[0] - 1)), adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap]:
        shape, size, circular = self.in_shape, math.prod(self.in_shape), self.boundary == "circular"
        # On flat items, the neighbour along an axis is `step` ahead: one long subtraction, then the ends are put right.
        views = [(math.prod(shape[:axis]), n, math.prod(shape[axis + 1 :])) for axis, n in enumerate(shape)]

        @np.errstate(all="ignore")
        def forward(x: np.ndarray) -> np.ndarray:
            flat = x.reshape(-1, size)
            y = pool.empty((len(flat), len(shape), size), x.dtype)
            for axis, view in enumerate(views):
                step, lines = view[-1], flat.reshape(-1, *view)
                np.subtract(flat[:, step:], flat[:, :-step], out=y[:, axis, :-step])
                y[:, axis].reshape(lines.shape)[:, :, -1] = lines[:, :, 0] - lines[:, :, -1] if circular else 0
            return y.reshape(x.shape[: -len(shape)] + self.out_shape)

        @np.errstate(all="ignore")
        def adjoint(y: np.ndarray) -> np.ndarray:
            flat = y.reshape(-1, len(shape), size)
            x = pool.empty((len(flat), size), y.dtype)
            for axis, view in enumerate(views):
                term = pool.empty(x.shape, x.dtype) if axis else x
                step, lines, ends = view[-1], flat[:, axis].reshape(-1, *view), term.reshape(-1, *view)
                np.subtract(flat[:, axis, :-step], flat[:, axis, step:], out=term[:, step:])
                ends[:, :, 0] = lines[:, :, -1] - lines[:, :, 0] if circular else -lines[:, :, 0]
                if not circular:
                    ends[:, :, -1] = lines[:, :, -2] if shape[axis] > 1 else 0
                if axis:
                    x += term
            return x.reshape(y.shape[: -len(shape) - 1] + shape)

        return forward, adjoint

    def extra_repr(self) -> str:
        return str(self.in_shape)
