"""Finding one singular value far above the rest, as any matrix has whose entries share a mean."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Term, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.columns import odd_bytes
from torch_l1pareto.solver.deflated import Deflated
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

_OUTSIZED = 32  # the largest eigenvalue of AᴴA over the next; below this, `Deflated` costs more than it saves
# Suspect is a value of this many times the mean eigenvalue, and this share of the trace, which a large blur lacks.
_LEAST_EXCESS, _LEAST_SHARE = 16, 0.003


def least_suspect(trace: Numbers, rows: int) -> Numbers:
    """The eigenvalue of AᴴA from which it is worth looking for the next."""
    return trace * max(_LEAST_EXCESS / rows, _LEAST_SHARE)


def is_suspect(problem: Problem, trace: Tensor) -> Mask:
    """Whether b points to such a value, given an estimate of the trace of AᴴA. This takes no product."""
    traces = problem.kernels.xp.from_tensor(trace.expand(len(problem.b)))
    return problem.rayleigh > least_suspect(traces, problem.b.shape[1])


def _lanczos(problem: Problem) -> tuple[Vector, Numbers]:
    """The first singular vector, as a unit gradient, and about the ratio of the first two eigenvalues."""
    kernels, products, gauge = problem.kernels, problem.products, problem.gauge

    def unit(y: Vector) -> Term:
        return kernels.norm2((1.0, y)) ** -0.5, y

    def gradient(*terms: Term) -> tuple[Vector, Vector, Vector]:
        """Aᴴ of their sum at unit length, its direction, and A of that."""
        g = products.adjoint(kernels.combine(*terms))
        g = kernels.combine((gauge.norm2((1.0, gauge.direction(g))) ** -0.5, g))
        return g, (d := gauge.direction(g)), products.forward(d)

    b = kernels.to_tensor(problem.b)
    noise = kernels.from_tensor(torch.from_numpy(odd_bytes(b.shape[1], 0)).to(b).expand_as(b).contiguous())
    g, first, A_first = gradient(unit(problem.b), unit(noise))
    a, second, A_second = gradient(unit(A_first))
    overlap = kernels.measure(second, g)[1]
    rest = kernels.norm2((1.0, A_first), (-overlap, A_second)) / gauge.norm2((1.0, first), (-overlap, second))
    return a, kernels.norm2((1.0, A_second)) / rest


def deflate(problem: Problem, record: Record, among: Mask) -> tuple[Problem, Mask]:
    """The problem under a `Deflated` gauge, for those items `among` some that need it, and which those are.

    A complex x would need a search in two variables, and on a device the search could not end early.
    """
    kernels, xp, among = problem.kernels, problem.kernels.xp, among & record.running
    if not xp.on_host or kernels.to_tensor(record.x).is_complex() or not xp.maybe(among):
        return problem, among & False
    a, ratio = _lanczos(problem)
    record.charge(problem)
    if not xp.maybe(wanted := among & (ratio > _OUTSIZED) & (ratio < 1 / problem.eps)):
        return problem, wanted
    a = kernels.select(wanted, a, kernels.from_tensor(torch.zeros_like(kernels.to_tensor(a))))
    return problem.replace(gauge=Deflated(problem.gauge, a, xp.where(wanted, ratio, 0.0))), wanted
