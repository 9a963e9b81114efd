"""A solution's support, and the optimality conditions on it as a well-scaled linear system."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.columns import has_outsized
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.terms import Terms

_SPREAD = (0.25, 2.0)  # the few probes scatter equal columns over this range
NEAR = 0.03  # of ‖x‖: how far the optimum may be, as the products that carry gradients on are made at x
_BUDGET = 2**28  # bytes that a factor may hold


def factor_budget(max_memory: float | None) -> float:
    return min(max_memory or _BUDGET, _BUDGET)


def inner(kernels: Kernels, u: Tensor, v: Tensor) -> Tensor:
    """Re⟨u, v⟩ as a column, in double precision where the device has it."""
    return kernels.xp.to_tensor(kernels.measure(kernels.from_tensor(u), kernels.from_tensor(v))[1]).unsqueeze(1)


def length(kernels: Kernels, u: Tensor) -> Tensor:
    """‖u‖ as a column."""
    return inner(kernels, u, u).sqrt().to(u.real.dtype)


def unit_of(rows: Tensor) -> Tensor:
    """For each row, a power of two near its largest entry whose reciprocal is finite."""
    parts = torch.view_as_real(rows).flatten(1) if rows.is_complex() else rows
    tiny = torch.finfo(parts.dtype).tiny
    peak = parts.detach().abs().amax(1, keepdim=True)
    return peak.clamp(tiny, 1 / tiny).log2().floor().exp2()


def column_norms(terms: Terms, squares: Tensor) -> Tensor:
    """An estimate of ‖Aeᵢ‖ for each term, from the `column_squares`."""
    norms = terms.mean(squares).sqrt()
    # Scaled up, a column that is zero but for round-off would pass for a measurement.
    return norms.clamp(min=norms.amax(1, keepdim=True) * torch.finfo(norms.dtype).eps ** 0.5)


def _scales(columns: Tensor, free: Tensor) -> Tensor:
    """The reciprocal column norms on the support. They are equal unless the columns surely are not."""
    typical = ((columns.log() * free).sum(1, keepdim=True) / free.sum(1, keepdim=True)).exp()
    kept = (columns / typical).clamp(*_SPREAD).masked_fill_(has_outsized(columns), 1)
    return torch.where(free & (columns > 0), kept / columns, 0)


class Conditions(PerItem):
    """K = ΠTHTΠ, where H = AᴴA + λ∇²‖x‖ is the Hessian of the Lagrangian.

    T is zero off the support, and on it the inverse root of H's diagonal blocks. That matters most across a small
    complex entry or group, where the norm curves by 1/|x|. Π removes the constraint's normal Ts, if there is one.
    """

    def __init__(
        self, products: Products, terms: Terms, u: Tensor, free: Tensor, columns: Tensor, curvature: Tensor, s: Tensor
    ) -> None:
        """`u` is x/|x|, `free` the terms that can move, `curvature` λw/|x|, and `s` the normal or zero."""
        self.products, self.terms, self.kernels = products, terms, products.kernels
        scales = _scales(columns, free)
        self.scale = terms.spread(scales).contiguous()
        self.u = self.shortening = self.bending = None  # across u, what T and the norm's curvature add
        if u.is_complex() or terms.groups is not None:
            across = terms.spread((1 + curvature * scales * scales).rsqrt())
            self.u, self.shortening, self.bending = u, across - 1, 1 - across.square()
        normal = self.kernels.from_tensor(s * self.scale)
        length = self.kernels.measure(normal, normal)[0] ** 0.5
        self.per_length = self.kernels.xp.where(length > 0, 1 / length, 0.0)
        self.normal = self.kernels.combine((self.per_length, normal))

    def _add_tangential(self, base: Vector, v: Vector, factors: Tensor, measured: bool) -> tuple[Vector, Numbers]:
        """base + ft, where t is the part of v across u, and Σ f|t|² if that is to be `measured`."""
        assert self.u is not None
        kernels, terms = self.kernels, self.terms
        if terms.groups is None and (fused := getattr(kernels, "add_tangential", None)):
            return fused(base, v, kernels.from_tensor(self.u), kernels.from_tensor(factors))
        tensor = kernels.to_tensor(v)
        t = torch.addcmul(tensor, self.u, terms.spread(terms.inner(self.u, tensor)), value=-1)
        if not measured:
            return kernels.from_tensor(torch.addcmul(kernels.to_tensor(base), t, factors)), None
        added = kernels.from_tensor(t * factors)
        return kernels.combine((1.0, base), (1.0, added)), kernels.measure(added, kernels.from_tensor(t))[1]

    def transform(self, v: Vector) -> Vector:
        """Tv."""
        if self.shortening is not None:
            v = self._add_tangential(v, v, self.shortening, measured=False)[0]
        return self.kernels.multiply(v, self.kernels.from_tensor(self.scale))

    def project(self, v: Vector) -> tuple[Vector, Numbers, Numbers]:
        """Πv, its squared norm, and the multiple of Ts that was removed."""
        along = self.kernels.measure(self.normal, v)[1]
        return *self.kernels.combine_measured((1.0, v), (-along, self.normal)), along * self.per_length

    def apply(self, v: Vector) -> tuple[Vector, Numbers, Numbers]:
        """Kv, ‖Kv‖² and ⟨v, Kv⟩, for v = Πv. As a sum of squares, the last stays accurate near the null space."""
        kernels = self.kernels
        image = self.products.forward(self.transform(v))
        Kv, energy = self.transform(self.products.adjoint(image)), kernels.measure(image, image)[0]
        if self.bending is not None:
            Kv, bent = self._add_tangential(Kv, v, self.bending, measured=True)
            energy = energy + bent
        return *self.project(Kv)[:2], energy


class Given(NamedTuple):
    """For each item, the problem, its solution and the gradients that arrived at it."""

    b: Tensor
    parameter: Tensor
    fitted: Tensor  # whether Ax = b
    r_bar: Tensor
    x: Tensor
    s: Tensor  # the signed weights
    x_bar: Tensor  # with the share of ‖x‖


class Posed(NamedTuple):
    """The backward system, with what any of its solvers needs."""

    system: Conditions
    products: Products  # those of the `system` may do without the rows that a mask zeroes
    given: Given
    g_bar: Tensor  # the right-hand side
    weights: Tensor
    columns: Tensor  # their norms
    free: Tensor
    lam: Tensor
    bound: Tensor


class Solved(NamedTuple):
    """The unknowns of the backward system, and what they were found for."""

    p: Tensor
    Ap: Tensor
    q: Tensor
    lam: Tensor
    bound: Tensor  # whether a constraint on ‖x‖ or ‖r‖ holds the solution in place


Exact = tuple[Solved, Tensor]  # a factor's solution, and for which items it holds
