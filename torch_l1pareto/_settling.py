"""More steps from BPDN's answer, towards the support that decides its gradient.

BPDN stops at a gap of 1%, when x is good but a few entries have yet to enter or leave. Some more steps on the Lasso at
that norm settle most of them, sooner than steps on BPDN, which also move τ. Where they end at an exact answer on few
terms, all that is amiss is that this τ belongs to a smaller σ, and an exact method goes from there to σ itself.

The entries that outlast those steps lie along the flattest directions of A, which the true support may not have.
Solving for those can make a gradient a hundred times too large, so the linear solve then gets a limit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l1pareto._doubt import FEW, tight_gap
from torch_l1pareto._sensitivity import Data, Point, slack
from torch_l1pareto._support import length
from torch_l1pareto._tightening import spare_steps
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.state import map_tensors
from torch_l1pareto.solver.forms import Bpdn, Form, Lasso
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Solution, Status
from torch_l1pareto.solver.solve import finish, resume
from torch_l1pareto.solver.terms import Terms

_SHARE = 0.4  # of the forward iterations, which settling the support may take
_GAP = 30  # in units of `tol`; a Lasso's gap is relative to ‖r‖, and so much stricter than BPDN's
_SETTLED = 3e-3  # the largest such gap that vouches for a support, whatever `tol` is
_EXACT = 0.01  # of the gap that was asked for: gradient steps seldom get that far beyond it
# On a support that did not settle, the linear solve takes this share of the steps that found it. The floor is for a
# warm start, whose steps were taken in other calls.
_SOLVE_SHARE = 0.25
_SOLVE_ITERATIONS = 24


class _Found(NamedTuple):
    """A solution, with a row for each item that takes part."""

    x: Tensor
    r: Tensor
    tau: Tensor
    iterations: Tensor
    gap: Tensor
    converged: Tensor


class _Resumed:
    """Further solves on the data of the `products`' items. Any others of the operator's batch get b = 0."""

    def __init__(self, request: Request, products: Products, terms: Terms, data: Data, squares: Tensor) -> None:
        self._A, self._batch, self._items = products.A, products.batch, math.prod(products.batch)
        self._where = slice(None) if products._rows is None else products._rows
        self._b, self._norm, self._squares = self._spread(data.b, self._A.out_shape), request.norm, squares
        if (weights := request.weights) is not None:
            spread = self._spread(data.weights, terms.item, 1)
            self._norm = map_tensors(self._norm, lambda t: spread if t is weights else t, {})
        if products._rows is not None:
            self._squares = self._spread(squares, self._A.in_shape, 1).reshape(self._items, -1)

    def _spread(self, rows: Tensor, shape: Shape, fill: int = 0) -> Tensor:
        whole = rows.new_full((self._items, rows.shape[1]), fill)
        whole[self._where] = rows
        return whole.reshape(self._batch + shape)

    def lasso(self, tau: Tensor, x: Tensor, options: Options) -> _Found:
        return self._rows(resume(self._request(Lasso, tau, x), options, self._squares))

    def exact_bpdn(self, sigma: Tensor, x: Tensor, options: Options) -> _Found:
        return self._rows(finish(self._request(Bpdn, sigma, x), options))

    def _request(self, form: type[Form], parameter: Tensor, x: Tensor) -> Request:
        parameter, x0, real = self._spread(parameter, ()), self._spread(x, self._A.in_shape), not x.is_complex()
        return Request(form, self._A, self._b, parameter, self._norm, real, x0, None, self._batch)

    def _rows(self, found: Solution) -> _Found:
        fields = found.x, found.residual, found.tau, found.iterations, found.gap, found.converged
        return _Found(*(t.reshape(self._items, -1)[self._where] for t in fields))


def _moved(point: Point, mask: Tensor, to: _Found) -> Point:
    return point._replace(x=to.x.where(mask, point.x), r=to.r.where(mask, point.r), tau=to.tau.where(mask, point.tau))


def settle(
    request: Request, options: Options, products: Products, terms: Terms, point: Point, data: Data, squares: Tensor
) -> tuple[Point, Tensor]:
    """A point with a better support, and a limit for the linear solve."""
    kernels = products.kernels
    rnorm, b_norm = length(kernels, point.r), length(kernels, data.b)
    loose = (point.status == Status.CONVERGED) & (point.gap > options.tol) & (rnorm > 2 * slack(options, b_norm))
    if not (spent := int((point.iterations + 1).masked_fill(~loose, 0).max())):
        return point, torch.full_like(point.tau, math.inf)
    steps, gap_tol = max(int(_SHARE * spent), spare_steps(point.x.shape[1])), min(_GAP * options.tol, _SETTLED)
    quiet = Options(tol=options.tol, gap_tol=gap_tol, max_iter=steps, max_memory=options.max_memory)
    resumed = _Resumed(request, products, terms, data, squares)
    found = resumed.lasso(point.tau * loose, point.x, quiet)
    reached = length(kernels, found.r)
    better = loose & (2 * reached > rnorm)  # otherwise it has solved for quite another σ
    point = _moved(point, better, found)

    astray = better & (found.gap < _EXACT * gap_tol) & (reached < (1 - options.tol) * data.parameter)
    if astray.any() and (astray := astray & (terms.inner(found.x, found.x).count_nonzero(1)[:, None] <= FEW)).any():
        sigma, tight = data.parameter.where(astray, 2 * b_norm), tight_gap(point.tau.dtype, options.tol)
        exact = resumed.exact_bpdn(sigma, found.x * astray, replace(quiet, tol=tight, gap_tol=tight))
        proved = astray & exact.converged
        point = _moved(point, proved, exact)._replace(gap=exact.gap.where(proved, point.gap))

    limit = (_SOLVE_SHARE * (point.iterations + found.iterations).to(point.tau.dtype)).clamp(min=_SOLVE_ITERATIONS)
    return point, limit.masked_fill(~loose | (better & (found.gap <= _SETTLED)), math.inf)
