"""The backward solve on nearly dependent columns of a dense matrix, by a QR factor in double precision.

The Gram matrix squares their condition, and so cannot tell them from dependent ones. But their gradient is huge, and is
wrong for an x that has one of them too many. So the factor first finds the optimum over the support, and the gradient
counts only if that is the minimiser.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torch_l1pareto._factored import supports
from torch_l1pareto._support import NEAR, Conditions, Exact, Given, Solved, factor_budget, unit_of
from torch_l1pareto.norms import NonNegativeL1
from torch_l1pareto.solver.forms import Form, Lasso, Penalized
from torch_l1pareto.solver.request import Request

_MOST = 512  # entries of a support
_HELD = 32  # bytes for each entry of a support's columns
# A singular value of unit columns is taken for zero under so many units of round-off, or under the floor. Without a λ,
# no sign would show a mistake.
_LOST, _LOST_IN_A_FIT, _FLOOR = 4, 300, 1e-12
_ROUNDOFF = 4  # units of it in an entry of Aᴴr


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)


def _least_singular(R: Tensor, used: Tensor) -> Tensor:
    """A close lower bound on the least singular value of R's columns at unit length. R's diagonal would not show it."""
    inverse = torch.linalg.solve_triangular(R, used.diag_embed().to(R.dtype), upper=True)
    return 1 / (inverse * R.norm(dim=1).unsqueeze(2)).flatten(1).norm(dim=1)


def _solve_items(
    form: type[Form], columns: Tensor, used: Tensor, given: Given, eps: float
) -> tuple[Solved, Tensor, Tensor]:
    """The solution, the residual of the optimum over the support, and whether that optimum is about x.

    With the columns as QR, u = Qᵀr and v = R⁻ᵀs, it is x + R⁻¹(u − λv). Entries that are not `used` come last.
    """
    b, parameter, fitted, r_bar, x, s, x_bar = given
    Q, R = torch.linalg.qr(columns.mT)
    Q.mul_(used.unsqueeze(1))
    R.diagonal(0, 1, 2).add_(~used)
    r = b - (x.unsqueeze(1) @ columns).squeeze(1)
    u, through_r = (torch.stack([r, r_bar], 1) @ Q).unbind(1)
    v, through_x = torch.linalg.solve_triangular(R.mT, torch.stack([s, x_bar], 2), upper=False).unbind(2)
    if form is Penalized:
        lam, bound = parameter, torch.zeros_like(fitted)
    else:
        lam = (_dot(u, v) + (_dot(s, x) - parameter if form is Lasso else 0)) / _dot(v, v)
        bound = ~fitted & (lam > 0)
        lam = lam.where(bound, 0)
    q = (_dot(through_x - through_r, v) / _dot(v, v)).where(bound, 0)
    sides = torch.stack([u - lam * v, through_x - through_r - q * v], 2)
    (move, p), (change, Ap) = torch.linalg.solve_triangular(R, sides, upper=True).unbind(2), (Q @ sides).unbind(2)
    signs_hold = ((x + move) * s.sign() > 0) | ~used | (lam == 0)
    near = move.abs().sum(1) < NEAR * x.abs().sum(1)
    lost = (torch.where(lam[:, 0] > 0, _LOST, _LOST_IN_A_FIT) * eps).clamp(min=_FLOOR)
    return Solved(p, Ap, q, lam, bound), r - change, signs_hold.all(1) & near & (_least_singular(R, used) > lost)


def _none_enters(request: Request, system: Conditions, y: Tensor, limits: Tensor, columns: Tensor) -> Tensor:
    """Whether Aᴴy is within its `limits` off the support. The `columns` are their norms."""
    kernels, unit = system.kernels, unit_of(y)
    g = kernels.to_tensor(system.products.adjoint(kernels.from_tensor(y := y / unit)))
    g = g if isinstance(request.norm, NonNegativeL1) else g.abs()
    roundoff = _ROUNDOFF * torch.finfo(g.dtype).eps * columns * y.norm(dim=1, keepdim=True)
    return ((g <= limits / unit + roundoff) | (system.scale > 0)).all(1)


def solve_orthogonal(
    request: Request, system: Conditions, given: Given, weights: Tensor, columns: Tensor, among: Tensor,
    budget: float | None,
) -> Exact:  # fmt: skip
    """The solution, and for which items it holds: those `among` some, whose support is confirmed as the minimiser's."""
    m, sizes, eps = given.b.shape[1], system.scale.count_nonzero(1), torch.finfo(given.x.dtype).eps
    among = among & (sizes > 0) & (sizes <= min(m, _MOST, factor_budget(budget) // (_HELD * m)))
    like = given.x, given.b, given.parameter, given.parameter, given.fitted
    solved, y, holds = Solved(*map(torch.zeros_like, like)), torch.zeros_like(given.b), torch.zeros_like(among)
    for part, index, scale, rows in supports(system, among, ordered=True):
        items, used = part.unsqueeze(1), scale > 0
        x, s, x_bar = (values[items, index].double() for values in given[-3:])
        b, parameter, r_bar = (values[part].double() for values in (given.b, given.parameter, given.r_bar))
        scaled = Given(b, parameter, given.fitted[part], r_bar, (x / scale).where(used, 0), s * scale, x_bar * scale)
        found, residual, holds[part] = _solve_items(request.form, rows, used, scaled, eps)
        solved.p[items, index], y[part] = (found.p * scale).to(y.dtype), residual.to(y.dtype)
        for whole, values in zip(solved[1:], found[1:], strict=True):
            whole[part] = values.to(whole.dtype)
    if (holds & (unsure := solved.lam[:, 0] > 0)).any():  # without λ, the gradient is that of a fit on the support
        y = y.where(holds.unsqueeze(1), 0)
        holds &= ~unsure | _none_enters(request, system, y, solved.lam * weights, columns)
    return solved, holds
