"""The backward solve for a small support of an explicit matrix: one Cholesky factor in place of many short steps."""

from __future__ import annotations

import math
from typing import cast

import torch
from torch import Tensor

from torch_l1pareto._support import Conditions
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.active_set_choice import SMALL  # up to this size, the support is exact

_WORK = 2**18  # rows times the squared size of a support; beyond that, iterating is faster
_AT_ONCE = 2**18  # entries of the columns that some items gather together


def can_factor(system: Conditions) -> bool:
    """Whether H is the Gram matrix of some columns of a small, real, dense matrix on the CPU."""
    A = system.products.A
    if not (type(A) is Matrix and system.u is None and system.products._rows is None and system.scale.is_cpu):
        return False
    plain = A.matrix.layout == torch.strided and not system.products.y_dtype.is_complex
    return plain and math.prod(A.matrix.shape[-2:]) <= SMALL


def _solve_items(columns: Tensor, scale: Tensor, sides: Tensor, flat: float) -> tuple[Tensor, Tensor]:
    """z on each item's support, and whether it holds. `sides` pairs the right-hand side with the constraint's normal.

    Supports are padded to one size with entries whose `scale` is zero.
    """
    columns = columns.double().mul_(scale.unsqueeze(2))
    gram = columns @ columns.mT
    diagonal = gram.diagonal(0, 1, 2)
    largest = diagonal.amax(1, keepdim=True)
    diagonal += largest * (scale == 0)
    factor, failed = torch.linalg.cholesky_ex(gram)
    solved = torch.cholesky_solve(sides.double(), factor)
    along, slope = (solved * sides[..., 1:]).sum(1, keepdim=True).unbind(2)
    z = solved[..., 0] - torch.where(slope > 0, along / slope, 0) * solved[..., 1]
    regular = (factor.diagonal(0, 1, 2).square() > flat * largest).all(1) & (z.norm(dim=1) * flat < 1) & (failed == 0)
    return torch.where(regular.unsqueeze(1), z, 0).to(sides.dtype), regular


def solve_factored(system: Conditions, rhs: Tensor, flat: float) -> tuple[Tensor, Tensor]:
    """z = K⁺·rhs for ‖rhs‖ ≤ 1, and which items have it.

    The others get zero: their support is too large, or its columns are dependent to within `flat`.
    """
    A, normal = cast(Matrix, system.products.A), system.kernels.to_tensor(system.normal)
    matrix = A.matrix.detach()
    m, sizes = matrix.shape[-2], system.scale.count_nonzero(1)
    z, regular = torch.zeros_like(rhs), torch.zeros_like(sizes, dtype=torch.bool)
    chosen = ((sizes > 0) & (sizes <= m) & (m * sizes**2 <= _WORK)).nonzero()[:, 0]
    if not len(chosen):
        return z, regular
    columns, which = matrix.reshape(-1, *matrix.shape[-2:]).mT, None
    if len(columns) > 1:
        which = torch.from_numpy(owners(A.matrix.shape[:-2], system.products.batch))
    else:
        columns = columns[0].contiguous()
    chosen = chosen[sizes[chosen].argsort(descending=True, stable=True)]  # so that little is padding
    while len(chosen):
        k = int(sizes[chosen[0]])
        part, chosen = chosen.tensor_split([max(_AT_ONCE // (m * k), 1)])
        (scale, index), items = system.scale[part].topk(k, sorted=False), part.unsqueeze(1)
        gathered = torch.embedding(columns, index) if which is None else columns[which[items], index]
        sides = torch.stack([rhs[items, index], normal[items, index]], 2)
        z[items, index], regular[part] = _solve_items(gathered, scale, sides, flat)
    return z, regular
