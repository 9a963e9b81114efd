"""Finite differences, for total variation."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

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
        from torch_l1pareto.operators._difference_kernels import Differences
        from torch_l1pareto.operators._sweep_kernels import with_sweep

        differences = Differences(self.in_shape, self.boundary == "circular")
        return with_sweep(differences), differences.adjoint

    def extra_repr(self) -> str:
        return str(self.in_shape)
