"""When the active-set method is faster than gradient steps, and for how long."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.explicit import is_explicit, is_in_place
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

SMALL = 2**17  # entries; such a matrix stays in a core's cache, and each step reads all of it
_LARGE = 2**24  # entries of all the items' matrices, of which the method may need a copy
_FEW_ROWS, _FEW_ITEMS = 128, 8  # beyond both, gradient steps win, as their items share each read of the matrix
_READS = 8  # of a larger matrix: about what factoring a support may cost, before gradient steps take over
_HELD = 16  # bytes for each entry of a support's columns, at most


def _entries(problem: Problem) -> float:
    """The size of the matrix, if the method can take the problem at all."""
    A, known = problem.products.A, type(problem.gauge) in (Gauge, NonNegativeGauge)
    return A.in_shape[0] * A.out_shape[0] if known and is_explicit(A, problem.b) else math.inf


def _fits(problem: Problem) -> bool:
    return _entries(problem) * math.prod(problem.products.A.batch_shape) <= _LARGE


def largest_support(problem: Problem) -> float:
    """What is worth factoring, at k²m for k entries. That is any support of a small matrix."""
    m = problem.b.shape[1]
    affordable = min(math.sqrt(_READS * _entries(problem) / m), problem.budget / (_HELD * m))
    return max(math.sqrt(SMALL**1.5 / m), affordable)


def can_start(problem: Problem) -> bool:
    """Whether the method goes first. Under a larger matrix, it leaves a support that grows large to gradient steps."""
    if not SMALL < (entries := _entries(problem)) < math.inf:
        return entries <= SMALL
    (items, m), matrix = problem.b.shape, cast(Matrix, problem.products.A).matrix
    few = m <= _FEW_ROWS or items <= _FEW_ITEMS * math.prod(matrix.shape[:-2])
    strict = not isinstance(problem.form, Bpdn)  # such gaps take many gradient steps
    wide = m <= largest_support(problem) and (_fits(problem) or is_in_place(matrix))  # no support can outgrow it
    return (few and _fits(problem)) or ((few or strict) and wide)


def can_finish(problem: Problem) -> bool:
    """Whether the method could take over from gradient steps."""
    return isinstance(problem.form, Bpdn) and _fits(problem)


def can_hold_any_support(problem: Problem) -> bool:
    """Whether no support can outgrow the method."""
    return min(problem.b.shape[1], problem.products.A.in_shape[0]) <= largest_support(problem)


def can_rescue(problem: Problem) -> bool:
    """Whether the method could solve from zero what gradient steps leave unproved in a batch."""
    return len(problem.b) > 1 and can_finish(problem) and can_hold_any_support(problem)


def can_repair(problem: Problem) -> bool:
    """Whether the method could restore, in a batch of any size, the digits that a reduced answer lacks.

    Single precision lacks none, and BPDN at its loose gap seldom needs them.
    """
    return not isinstance(problem.form, Bpdn) and problem.b.dtype == np.float64 and _fits(problem)


def is_ripe(record: Record, problem: Problem) -> Mask:
    """Whether basis pursuit has about found its support, and one so small that factoring it costs a few products.

    Noise would add many small entries to the support, each at the price of a step.
    """
    xp, form = problem.kernels.xp, problem.form
    near = (form.parameter < form.slack) & (record.iterations >= 8) & (record.rnorm < 0.03 * form.b_norm)
    near = near & (record.excess > 30 * form.slack)
    if not xp.maybe(near):
        return near
    return near & (xp.from_host(np.count_nonzero(record.x, 1)) ** 2 <= 6 * record.x.shape[1])
