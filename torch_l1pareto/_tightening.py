"""A tighter solve, for the items whose gradient hangs on more digits of x than their proof covers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._doubt import tight_gap
from torch_l1pareto._sensitivity import Point
from torch_l1pareto.kernels.choice import has_double
from torch_l1pareto.linop.convert import with_precision
from torch_l1pareto.solver.chunks import Chunk
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solve import solve
from torch_l1pareto.solver.survey import Survey

# A solve in the backward pass may take this many steps, as long as an item's work stays under a cap.
_ITERATIONS = 1000
_ENTRIES = 2**20


def spare_steps(n: int) -> int:
    """The steps that a backward pass can afford on `n` unknowns, however few the forward pass took."""
    return min(_ITERATIONS, _ENTRIES // n)


@dataclass(frozen=True)
class _Picked(Chunk):
    """Rows that need not be a run."""

    rows: Tensor  # type: ignore[assignment]

    def __len__(self) -> int:
        return len(self.rows)

    def _index(self, device: torch.device) -> Tensor:
        return self.rows.to(device)


def _precision(point: Point, found: Survey) -> torch.dtype:
    """Double, unless the device lacks it, or the operator is a user's and has only seen single."""
    return torch.float64 if has_double(point.x.device) and not found.products else point.tau.dtype


def tight_survey(point: Point, found: Survey) -> Survey:
    """The survey at the precision of the tighter solve, for sizing its chunks."""
    return found._replace(dtype=torch.promote_types(found.dtype, _precision(point, found)))


def tightened(
    request: Request, options: Options, point: Point, found: Survey, index: np.ndarray
) -> tuple[Request, Options, Point]:
    """The items `index` as a problem of their own, and the point that a tight solve from theirs reaches."""
    batch, precision = request.batch, _precision(point, found)
    if len(index) < math.prod(batch):
        picked = _Picked(batch, torch.from_numpy(index))
        request = picked.request(request, found)[0]
        point = Point(*(picked.tensor(t, t.shape[len(batch) :]) for t in point))
    point = Point(*(t if t.dtype == torch.int64 else with_precision(t.detach(), precision) for t in point))
    request = replace(request, b=request.b.to(point.r.dtype), unversioned=False)
    steps = min(max(int(point.iterations.max()), spare_steps(math.prod(request.A.in_shape))), options.max_iter)
    tol = tight_gap(precision, options.tol)
    tight = Options(tol=tol, gap_tol=tol, max_iter=steps, max_memory=options.max_memory)
    new = solve(replace(request, x0=point.x, real=not point.x.is_complex()), tight)
    point = Point(new.x, new.residual, new.tau, new.lam, new.gap, new.status, new.iterations, *point[-4:])
    return request, replace(tight, max_iter=options.max_iter), point
