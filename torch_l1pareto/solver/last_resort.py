"""The working-set finish for BPDN at its loose gap, on the items whose iterations have run out without a proof.

Earlier attempts have refused whatever may be a smooth shape, which the minimiser would turn into spikes. Now its dual
point is tried alone first. Its x is taken if no part of it looks like such a comb, or if the steps have gone adrift.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.solver import working_set
from torch_l1pareto.solver.polish import is_loose
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import CONVERGED, MAX_ITER, RUNNING, Record
from torch_l1pareto.solver.working_combs import LAST

_MANY = 10_000  # iterations, as by default; whoever allows fewer may want them to keep a shape smooth
_ADRIFT = 1.25  # times the minimiser's norm: such an x is too far from a solution to keep, even if it is smooth


def attempt(problem: Problem, record: Record) -> Record:
    """The finished record, with a proof for those items where one is now found."""
    xp = problem.kernels.xp
    if not (is_loose(problem) and working_set.suits(problem, record.x) and xp.maybe(record.status == MAX_ITER)):
        return record
    due = (record.status == MAX_ITER) & (record.iterations >= _MANY) & ~record.verdict(problem).proved
    record.status, record.running = xp.where(due, RUNNING, record.status), due
    items, norms = np.flatnonzero(xp.read(due)).tolist(), xp.read(record.norm)
    if found := working_set.optima(problem, record, record.point, items, LAST):
        for item, one in found.items():
            if one.has_comb and norms[item] <= _ADRIFT * one.norm:
                found[item] = one._replace(x=record.x[item])
        point = working_set.certified(problem, record, record.point, found)
        record.charge(problem)
        record.finish(problem, record.verdict(problem).proved, CONVERGED)
        record.offer(problem, point)
    record.finish(problem, due, MAX_ITER)
    return record
