"""Newton's method on a working set whose terms have several real numbers, as complex entries and groups do.

A term xⱼ = ρⱼuⱼ can grow along its direction uⱼ, at a linear cost, or turn by a vⱼ across it, for λwⱼ‖vⱼ‖²/2ρⱼ. With
the best turns put in, what is left is the same problem in moduli ρ ≥ 0, which the active-set method solves. Its ρ and λ
then give the next x, as the minimiser of ‖b − Ax‖² + λΣwⱼ‖xⱼ‖²/ρⱼ. That x is zero wherever ρ is, and stays close to the
data however similar the columns are. All of it is in double precision.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.norms import NonNegativeL1
from torch_l1pareto.solver import gram
from torch_l1pareto.solver.forms import Bpdn, Form, Lasso, Penalized
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import Columns, as_real
from torch_l1pareto.solver.working_pivots import pivot_within
from torch_l1pareto.solver.working_set_budget import Budget

Array = np.ndarray

# The least share of λ that a step keeps, and that it keeps from an x that is optimal for it. With too few columns, or
# wrong directions, the model would drop it to zero.
_FALL, _STEEPEST = 0.25, 0.01
_HALVINGS = 8  # of a step; one is seldom needed
_DAMPING = 1e-11  # of the Hessian's diagonal: enough for the active-set method to tell all columns apart
_EXACT, _CLOSE = 1e-10, 1e-5  # errors in the conditions for an optimum: none to speak of, and where round-off may start
_ROUNDOFF = 1e-14  # times ‖b‖/‖r‖: the most that round-off adds to them
_UNKNOWN = math.inf, math.inf  # such errors, after the last two steps


class _Set(NamedTuple):
    """The Gram matrix of the columns, the term of each, and the terms' weights."""

    G: Tensor
    owners: Tensor
    w: Tensor

    def gather(self, values: Tensor) -> Tensor:
        """The sum over each term's rows."""
        return values.new_zeros(len(self.w), *values.shape[1:]).index_add_(0, self.owners, values)

    def moduli(self, v: Tensor) -> Tensor:
        return self.gather(v * v).sqrt_()

    def error(self, x: Tensor, g: Tensor, lam: float) -> float:
        """How far g = Aᴴr is from λ on the support of x, or over λ elsewhere, as a share of λ."""
        excess = self.moduli(g) / (lam * self.w) - 1
        return float(torch.where(self.moduli(x) > 0, excess.abs(), excess).max())

    def support(self, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The columns of the `chosen` terms, the term of each, and a copy of their Gram matrix."""
        used = chosen[self.owners].nonzero()[:, 0]
        return used, self.owners[used], self.G.index_select(0, used).gather(1, used.expand(len(used), -1))


class _Model(NamedTuple):
    """‖b − Ax‖², with twice the cost of the best turns, as ‖data − matrix·ρ‖²."""

    matrix: Tensor
    data: Tensor


def _model(on: _Set, x: Tensor, r: Tensor, g: Tensor, lam: float) -> _Model | None:
    """That around x, given g = Aᴴr. A term that is zero would come in along its part of g."""
    rho = on.moduli(x)
    u = torch.where(rho[on.owners] > 0, x, g)
    u /= on.moduli(u).clamp_(min=1e-300)[on.owners]
    GU = on.gather(on.G * u[:, None]).T.contiguous()
    H, h = on.gather(GU * u[:, None]), on.gather(u * g)

    # Turns of v = ease·z meet the curvature K, and C couples them to the moduli and, in its last column, to r.
    used, terms, K = on.support(rho > 0)
    u, GU, ease = u[used, None], GU.index_select(0, used), (rho / (lam * on.w)).sqrt_()[terms, None]
    C = torch.cat([GU - u * H.index_select(0, terms), g[used, None] - u * h[terms, None]], 1)
    K.addcmul_(u, GU.T.contiguous().index_select(0, terms), value=-1)
    K.addcmul_(C.gather(1, terms.expand(len(used), -1)), u.T, value=-1)
    K.mul_(ease).mul_(ease.T).diagonal().add_(1)
    L, failed = torch.linalg.cholesky_ex(K)
    Z = torch.linalg.solve_triangular(L, C.mul_(ease), upper=False)
    saved = Z.T @ Z

    H.diagonal().mul_(1 + _DAMPING).clamp_(min=1e-300)
    L, singular = torch.linalg.cholesky_ex(H.sub_(saved[:-1, :-1]))
    fitted = torch.linalg.solve_triangular(L, (h - saved[-1, :-1])[:, None], upper=False)[:, 0]
    rest = (r @ r - saved[-1, -1] - fitted @ fitted).clamp_(min=0).sqrt_()
    data = torch.cat([fitted + rho @ L, rest[None]])
    if failed or singular or not data.isfinite().all():
        return None
    return _Model(torch.nn.functional.pad(L.T, (0, 0, 0, 1)).contiguous(), data)


def _ridge(on: _Set, x: Tensor, g: Tensor, stiffness: Tensor) -> Tensor:
    """The move from x to the minimiser of ‖b − Ax‖² + Σ stiffness·‖xⱼ‖², given g = Aᴴr. NaN on failure."""
    used, terms, K = on.support(stiffness < math.inf)
    K.diagonal().add_(stiffness[terms])
    L, failed = torch.linalg.cholesky_ex(K)
    move = (-x).index_fill_(0, used, 0)
    slope = torch.addmv(g, on.G, move, alpha=-1)[used] - stiffness[terms] * x[used]
    move[used] = math.nan if failed else torch.cholesky_solve(slope[:, None], L)[:, 0]
    return move


class Newton:
    """Each round takes one step, from the x of the gradient steps on.

    The residual follows the moves of x. Fresh round-off in b − Ax would blur the dual point that a faint one is.
    """

    starts_warm = True

    def __init__(self, problem: Problem, columns: Columns, budget: Budget) -> None:
        form, xp = problem.form, problem.kernels.xp
        self._in_moduli = problem.replace(gauge=NonNegativeGauge(problem.kernels, None, NonNegativeL1(), ()))
        self._form, self._columns, self._budget = form, columns, budget
        self._target = xp.read(form.aim if isinstance(form, Bpdn) else form.parameter).item()
        self._slack, self._b_norm = xp.read(form.slack).item(), xp.read(form.b_norm).item()
        self._r = torch.from_numpy(as_real(problem.b)[0].astype(float))
        self._lam, self._errors, self.finished = math.inf, _UNKNOWN, False

    def advance(self, numbers: Array, weights: Array) -> Array | None:
        """Improve the `numbers` of x in place. Returns its residual, or None on failure."""
        form, columns, x, first = self._form, self._columns, torch.from_numpy(numbers), self._lam == math.inf
        on = _Set(columns.overlaps(), torch.from_numpy(columns.owners), torch.from_numpy(weights.astype(float)))
        if first:
            self._r = self._after(x)
        g = self._correlations()
        if first:
            self._lam = float((on.moduli(g) / on.w).max())
        if (model := _model(on, x, self._r, g, self._lam)) is None:
            return None
        start = on.moduli(x) * (not first)
        least = self._lam * min(max(on.error(x, g, self._lam), _STEEPEST), _FALL)
        rho, self._lam = self._solve(model, form, on.w, start)
        if self._lam < least:
            rho, self._lam = self._solve(
                model, Penalized(form.xp, least, form.b_norm, form.eps, Options()), on.w, start
            )
        if not (self._lam > 0 and self._search(on, x, g, rho)):
            return None
        self._judge(on, x)
        return self._r.numpy()

    def _after(self, move: Tensor) -> Tensor:
        return self._r - gram.forward(self._columns.matrix, move[None])[0]

    def _correlations(self) -> Tensor:
        return gram.adjoint(self._columns.matrix, self._r[None])[0]

    def _solve(self, model: _Model, form: Form, w: Tensor, start: Tensor) -> tuple[Tensor, float]:
        """The moduli that solve the model in this form, and their multiplier, which is NaN on failure."""
        rho, problem, floor = start.clone(), self._in_moduli.replace(form=form), 0.0 if start.any() else math.inf
        matrix, data = model.matrix.numpy(), model.data.numpy()[None]
        if (r := pivot_within(self._budget, problem, matrix, w.numpy(), data, rho.numpy(), floor)) is None:
            return rho, math.nan
        lam = form.parameter if isinstance(form, Penalized) else (torch.from_numpy(r) @ model.matrix / w).max()
        return rho, np.asarray(lam).item()

    def _search(self, on: _Set, x: Tensor, g: Tensor, rho: Tensor) -> bool:
        """Move to the x for ρ, or for moduli as near to those as lower the penalized objective, if there are any."""
        price, present = self._lam * on.w, on.moduli(x)
        before = self._r @ self._r / 2 + price @ present
        for _ in range(_HALVINGS):
            r = self._after(move := _ridge(on, x, g, price / rho))
            if r @ r / 2 + price @ on.moduli(x + move) <= before * (1 + _EXACT):
                x += move
                self._r = r
                return True
            rho = (present + rho) / 2
        return False

    def _judge(self, on: _Set, x: Tensor) -> None:
        """The method has finished if x is optimal on these columns, as far as round-off allows."""
        form, r_norm, norm = self._form, float(self._r.norm()), float(on.w @ on.moduli(x))
        miss = (r_norm if isinstance(form, Bpdn) else norm if isinstance(form, Lasso) else self._lam) / self._target - 1
        error = max(on.error(x, self._correlations(), self._lam), abs(miss))
        close = max(*self._errors, error) < _CLOSE or max(*self._errors, error) * r_norm < _ROUNDOFF * self._b_norm
        vanished = isinstance(form, Lasso) and miss <= 0 and r_norm < self._slack / 2
        self.finished = error < _EXACT or (close and error > self._errors[-1] / 2) or vanished
        self._errors = _UNKNOWN if self.finished else (self._errors[-1], error)  # any further step has new columns
