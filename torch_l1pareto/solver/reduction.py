"""A problem under a tall dense matrix, solved in its `Compressed` form and proved under the matrix itself."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.linop.convert import real_dtype
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver import gram, refinement
from torch_l1pareto.solver.active_set_choice import SMALL, can_hold_any_support, can_start
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.forms import EXACT, Bpdn
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.record import CONVERGED, INFEASIBLE, MAX_ITER, NONFINITE, STALLED, Record
from torch_l1pareto.solver.rescaling import can_scale

_TALL = 2  # rows for each column
_HELD = 64  # bytes for each entry of the Gram matrix, at most
_CLOSE = 1e-4  # of ‖b‖: a closer fit may need the small singular values that squaring loses
_PASSES = 2  # products that lift and check a dual point, past the matrix's plan

# Costs, in about nanoseconds.
_STEP_CALLS, _REDUCTION_CALLS = 1e5, 1.5e6  # of Python
_STEP, _GRAM = 0.6, 0.012  # for each entry of the matrix, and for each of (m + n)n²
_PIVOTING, _SCANNING = 0.05, 1.0  # for each of an item's nk², with k nonzeros, and for each of its n²
_SHARING = 6  # items, beyond which a product is bound by arithmetic


def cost_in_steps(problem: Problem) -> float:
    """The iterations that cost as much as reducing the problem would. They are infinite if that cannot pay."""
    A, items = problem.products.A, len(problem.b)
    if not (type(A) is Matrix and A.matrix.layout == torch.strided and type(problem.b) is np.ndarray):
        return math.inf
    m, n = A.matrix.shape[-2:]
    suited = m >= _TALL * n and items * m * n > SMALL and _HELD * n * n <= problem.budget
    if not (suited and (problem.products.shared or items == 1) and can_scale(problem)):
        return math.inf
    if isinstance(form := problem.form, Bpdn) and problem.kernels.xp.maybe(form.parameter < _CLOSE * form.b_norm):
        return math.inf
    factoring = _GRAM * (m + n) * n * n * (4 if A.matrix.is_complex() else 1)
    return (factoring + _REDUCTION_CALLS) / _step(m, n, items)


def _step(m: int, n: int, items: int) -> float:
    return _STEP * m * n * max(items / _SHARING, 1) + _STEP_CALLS


class Impatient(Driver):
    """On a reduced problem, an item's iterations run out once they have cost as much as solving it exactly would."""

    def __init__(self, driver: Driver, reduced: Problem, record: Record) -> None:
        super().__init__(driver.max_iter, driver.monitor)
        items, n = reduced.b.shape
        self._start, self._per_step = record.iterations.max(), items * n / _step(n, n, items)
        self._by_support = can_start(reduced) and can_hold_any_support(reduced)  # or the method may not take over

    def interlude(self, problem: Problem, record: Record) -> None:
        n = record.x.shape[1]
        k = problem.kernels.xp.from_host(np.count_nonzero(record.x, 1)) if self._by_support else n
        patience = self._per_step * (_PIVOTING * k * k + _SCANNING * n)
        record.finish(problem, record.iterations - self._start >= patience, MAX_ITER)


def remembering(problem: Problem, g: Vector | None) -> Problem:
    """The problem with g = Aᴴb for a reduction to use, if that has all its parts and digits."""
    if g is None or g.dtype != problem.b.dtype or problem.eps > EXACT:
        return problem
    return problem.replace(adjoint_b=g.copy())


class Reduction:
    """The reduced `problem` of a `whole` one, in double precision."""

    def __init__(self, whole: Problem, M: Tensor, factor: gram.Factor) -> None:
        kernels = whole.kernels
        g = None if whole.adjoint_b is None else kernels.to_tensor(whole.adjoint_b)
        self.whole, self._M, self._compressed = whole, M, gram.Compressed(M, factor, kernels.to_tensor(whole.b), g)
        b = self._compressed.b
        products = Products(kernels, Matrix(self._compressed.matrix), (len(b),), True, b.dtype, b.device)
        products.x_dtype = torch.promote_types(cast(torch.dtype, whole.products.x_dtype), torch.float64)
        products.findings = {}
        products.once("squares", lambda: factor.norms[None] ** 2)  # exact, where `column_squares` would estimate
        gauge, eps = whole.gauge.converted(self._double), torch.finfo(torch.float64).eps
        self.problem = whole.replace(products=products, gauge=gauge, b=kernels.from_tensor(b), eps=eps)

    def _double(self, vector: Vector) -> Vector:
        return refinement.cast(self.whole.kernels, vector, torch.float64)

    def _rounded(self, vector: Vector) -> Vector:
        return refinement.cast(self.whole.kernels, vector, real_dtype(self.whole.products.y_dtype))

    def start(self, record: Record) -> Record:
        """The reduced problem's record, from where that of the whole has got to."""
        problem = self.problem
        reduced = Record.opened(problem, problem.products.adjoint(problem.b))
        reduced.offer_vector(problem, self._double(record.x))
        return reduced.replace(iterations=record.iterations, products=record.products + reduced.products)

    def _offer_dual(self, record: Record, y: Vector) -> Tensor:
        """Returns Aᴴy."""
        whole, kernels = self.whole, self.whole.kernels
        g = gram.adjoint(self._M, kernels.to_tensor(self._double(y)))
        rounded = self._rounded(kernels.from_tensor((g if np.iscomplexobj(record.x) else g.real).contiguous()))
        y_norm2, along_b = kernels.measure(y, whole.b)
        record.offer_dual(whole, y, along_b, y_norm2**0.5, whole.gauge.dual(rounded))
        return g

    def _corrected(self, reduced: Record, y: Vector, g: Tensor) -> Vector | None:
        """The lifted y less its round-off, if that would hide an exact answer's proof. It grows as ‖Aᴴb‖/λ does."""
        if self.whole.eps > EXACT:  # rounding y would undo it
            return None
        kernels, form = self.whole.kernels, self.problem.form
        wanted = kernels.to_tensor(reduced.y)[:, :-1] @ self._compressed.matrix[:-1].to(g.dtype).conj()
        error = kernels.xp.from_tensor((wanted - g).abs().amax(1) / wanted.abs().amax(1))
        hidden = (error > EXACT) & (error > 10 * abs(form.gap(reduced.objective, reduced.bound)))
        if not kernels.xp.maybe(hidden):
            return None
        return kernels.from_tensor(kernels.to_tensor(y) + self._compressed.with_adjoint(wanted - g))

    def conclude(self, record: Record, reduced: Record) -> Record:
        """The whole's record with the reduced answer. An item that this does not prove after all has stalled."""
        whole, kernels, xp = self.whole, self.whole.kernels, self.whole.kernels.xp
        record.iterations, record.products = reduced.iterations, reduced.products + self._compressed.products + _PASSES
        y = self._rounded(kernels.from_tensor(self._compressed.lift(kernels.to_tensor(reduced.y))))
        g = self._offer_dual(record, y)
        if (better := self._corrected(reduced, y, g)) is not None:
            record.products = record.products + 2
            self._offer_dual(record, better)
        record.offer_vector(whole, self._rounded(reduced.x))
        within_reach = xp.from_tensor(self._compressed.least_residual[:, 0]) <= whole.form.parameter + whole.form.slack
        status = reduced.status
        doubtful = (status == CONVERGED) | (status == NONFINITE) | ((status == INFEASIBLE) & within_reach)
        record.finish(whole, record.running, xp.where(doubtful, STALLED, status))
        return record


def reduce(problem: Problem) -> Reduction | None:
    """The reduction of a problem with a finite `cost_in_steps`, unless its matrix has no factor."""
    matrix = cast(Matrix, problem.products.A).matrix
    M = matrix.detach().resolve_neg().reshape(matrix.shape[-2:])
    factor = problem.products.once("factor", lambda: gram.factor_of(gram.upper_gram(M)))
    return factor and Reduction(problem, M, factor)
