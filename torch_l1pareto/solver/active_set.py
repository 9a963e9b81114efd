"""An exact method for explicit matrices: for as long as the support is cheap to factor.

It is a primal active-set method. x is kept optimal over its support; a step lets in the columns that are most
correlated with the residual, and lets out any entry that reaches zero on the way to the new optimum.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.driver import Driver, Method
from torch_l1pareto.solver.forms import Bpdn, Lasso
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import STALLED, Point, Record

_SMALL = 2**17  # entries; such a matrix stays in a core's cache, and each step reads all of it
_LARGE = 2**24  # entries of all the items' matrices, of which the method may need a copy
_FEW_ROWS, _FEW_ITEMS = 128, 8  # beyond both, gradient steps win, as their items share each read of the matrix
_READS = 8  # of a larger matrix: about what factoring a support may cost, before gradient steps take over
_HELD = 16  # bytes for each entry of a support's columns, at most
_FINISHING_STEPS = 24  # more would mean that the support was not found after all


def is_explicit(A: LinearOp, b: Vector) -> bool:
    """Whether A is a dense matrix, and the problem is real and on the Numba kernels."""
    return type(A) is Matrix and A.matrix.layout == torch.strided and type(b) is np.ndarray and b.dtype.kind == "f"


def _entries(problem: Problem) -> float:
    """The size of the matrix, if the method can take the problem at all."""
    A, known = problem.products.A, type(problem.gauge) in (Gauge, NonNegativeGauge)
    return A.in_shape[0] * A.out_shape[0] if known and is_explicit(A, problem.b) else math.inf


def _fits(problem: Problem) -> bool:
    return _entries(problem) * math.prod(problem.products.A.batch_shape) <= _LARGE


def _largest_support(problem: Problem) -> float:
    """What is worth factoring, at k²m for k entries. That is any support of a small matrix."""
    m = problem.b.shape[1]
    affordable = min(math.sqrt(_READS * _entries(problem) / m), problem.budget / (_HELD * m))
    return max(math.sqrt(_SMALL**1.5 / m), affordable)


def can_start(problem: Problem) -> bool:
    """Whether the method goes first. Under a larger matrix, it leaves a support that grows large to gradient steps."""
    if not _SMALL < (entries := _entries(problem)) < math.inf:
        return entries <= _SMALL
    (items, m), matrix = problem.b.shape, cast(Matrix, problem.products.A).matrix
    few = m <= _FEW_ROWS or items <= _FEW_ITEMS * math.prod(matrix.shape[:-2])
    strict = not isinstance(problem.form, Bpdn)  # such gaps take many gradient steps
    wide = m <= _largest_support(problem) and (_fits(problem) or _is_in_place(matrix))  # no support can outgrow it
    return (few and _fits(problem)) or ((few or strict) and wide)


def can_finish(problem: Problem) -> bool:
    """Whether the method could take over from gradient steps."""
    return isinstance(problem.form, Bpdn) and _fits(problem)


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


def certify(problem: Problem, record: Record, x: np.ndarray, y: np.ndarray) -> Point:
    """Offer the record the dual point y, and return x as a point, both by fresh products."""
    kernels, products = problem.kernels, problem.products
    y_norm2, along_b = kernels.measure(y, problem.b)
    record.offer_dual(problem, y, along_b, y_norm2**0.5, problem.gauge.dual(products.adjoint(y)))
    r, r_norm2 = kernels.combine_measured((1.0, problem.b), (-1.0, products.forward(x)))
    return Point(x, r, problem.gauge.value(x), r_norm2**0.5)


def _oriented(matrix: torch.Tensor) -> torch.Tensor:
    """The matrices, transposed if that makes them contiguous and their shape tells."""
    return matrix.mT if matrix.mT.is_contiguous() and matrix.shape[-2] != matrix.shape[-1] else matrix


def _is_in_place(matrix: torch.Tensor) -> bool:
    """Whether `_stored` makes no copy."""
    return matrix.dtype in (torch.float32, torch.float64) and _oriented(matrix).is_contiguous()


def _stored(matrix: torch.Tensor) -> np.ndarray:
    """The `_oriented` matrices as one contiguous array."""
    matrix = _oriented(matrix).to(torch.promote_types(matrix.dtype, torch.float32)).contiguous()
    return matrix.numpy(force=True).reshape(-1, *matrix.shape[-2:])


class ActiveSet(Method):
    """Runs to the end in one compiled call, unless somebody watches each step. The record checks it like any other."""

    def __init__(self, problem: Problem, record: Record, driver: Driver) -> None:
        self.problem, self.x = problem, record.x.astype(np.float64)
        self.floor = np.where(self.x.any(1, keepdims=True), 0.0, math.inf)  # under λ; a warm start needs none
        # Round-off can make the method cycle, so past this many steps another takes over.
        steps = 50 + 10 * min(problem.b.shape[1], self.x.shape[1]) if can_start(problem) else _FINISHING_STEPS
        self.limit = problem.kernels.xp.minimum(record.iterations + steps, driver.max_iter)
        self.watched = bool(driver.monitor and driver.monitor.follows_steps)

    def step(self, record: Record) -> tuple[Point, Mask]:
        problem, xp = self.problem, self.problem.kernels.xp
        stride = 1 if self.watched else self.limit + 1 - record.iterations
        precise_r, steps = self._pivot(np.where(record.running, stride, 0))
        record.iterations = record.iterations + record.running * xp.maximum(steps - 1, 0.0)
        record.products = record.products + record.running * 2 * steps
        y = precise_r.astype(problem.b.dtype)
        point = certify(problem, record, self.x.astype(y.dtype), y)
        record.offer(problem, point)
        ended = (steps < stride) | (record.iterations >= self.limit)
        if y.dtype == np.float32 and isinstance(problem.form, Lasso) and xp.maybe(ended & record.running):
            self._offer_precisely(record, y)
            record.offer(problem, point)
        record.finish(problem, ended, STALLED)
        return point, ended

    def _matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """The `_stored` matrices, and which of them each item has."""
        matrix = cast(Matrix, self.problem.products.A).matrix.detach()
        return _stored(matrix), owners(matrix.shape[:-2], self.problem.products.batch)

    def _offer_precisely(self, record: Record, y: np.ndarray) -> None:
        """Offer y with Aᴴy summed in double precision. At a faint residual, the sums in single hide a Lasso's proof."""
        from torch_l1pareto.kernels.numba_factor import adjoints
        from torch_l1pareto.kernels.threads import threads_for

        problem, g = self.problem, np.empty_like(self.x)
        adjoints(threads_for(y.shape[1] * g.size), *self._matrices(), y.astype(np.float64), g)
        record.products = record.products + record.running * 1.0
        y_norm2, along_b = problem.kernels.measure(y, problem.b)
        record.offer_dual(problem, y, along_b, y_norm2**0.5, problem.gauge.dual(g.astype(y.dtype)))

    def _pivot(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Advance x. Returns its residual in double precision, and the steps taken."""
        from torch_l1pareto.kernels import numba_pivots as loops
        from torch_l1pareto.kernels.threads import threads_for

        form, weights, b = self.problem.form, self.problem.gauge.weights, self.problem.b.astype(np.float64)
        M, which = self._matrices()
        w = np.ones((1, self.x.shape[1])) if weights is None else weights.astype(np.float64)
        kind = loops.BPDN if isinstance(form, Bpdn) else loops.LASSO if isinstance(form, Lasso) else loops.PENALIZED
        numbers, r = self.floor.repeat(4, 1), b.copy()
        numbers[:, 0], numbers[:, 1] = form.aim if isinstance(form, Bpdn) else form.parameter, limits
        numbers[:, 3] = _largest_support(self.problem)
        threads = threads_for(len(b) * M[0].size) if len(b) > 1 or M[0].size > _SMALL else 1
        loops.pivot(
            threads, threads, kind, type(self.problem.gauge) is NonNegativeGauge, numbers, M, which, w, b, self.x, r
        )
        self.floor = numbers[:, 2:3]
        return r, self.problem.kernels.xp.from_host(numbers[:, 1])
