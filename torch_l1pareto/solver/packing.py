"""Solving on the measured entries alone, where a mask leaves most of Ax and b zero."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
from torch import Tensor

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


def packed(request: Request, found: Survey, pointwise: bool = False) -> tuple[Request, Packing | None]:
    """The same problem with fewer rows and how to undo that, if the operator offers it and b is zero on the others.

    `pointwise` is as in `LinearOp._measured`. The chunks of a batch share the packing of an operator that they share.
    """
    dtype, known = found.dtype, found.findings if found.shared and found.findings is not None else {}
    if (key := ("packing", pointwise)) not in known:
        known.setdefault(key, request.A._measured(dtype, pointwise))  # another lane may have been faster
    if (packing := known[key]) is None:
        return request, None
    b = packing.gather(request.b)
    copies = b.numel() // packing.index.shape[-1] // request.b.shape[: -len(packing.shape)].numel()
    if _nonzeros(b) != copies * _nonzeros(request.b):
        return request, None
    y0 = None if request.y0 is None else packing.from_points(packing.gather(request.y0.to(b.device)), dtype)
    return replace(request, A=packing.A, b=packing.from_points(b, dtype), y0=y0), packing


def unpacked(solution: Result, packing: Packing | None) -> Result:
    """The solution of the problem before it was `packed`."""
    if packing is None:
        return solution
    return replace(solution, residual=packing.unpack(solution.residual), dual=packing.unpack(solution.dual))
