"""The backward solve: from the gradient at a solution to the gradients at its optimality conditions.

On the support, with u = x/|x| and s = wu, a solution has Aᴴr = λs, and for a constrained form c = 0, where c is
τ − ‖x‖ or (‖r‖² − σ²)/2λ. Given the gradient ḡ at x, solve Hp + qs = ḡ with Re⟨s, p⟩ = 0. The gradient with respect to
anything is then that of Re⟨p, Aᴴr − λs⟩ + qc at fixed x, λ, p and q.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._conjugate import least_squares
from torch_l1pareto._support import Conditions, Terms, column_norms
from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.kernels.interface import Kernels
from torch_l1pareto.linop.adapters import _Foreign
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.norms import NonNegativeL1
from torch_l1pareto.solver.forms import Bpdn, Lasso, Penalized
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Status, name_item, signal_failure
from torch_l1pareto.solver.survey import survey

TUNE = dict(tol=10.0, cut=10.0)


class Point(NamedTuple):
    """A solution, and the gradients that arrived at it."""

    x: Tensor
    r: Tensor
    lam: Tensor
    status: Tensor
    x_bar: Tensor
    r_bar: Tensor
    tau_bar: Tensor
    rnorm_bar: Tensor


class Gradients(NamedTuple):
    """At fixed x, for each item."""

    r: Tensor  # at b − Ax
    g: Tensor  # at Aᴴr for a fixed r; this is p
    parameter: Tensor
    weights: Tensor


def is_transparent(A: LinearOp) -> bool:
    """Whether A is built in throughout, so that it depends on nothing but the tensors that it holds."""
    children = A._modules.values()
    own = A._declares_batch and type(A) is not _Foreign
    return own and all(isinstance(child, LinearOp) and is_transparent(child) for child in children)


def _inner(kernels: Kernels, u: Tensor, v: Tensor) -> Tensor:
    """Re⟨u, v⟩ as a column, in double precision where the device has it."""
    return kernels.xp.to_tensor(kernels.measure(kernels.from_tensor(u), kernels.from_tensor(v))[1]).unsqueeze(1)


def _length(kernels: Kernels, u: Tensor) -> Tensor:
    return _inner(kernels, u, u).sqrt().to(u.real.dtype)


def _peak(v: Tensor) -> Tensor:
    """About each item's largest modulus, and safe to divide by."""
    parts = torch.view_as_real(v).flatten(1) if v.is_complex() else v
    return parts.abs().amax(1, keepdim=True).clamp(min=torch.finfo(parts.dtype).tiny)


def _check_unchanged(products: Products, point: Point, b: Tensor, size: Tensor) -> None:
    """Autograd's version counters do not cover what a function closes over, so look at the operator's effect."""
    kernels = products.kernels
    change = _length(kernels, b - point.r - kernels.to_tensor(products.forward(kernels.from_tensor(point.x))))
    if (change > (1e-4 if change.dtype == torch.float32 else 1e-6) * size).any():
        raise RuntimeError(
            f"{products.A!r} no longer gives what it gave during the solve: something that it uses was modified by an "
            "inplace operation or replaced. Call backward before changing the operator"
        )


def _solve_items(
    request: Request, options: Options, products: Products, point: Point, b: Tensor, parameter: Tensor, w: Tensor
) -> tuple[Gradients, Tensor]:
    """The gradients, and the relative residual where the solve failed. Every tensor is `(items, -1)`."""
    kernels, form, terms = products.kernels, request.form, Terms(request.norm, request.A.in_shape)
    x, r, eps = point.x, point.r, torch.finfo(w.dtype).eps

    unit = _peak(x)
    u = x * (1 / unit)
    moduli = terms.inner(u, u).sqrt()
    u = u * terms.spread(torch.where(moduli > eps**2, 1 / moduli, 0))
    moduli = moduli * unit
    norm, rnorm, b_norm, Ax = (w * moduli).sum(1, keepdim=True), _length(kernels, r), _length(kernels, b), b - r
    columns = column_norms(products, terms, b)
    if not is_transparent(request.A):
        _check_unchanged(products, point, b, b_norm + _length(kernels, moduli * columns))
    slack = (options.tol / 100 + 32 * eps) * b_norm  # the solver takes a residual this small for zero

    # Which constraints hold the solution in place.
    work = _inner(kernels, Ax, r)  # λ‖x‖
    lam = parameter if form is Penalized else torch.where(work > 0, work / norm, point.lam).to(w.dtype)
    fitted = (rnorm <= 2 * slack) & (form is not Penalized)
    bound = ~fitted & (lam > 0) & (norm > 0) & (point.status != Status.INFEASIBLE) & (form is not Penalized)
    free = moduli * columns > torch.where(fitted, TUNE["cut"] * slack, eps * b_norm)
    if form is Lasso:
        room = (parameter - norm) / parameter
        bound = bound & (room < (work / _inner(kernels, Ax, Ax)).clamp(min=0))
        if not isinstance(request.norm, NonNegativeL1):
            free = free | (~bound & (room > 100 * eps) & (norm > 0))
    if form is not Penalized:
        lam = lam * bound
    u = u * terms.spread(free)
    s = u * terms.spread(w)
    curvature = torch.where(free & (moduli > 0), lam * w / moduli, 0)
    system = Conditions(products, terms, u, free, columns, curvature, s * bound)

    r_bar = point.r_bar + r * torch.where(fitted | (rnorm == 0), 0, point.rnorm_bar / rnorm)
    g_bar = point.x_bar + point.tau_bar * s - kernels.to_tensor(products.adjoint(kernels.from_tensor(r_bar)))
    rhs = kernels.to_tensor(system.transform(kernels.from_tensor(g_bar)))
    size = _peak(rhs)
    rhs = rhs * (1 / size)
    length = _length(kernels, rhs).clamp(min=1e-3)
    rhs, size = kernels.from_tensor(rhs * (1 / length)), size * length

    tol = max(min(TUNE["tol"] * options.tol, 0.01), 10 * eps)
    outcome = least_squares(kernels, system, system.project(rhs)[0], tol, max(tol**2, 50 * eps), options.max_iter)
    p = system.transform(system.project(outcome.z)[0])
    Ap = products.forward(p)
    left = kernels.combine((1.0, rhs), (-1.0, system.transform(products.adjoint(Ap))))
    q = kernels.xp.to_tensor(system.project(left)[2]).to(w.dtype).unsqueeze(1) * size
    p, r_bar = kernels.to_tensor(p) * size, r_bar + kernels.to_tensor(Ap) * size

    along = terms.inner(u, p)
    w_bar = point.tau_bar * moduli - lam * along
    if form is Bpdn:
        q = torch.where(bound, q / lam, 0)
        r_bar, parameter_bar = r_bar + q * r, -q * rnorm
    elif form is Lasso:
        w_bar, parameter_bar = w_bar - q * moduli, q
    else:
        parameter_bar = -(w * along).sum(1, keepdim=True)
    failure = kernels.xp.where(outcome.solved > 0, 0.0, outcome.residual2**0.5)
    return Gradients(r_bar, p, parameter_bar, w_bar), kernels.xp.read(failure)


def pull_back(options: Options, request: Request, *tensors: Tensor) -> Gradients:
    """The gradients at the optimality conditions, given the fields of a `Point`, all with the request's batch."""
    A, batch, point = request.A, request.batch, Point(*tensors)
    device, items, terms = point.x.device, math.prod(batch), Terms(request.norm, A.in_shape)
    like, shapes = point.lam, (A.out_shape, A.in_shape, (), terms.item)
    gradients = Gradients(
        *(t.new_zeros(batch + s) for t, s in zip((point.r, point.x, like, like), shapes, strict=True))
    )
    if not items:
        return gradients
    arrived = torch.stack([(bar != 0).reshape(items, -1).any(1) for bar in point[4:]]).any(0)
    index = np.flatnonzero((arrived & (point.status.flatten() != Status.NONFINITE)).cpu().numpy())
    if not len(index):
        return gradients
    chosen = slice(None) if len(index) == items else torch.from_numpy(index).to(device)

    def rows(tensor: Tensor) -> Tensor:
        return tensor.detach().resolve_conj().resolve_neg().reshape(items, -1)[chosen].contiguous()

    w = like.new_ones(()) if request.weights is None else request.weights.to(like)
    data = (request.b.to(point.r.dtype), A.out_shape), (request.parameter.to(like), ()), (w, terms.item)
    with torch.autocast(device.type, enabled=False), np.errstate(all="ignore"):
        kernels = kernels_for(device, len(index))
        products = Products(kernels, A, batch, survey(A, point.r, batch).shared, point.r.dtype, device)
        products.x_dtype = point.x.dtype
        if len(index) < items:
            products = products.take(kernels, index)
        found, failure = _solve_items(
            request, options, products, Point(*map(rows, point)), *(rows(t.expand(batch + s)) for t, s in data)
        )
    for whole, part in zip(gradients, found, strict=True):
        whole.view(items, -1)[chosen] = part
    if (failed := np.flatnonzero(failure)).size:
        where = f" in {len(failed)} of {items} items, first {name_item(index[failed[0]], batch)}" if batch else ""
        signal_failure(
            f"the backward solve ran out of iterations{where} (relative residual {failure[failed[0]]:.2g}), so the "
            "gradient is inexact; raise max_iter, or loosen tol",
            options.on_failure,
        )
    return gradients
