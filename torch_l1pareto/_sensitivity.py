"""The backward solve: from the gradient at a solution to the gradients at its optimality conditions.

On the support, with u = x/|x| and s = wu, a solution has Aᴴr = λs, and for a constrained form c = 0, where c is
τ − ‖x‖ or (‖r‖² − σ²)/2λ. Given the gradient ḡ at x, solve Hp + qs = ḡ with Re⟨s, p⟩ = 0. The gradient with respect to
anything is then that of Re⟨p, Aᴴr − λs⟩ + qc at fixed x, λ, p and q.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_l1pareto._doubt import Checks
from torch_l1pareto._linear import Trust, solve_linear
from torch_l1pareto._support import Conditions, Given, Posed, inner, length, unit_of
from torch_l1pareto.kernels.interface import Kernels
from torch_l1pareto.norms import NonNegativeL1
from torch_l1pareto.solver.forms import EXACT, Bpdn, Lasso, Penalized
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Status
from torch_l1pareto.solver.terms import Terms

_ALIGNED = 0.99  # the least cosine between x and Aᴴr in a term at which they count as one direction
_NOISE = 10  # in an exact fit, an entry that adds less than this many tolerated residuals to Ax is left over


class Point(NamedTuple):
    """Fields of a solution, and the gradients that arrived at it."""

    x: Tensor
    r: Tensor
    tau: Tensor
    lam: Tensor
    gap: Tensor
    status: Tensor
    iterations: Tensor
    x_bar: Tensor
    r_bar: Tensor
    tau_bar: Tensor
    rnorm_bar: Tensor


class Data(NamedTuple):
    """The problem, and the norm of A's column for each term of the sum."""

    b: Tensor
    parameter: Tensor
    weights: Tensor
    columns: Tensor


class Gradients(NamedTuple):
    """At fixed x, for each item."""

    r: Tensor  # at b − Ax
    g: Tensor  # at Aᴴr for a fixed r; this is p
    parameter: Tensor
    weights: Tensor


def slack(options: Options, b_norm: Tensor) -> Tensor:
    """The residual that a solve takes for zero."""
    return (options.tol / 100 + 32 * torch.finfo(b_norm.dtype).eps) * b_norm


def _is_exact(request: Request, point: Point, system: Conditions, bound: Tensor) -> Tensor:
    """Whether only round-off is left of the gap, as after the active-set method.

    Other methods reach such a gap in single precision, so there it counts only under a norm that has an exact method.
    """
    if (eps := torch.finfo(point.tau.dtype).eps) < EXACT:
        closed = (point.gap < 10 * EXACT) & (point.gap > -1000 * EXACT)
    else:
        closed = (point.gap.abs() < 4 * eps) & (system.u is None)
    telling = bound | (request.form is not Lasso)  # a slack Lasso's gap says nothing
    return closed & telling & (point.status == Status.CONVERGED)


class _Face(NamedTuple):
    """The part of the problem that is smooth around a solution."""

    u: Tensor
    moduli: Tensor
    free: Tensor  # which terms can move
    lam: Tensor
    bound: Tensor  # whether a constraint on ‖x‖ or ‖r‖ holds the solution in place
    fitted: Tensor  # whether Ax = b, so that r has no direction


def _polar(terms: Terms, v: Tensor) -> tuple[Tensor, Tensor]:
    """v/|v|, or zero in a term that is lost beside the largest, and |v|."""
    eps, unit = torch.finfo(v.dtype).eps, unit_of(v)
    v = v * (1 / unit)
    moduli = terms.inner(v, v).sqrt()
    return v * terms.spread(torch.where(moduli > eps**2, 1 / moduli, 0)), moduli * unit


def _axes(products: Products, terms: Terms, u: Tensor, r: Tensor) -> Tensor:
    """The directions along which the norm is straight. At a solution, those of x and of Aᴴr are the same.

    Near one, x gives duplicate columns slightly different phases. That turns a zero eigenvalue of H into a tiny one,
    and solving for it can make a gradient a million times too large. Aᴴr gives them the same phase.
    """
    if not u.is_complex() and terms.groups is None:
        return u
    kernels = products.kernels
    dual = _polar(terms, kernels.to_tensor(products.adjoint(kernels.from_tensor(r * (1 / unit_of(r))))))[0]
    return torch.where(terms.spread(terms.inner(dual, u) > _ALIGNED), dual, u)


def _face(request: Request, options: Options, kernels: Kernels, terms: Terms, point: Point, data: Data) -> _Face:
    eps, (u, moduli) = torch.finfo(point.tau.dtype).eps, _polar(terms, point.x)
    b_norm, Ax = length(kernels, data.b), data.b - point.r
    if request.form is Penalized:
        free, never = moduli * data.columns > eps * b_norm, torch.zeros_like(b_norm, dtype=torch.bool)
        return _Face(u * terms.spread(free), moduli, free, data.parameter, never, never)

    work, zero = inner(kernels, Ax, point.r), slack(options, b_norm)  # the first is λ‖x‖
    lam = torch.where(work > 0, work / point.tau, point.lam).to(moduli.dtype)
    fitted = length(kernels, point.r) <= 2 * zero
    free = moduli * data.columns > torch.where(fitted, _NOISE * zero, eps * b_norm)
    bound = ~fitted & (lam > 0) & (point.tau > 0) & (point.status != Status.INFEASIBLE)
    if request.form is Lasso:
        # One of the room in the ball and λ is zero. Both are relative here, so the smaller is the one.
        room = 1 - point.tau / data.parameter
        bound = bound & (room < (work / inner(kernels, Ax, Ax)).clamp(min=0))
        if not isinstance(request.norm, NonNegativeL1):
            free = free | (~bound & (room > 100 * eps) & (point.tau > 0))
    return _Face(u * terms.spread(free), moduli, free, torch.where(bound, lam, 0), bound, fitted)


def solve_backward(
    request: Request, options: Options, products: Products, gram: Products, terms: Terms, point: Point, data: Data,
    limit: Tensor,
) -> tuple[Gradients, Checks]:  # fmt: skip
    """The gradients, and how far to trust them. Every tensor is `(items, -1)`.

    `gram` has the same AᴴA as `products`, and may do without the rows that a mask zeroes. `limit` is the most steps
    of the linear solve that the support justifies.
    """
    kernels, r, w = products.kernels, point.r, data.weights
    u, moduli, free, lam, bound, fitted = _face(request, options, kernels, terms, point, data)
    s, rnorm = u * terms.spread(w), length(kernels, r)
    curvature = torch.where(free & (moduli > 0), lam * w / moduli, 0)
    system = Conditions(gram, terms, _axes(products, terms, u, r), free, data.columns, curvature, s * bound)

    r_bar = point.r_bar + r * torch.where(fitted | (rnorm == 0), 0, point.rnorm_bar / rnorm)
    x_bar = point.x_bar + point.tau_bar * s
    g_bar = x_bar - kernels.to_tensor(products.adjoint(kernels.from_tensor(r_bar)))
    given = Given(data.b, data.parameter, fitted, r_bar, point.x, s, x_bar)
    posed = Posed(system, products, given, g_bar, w, data.columns, free, lam, bound)
    trust = Trust(point.status == Status.CONVERGED, _is_exact(request, point, system, bound), point.gap, limit)
    (p, Ap, q, lam, bound), checks = solve_linear(request, options, posed, trust)

    along = terms.inner(u, p)
    r_bar, w_bar = r_bar + Ap, point.tau_bar * moduli - lam * along
    if request.form is Bpdn:
        q, lam = q.where(bound, 0), lam.where(bound, 1)  # q/λ goes as b's scale to the −2, and may not fit
        return Gradients(r_bar + q * (r / lam), p, -q * (rnorm / lam), w_bar), checks
    if request.form is Lasso:
        return Gradients(r_bar, p, q, w_bar - q * moduli), checks
    return Gradients(r_bar, p, -(w * along).sum(1, keepdim=True), w_bar), checks
