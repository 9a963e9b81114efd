"""The backward solve for a small support of an explicit matrix: one Cholesky factor in place of many short steps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor

from torch_l1pareto._support import Conditions
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.active_set_choice import SMALL  # up to this size, the support is exact

_WORK = 2**18  # rows times the squared size of a support; beyond that, iterating is faster
_AT_ONCE = 2**18  # entries of the columns that some items gather together


def has_columns(system: Conditions) -> bool:
    """Whether H is the Gram matrix of some columns of a real, dense matrix on the CPU."""
    A = system.products.A
    if not (type(A) is Matrix and system.u is None and system.products._rows is None and system.scale.is_cpu):
        return False
    return A.matrix.layout == torch.strided and not system.products.y_dtype.is_complex


def can_factor(system: Conditions) -> bool:
    """Whether that matrix is also small."""
    A = system.products.A
    return has_columns(system) and A.in_shape[0] * A.out_shape[0] <= SMALL


def supports(system: Conditions, among: Tensor, ordered: bool) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Some items at a time: which they are, their supports' index and scale, and the scaled columns in float64.

    Supports are padded to one size with entries whose scale is zero, which come last if they are to be `ordered`.
    """
    if not len(chosen := among.nonzero()[:, 0]):
        return
    matrix, sizes = cast(Matrix, system.products.A).matrix.detach(), system.scale.count_nonzero(1)
    columns, which = matrix.reshape(-1, *matrix.shape[-2:]).mT, None
    if len(columns) > 1 or columns.numel() > SMALL:
        which = torch.from_numpy(owners(matrix.shape[:-2], system.products.batch))
    else:
        columns = columns[0].contiguous()
    chosen = chosen[sizes[chosen].argsort(descending=True, stable=True)]  # so that little is padding
    while len(chosen):
        k = int(sizes[chosen[0]])
        part, chosen = chosen.tensor_split([max(_AT_ONCE // (columns.shape[-1] * k), 1)])
        scale, index = system.scale[part].topk(k, sorted=ordered)
        gathered = torch.embedding(columns, index) if which is None else columns[which[part.unsqueeze(1)], index]
        yield part, index, scale, gathered.double().mul_(scale.unsqueeze(2))


def _solve_items(columns: Tensor, scale: Tensor, sides: Tensor, flat: float) -> tuple[Tensor, Tensor]:
    """z on each item's support, and whether it holds. `sides` are the right-hand side and the constraint's normal."""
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


def solve_factored(system: Conditions, rhs: Tensor, flat: float) -> tuple[Tensor, Tensor, Tensor]:
    """z = K⁺·rhs for ‖rhs‖ ≤ 1, which items have it, and which have columns that are dependent to within `flat`.

    An item with such columns gets zero, as does one whose support is too large.
    """
    normal = system.kernels.to_tensor(system.normal)
    m, sizes = system.products.A.out_shape[0], system.scale.count_nonzero(1)
    z, regular = torch.zeros_like(rhs), torch.zeros_like(sizes, dtype=torch.bool)
    among = (sizes > 0) & (sizes <= m) & (m * sizes**2 <= _WORK)
    for part, index, scale, columns in supports(system, among, ordered=False):
        items = part.unsqueeze(1)
        sides = torch.stack([rhs[items, index], normal[items, index]], 2)
        z[items, index], regular[part] = _solve_items(columns, scale, sides, flat)
    return z, regular, among & ~regular
