"""Solving on the measured entries alone, where a mask leaves most of Ax and b zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from torch import Tensor

from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import Shape, gather_rows, scatter_rows
from torch_l1pareto.linop.host import as_reals, is_plain, to_array
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Solution

Result = TypeVar("Result", bound=Solution)


def _nonzeros(tensor: Tensor) -> int | Tensor:
    if not is_plain(tensor):
        return tensor.count_nonzero()
    return int(np.count_nonzero(as_reals(to_array(tensor)) != 0))  # several times faster on booleans


@dataclass(frozen=True)
class Packing:
    """`A` keeps the rows `index`, `(*batch, points)`, in each plane of an operator onto `(planes, *shape)`."""

    A: LinearOp
    index: Tensor
    shape: Shape

    def pack(self, y: Tensor) -> Tensor:
        """The measured entries of `(*batch, planes, *shape)`."""
        return gather_rows(y.detach().flatten(-len(self.shape)), self.index.unsqueeze(-2))

    def unpack(self, y: Tensor) -> Tensor:
        return scatter_rows(y, self.index.unsqueeze(-2), self.shape)

    def restore(self, solution: Result) -> Result:
        return replace(solution, residual=self.unpack(solution.residual), dual=self.unpack(solution.dual))


def packed(request: Request) -> tuple[Request, Packing | None]:
    """The same problem with fewer rows and how to undo that, if the operator offers it and b is zero on the others."""
    found = request.A._measured()
    if found is None:
        return request, None
    packing = Packing(*found, request.A.out_shape[1:])
    b = packing.pack(request.b)
    copies = b.numel() // packing.index.shape[-1] // request.b.shape[: -len(packing.shape)].numel()
    if _nonzeros(b) != copies * _nonzeros(request.b):
        return request, None
    y0 = None if request.y0 is None else packing.pack(request.y0.to(b.device))
    return replace(request, A=packing.A, b=b, y0=y0), packing
