"""Solving on the measured entries alone, where a mask leaves most of Ax and b zero."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.host import as_reals, is_plain, to_array
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Solution
from torch_l1pareto.solver.survey import Survey

Result = TypeVar("Result", bound=Solution)


def _nonzeros(tensor: Tensor) -> int | Tensor:
    if not is_plain(tensor):
        return tensor.count_nonzero()
    return int(np.count_nonzero(as_reals(to_array(tensor)) != 0))  # several times faster on booleans


def packing_for(A: LinearOp, found: Survey, pointwise: bool = False) -> Packing | None:
    """`LinearOp._measured`. The chunks of a batch share the packing of an operator that they share."""
    known = found.findings if found.shared and found.findings is not None else {}
    if (key := ("packing", pointwise)) not in known:
        known.setdefault(key, A._measured(found.dtype, pointwise))  # another lane may have been faster
    return known[key]  # type: ignore[no-any-return]


def pack_all(packing: Packing, b: Tensor, dtype: torch.dtype) -> Tensor | None:
    """`Packing.pack`, or None if that would lose an entry which is not zero."""
    points = packing.gather(b)
    copies = points.numel() // packing.index.shape[-1] // b.shape[: -len(packing.shape)].numel()
    return packing.from_points(points, dtype) if _nonzeros(points) == copies * _nonzeros(b) else None


def packed(request: Request, found: Survey, pointwise: bool = False) -> tuple[Request, Packing | None]:
    """The same problem with fewer rows and how to undo that, if the operator offers it and b is zero on the others.

    `pointwise` is as in `LinearOp._measured`.
    """
    packing = packing_for(request.A, found, pointwise)
    if packing is None or (b := pack_all(packing, request.b, found.dtype)) is None:
        return request, None
    y0 = None if request.y0 is None else packing.pack(request.y0.to(b.device), found.dtype)
    return replace(request, A=packing.A, b=b, y0=y0), packing


def unpacked(solution: Result, packing: Packing | None) -> Result:
    """The solution of the problem before it was `packed`."""
    if packing is None:
        return solution
    return replace(solution, residual=packing.unpack(solution.residual), dual=packing.unpack(solution.dual))
