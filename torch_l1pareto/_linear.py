"""Which method solves the backward system for which item: iterations, or a factor where one is quicker or needed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._conjugate import Outcome
from torch_l1pareto._doubt import HIGH_GAIN, Checks, assess
from torch_l1pareto._factored import can_factor, has_columns, solve_factored
from torch_l1pareto._local import patience, solve_local
from torch_l1pareto._narrowing import solve_on_support
from torch_l1pareto._orthogonal import solve_orthogonal
from torch_l1pareto._support import Conditions, Exact, Posed, Solved, length, unit_of
from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.forms import Penalized, exact_gap
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import Request

_TOLERANCE = 20  # the backward solve's relative residual, in units of `tol`: about the accuracy of x itself
_CLOSE = 5e-5  # a gap at which x may well have the minimiser's support


class Trust(NamedTuple):
    """How well each item's support is known, as columns."""

    converged: Tensor
    exact: Tensor  # whether only round-off is left of the gap
    gap: Tensor
    limit: Tensor  # the most steps that the support justifies

    @property
    def settled(self) -> Tensor:
        return (self.converged & self.limit.isinf()).flatten()


def _tolerance(options: Options, dtype: torch.dtype) -> float:
    return max(min(_TOLERANCE * options.tol, 0.01), 10 * torch.finfo(dtype).eps)


def _least_squares(
    system: Conditions, rhs: Vector, tol: float, max_iter: int, limit: Numbers, flat: float
) -> tuple[Outcome, Tensor | bool]:
    """By a factor for the items that have one, and by iterating for the rest. Also which a factor found dependent."""
    if not can_factor(system):
        return solve_on_support(system, rhs, tol, flat, max_iter, limit), False
    kernels = system.kernels
    known, regular, dependent = solve_factored(system, kernels.to_tensor(rhs), flat)
    remaining = kernels.combine((kernels.xp.from_tensor((~regular).double()), rhs))
    outcome = solve_on_support(system, remaining, tol, flat, max_iter, limit)
    return outcome.replace(z=kernels.combine((1.0, outcome.z), (1.0, kernels.from_tensor(known)))), dependent


class _Found(NamedTuple):
    p: Tensor
    Ap: Tensor
    q: Tensor
    z: Tensor  # the scaled system's own solution, for a right-hand side of length one
    size: Tensor  # the length of its true one
    failure: np.ndarray  # the relative residual, where the iterations ran out
    rough: Tensor  # on the CPU: whether a residual is left, or a Cholesky factor shows nearly dependent columns


def _iterate(posed: Posed, options: Options, limit: Tensor, exact: Tensor) -> _Found:
    system, products, kernels, xp = posed.system, posed.products, posed.system.kernels, posed.system.kernels.xp
    rhs = kernels.to_tensor(system.transform(kernels.from_tensor(posed.g_bar)))
    unit = unit_of(rhs)
    rhs = rhs * (1 / unit)
    size = length(kernels, rhs).clamp(min=torch.finfo(unit.dtype).tiny)
    rhs, size, eps = kernels.from_tensor(rhs * (1 / size)), size * unit, torch.finfo(unit.dtype).eps

    tol = _tolerance(options, unit.dtype)
    flat = max(min(options.tol, 1e-3), 1000 * eps)  # the solve did not determine x along flatter directions either
    projected, limits = system.project(rhs)[0], (tol, options.max_iter, xp.from_tensor(limit))
    outcome, dependent = _least_squares(system, projected, *limits, flat)
    z = outcome.z
    if xp.on_host and flat > (finest := exact_gap(eps)):
        # An exact x is determined along those too. The finer solve counts only if it ends with no residual.
        again = xp.from_tensor(exact.double()) * (outcome.residual2 > tol**2) * outcome.solved
        if xp.maybe(again > 0):
            finer = _least_squares(system, kernels.combine((again, projected)), *limits, finest)[0]
            z = kernels.select((again > 0) & (finer.residual2 <= tol**2), finer.z, z)
    p = system.transform(system.project(z)[0])
    Ap = products.forward(p)
    left = kernels.combine((1.0, rhs), (-1.0, system.transform(products.adjoint(Ap))))
    q = xp.to_tensor(system.project(left)[2]).to(unit.dtype).unsqueeze(1)
    failure = xp.read(xp.where(outcome.solved > 0, 0.0, outcome.residual2**0.5))
    unscaled = kernels.to_tensor(p) * size, kernels.to_tensor(Ap) * size, q * size
    rough = torch.from_numpy(xp.read(outcome.residual2 > tol**2) if xp.on_host else failure > 0) | dependent
    return _Found(*unscaled, kernels.to_tensor(z), size, failure, rough)


def _iterate_or_probe(request: Request, options: Options, posed: Posed, trust: Trust) -> tuple[_Found, Exact | None]:
    """Under a local operator, the items that a few steps do not solve are tried by a factor before they take more."""
    limit, exact = trust.limit.flatten(), trust.exact.flatten()
    among = trust.settled & ((posed.lam > 0) & (trust.gap < _CLOSE)).flatten()
    if has_columns(posed.system) or (steps := patience(posed, among)) is None:
        return _iterate(posed, options, limit, exact), None
    found = _iterate(posed, options, limit.clamp(max=steps), torch.zeros_like(exact))
    slow, tol = among & found.rough, _tolerance(options, limit.dtype)
    solved, holds = solve_local(request, posed, slow, tol, options.max_memory)
    if (found.rough & ~holds).any():
        found = _iterate(posed, options, limit.masked_fill(holds, 0), exact & ~holds)
    return found, (solved, holds)


def solve_linear(request: Request, options: Options, posed: Posed, trust: Trust) -> tuple[Solved, Checks]:
    """The solution, and how far to trust it."""
    system, (found, better) = posed.system, _iterate_or_probe(request, options, posed, trust)
    solved = Solved(*found[:3], posed.lam, posed.bound)
    movable = trust.converged & ~trust.exact & (posed.bound | (request.form is Penalized))
    checks = Checks(found.failure, *assess(system.terms, found.z, posed.free, trust.gap, movable))
    rough = found.rough | torch.from_numpy(checks.gain > HIGH_GAIN)
    if has_columns(system) and (among := trust.settled & rough).any():
        better = solve_orthogonal(request, system, posed.given, posed.weights, posed.columns, among, options.max_memory)
    if better is None or not (holds := better[1]).any():
        return solved, checks
    gain = (better[0].p / found.size / system.scale).where(posed.free, 0).norm(dim=1)
    solved = Solved(*(new.where(holds.unsqueeze(1), old) for new, old in zip(better[0], solved, strict=True)))
    return solved, checks.cleared(holds.numpy(), gain.numpy())
