"""The derivatives of a projection onto the one-norm ball, once its value is known."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_l1pareto._support import unit_of


def onto_support(c: Tensor, tau: Tensor, w: Tensor | None, support: Tensor, outside: Tensor) -> Tensor:
    """The projection of rows in differentiable operations, given its nonzeros and a column of which rows it moves."""
    unit = unit_of(c)
    scaled = torch.where(support & outside, c * (1 / unit), 1)  # the modulus has no derivative at zero
    moduli, radius = scaled.abs(), tau / unit
    weights = support.to(moduli.dtype)
    if w is not None:
        w_unit = unit_of(w)
        weights, radius = weights * (w / w_unit), radius / w_unit
    slope = weights.square().sum(1, keepdim=True)
    excess = (weights * moduli).sum(1, keepdim=True) - torch.where(outside, radius, 0).to(moduli.dtype)
    theta = excess / slope.masked_fill(slope == 0, 1)
    return c * torch.where(outside, (1 - theta * weights / moduli) * support, 1)


def _pulled_back(g: Tensor, x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients in c and τ of rows that were moved to x.

    Along the phases of x, g loses its mean over the support, which goes to τ. Across them it shrinks as c did,
    so real rows need no c.
    """
    if not x.is_complex():
        sign = x.sign()
        along = sign * g
        mean = along.sum(1, keepdim=True) / _count(sign.abs())
        return sign * (along - mean), mean
    # On the CPU, torch's complex moduli and its products of complex and real tensors are several times slower.
    p, q = _planes(x)
    size = torch.hypot(p, q)
    support = size.sign()
    count, spare = _count(support), support.neg_().add_(1)  # which keeps the divisors from zero
    share = size / torch.Tensor.hypot_(*_planes(c)).add_(spare)
    p, q = p.div_(size.add_(spare)), q.div_(size)
    along = torch.addcmul(p * g.real, q, g.imag)
    mean = along.sum(1, keepdim=True) / count
    radial = torch.addcmul(along - mean, share, along, value=-1)
    return torch.complex(torch.addcmul(p * radial, share, g.real), torch.addcmul(q * radial, share, g.imag)), mean


def _planes(z: Tensor) -> tuple[Tensor, Tensor]:
    """Contiguous copies of the real and the imaginary part."""
    return z.real.clone(), z.imag.clone()


def _count(support: Tensor) -> Tensor:
    return support.sum(1, keepdim=True).clamp(min=1)


class Projected(torch.autograd.Function):
    """The rows x as a function of c and a column of τ, without weights. Those not `outside` are c's own.

    It is several times faster than `onto_support`, but serves only reverse mode outside function transforms.
    """

    @staticmethod
    def forward(ctx: Any, c: Tensor, tau: Tensor, x: Tensor, outside: Tensor) -> Tensor:
        ctx.save_for_backward(c if x.is_complex() else None, tau, x, outside)
        ctx.all_moved = x.is_cpu and bool(outside.all())
        return x.clone() if ctx.all_moved else torch.where(outside, x, c)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        c, tau, x, outside = ctx.saved_tensors
        if torch.is_grad_enabled() and x.is_complex():  # the phases have derivatives of their own
            c, tau = (t.view_as(t) if t.requires_grad else t.detach().requires_grad_() for t in (c, tau))  # τ may use c
            smooth = onto_support(c, tau, None, x != 0, outside)
            return *torch.autograd.grad(smooth, (c, tau), g, create_graph=True), None, None
        in_c, in_tau = _pulled_back(g, x, c)
        if not ctx.all_moved:
            in_c, in_tau = torch.where(outside, in_c, g), torch.where(outside, in_tau, 0)
        return in_c, in_tau.to(tau.dtype), None, None
