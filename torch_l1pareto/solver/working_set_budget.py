"""What an attempt on a working set may spend. Costs come from a model, so that no answer depends on a clock."""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.solver.active_set_choice import SMALL
from torch_l1pareto.solver.explicit import innermost, is_explicit
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_terms import Layout

_TALL = 3  # rows for each column
_LONG = 2048  # rows, from which columns are worth holding sparse
_MOST = 2**28  # bytes to hold
_HELD, _HELD_SPARSE, _HELD_GRAM = 24, 48, 64  # bytes for each entry of the columns, and of their Gram matrix
_FULLER = 3  # times what was expected: sparse columns beyond that end an attempt
_BOLD, _RESERVE = 2.0, 0.5  # times the iterations' cost: all that Newton's method gets, and what it keeps for its end

# Under a local operator.
_CREDIT, _DEBIT = 300, 100  # iterations that an attempt gets more if the steps are far from their end, or else fewer
_FIRST_SHARE = 1 / 3  # of that allowance: the most for the products of the first set
_HELD_LOCAL, _HELD_COLUMN = 32, 48  # bytes for each entry of the Gram matrix as it grows, and for each column
_HELD_CROWDING = 128  # bytes for each such entry, if the test for crowding is to copy it
_FULLEST = 0.4  # of the entries of x: a larger set is no longer sparse, and its blocks all interact
_ROUNDS = 8  # that are usual
_PROMISING, _RESTORED = 0.3, 0.7  # the error from which digits count, and the share of the allowance that each restores

# Costs, in about nanoseconds.
_STEP_CALLS, _COLUMN_CALLS, _ROUND_CALLS, _GRAM_CALLS = 1e5, 2e4, 2e5, 5e5  # of Python
_COPY, _GRAM = 4.0, 0.04  # of a round for each entry of the columns, and of a product and a sum in BLAS
_SPARSE, _OVERLAP = 2.0, 24  # a sparse product and sum, and the columns that share a row because they are neighbours
_PASS = 1.0  # a product, for each entry of x and b
_READ, _FACTOR = 0.6, 0.2  # an active-set step for each entry of the columns, and a factor for each of mk²
_NEWTON_CALLS, _NEWTON_PASSES = 1.7e6, 10.0  # a step of Newton's method: its Python, and for each entry of a matrix
_LOCAL_CALLS, _LOCAL_PASSES = 1e6, 6  # a round under a local operator: its Python, and its products or the like
_SHARING = 6  # items, beyond which a dense product is bound by arithmetic


class Budget:
    """What an attempt on one item has left to spend, of what that item's share of the iterations has cost.

    Working sets, their additions and their supports are counted in real columns.
    """

    def __init__(self, problem: Problem, layout: Layout, iterations: float) -> None:
        products, items = innermost(problem.products), len(problem.b)
        self.m, n = problem.b.shape[1] * (2 if np.iscomplexobj(problem.b) else 1), layout.size
        self.product = shared = _PASS * (self.m + n)
        self.column = _COLUMN_CALLS + self.product
        self.memory, self.columns_left = min(_MOST, problem.budget), math.inf
        self._squares = False  # whether even short, dense columns need their Gram matrix
        self.fill: float | None = None  # the entries of a column, if they are held sparse
        if is_explicit(products.A, problem.b):
            self.product, self.column = self.m * n / 3, 4.0 * self.m
            shared = self.product / min(items if products.shared else 1, _SHARING) / 2
        else:  # whose products may cost far more than is thought
            self.columns_left = 2 * iterations
            self.fill = 1 if self.m >= _LONG else None  # at best
        self.left = iterations * (_STEP_CALLS / items + 3 * shared)

    def compresses(self, size: int) -> bool:
        """Whether a working set is tall and large enough to gain from its Gram matrix."""
        return self.fill is not None or (self.m > _TALL * size and self.m * size > SMALL)

    def _held(self, size: int) -> float:
        if self.fill is None:
            return size * (_HELD * self.m + self._squares * _HELD_GRAM * size)
        return size * (_HELD_SPARSE * self.fill + _HELD_GRAM * size)

    def room(self, size: int) -> float:
        """The entries that so many sparse columns may have."""
        return min(_FULLER * size * (self.fill or 0), (self.memory - _HELD_GRAM * size**2) / _HELD_SPARSE)

    def _step(self, size: int) -> float:
        return _READ * size * (size if self.compresses(size) else self.m)

    def _overlaps(self, size: int, added: int) -> float:
        if self.fill is None:
            return _GRAM * size * self.m * added
        return _SPARSE * added * self.fill * (_OVERLAP + size * self.fill / self.m)

    def _round(self, size: int, added: int, support: int) -> float:
        cost = added * self.column + _ROUND_CALLS + self.product + _COPY * (self.fill or self.m) * size
        if not self.compresses(size):
            return cost + _FACTOR * self.m * support**2
        return cost + self._overlaps(size, added) + _GRAM_CALLS + _GRAM * size**3 + _FACTOR * size * support**2

    def _needed(self, size: int, added: int, support: int) -> float:
        """For a round and what must follow it. One that adds many columns is seldom the last."""
        later = 2 * self._round(size + added // 2, added // 4, support) if 4 * added > size else 0
        return self._round(size, added, support) + (8 + added / 4) * self._step(size) + later

    def affords(self, size: int, added: int, support: int) -> bool:
        """Whether to begin a round."""
        fits = size > 0 and added <= self.columns_left and self._held(size) <= self.memory
        return fits and self._needed(size, added, support) < self.left

    def measure_crowding(self) -> None:
        """Leave room for the cosines between all the columns."""
        self._squares = True

    def pair_columns(self) -> None:
        """From now on a product gives two columns."""
        self.column, self.columns_left = self.column / 2, 2 * self.columns_left

    def pay_round(self, size: int, added: int, support: int) -> None:
        self.left -= self._round(size, added, support)
        self.columns_left -= added

    def steps_left(self, size: int) -> int:
        """How many active-set steps a round may take."""
        return int(self.left / self._step(size))

    def pay_steps(self, size: int, steps: float) -> None:
        self.left -= steps * self._step(size)


class NewtonBudget(Budget):
    """For rounds that each take one step of Newton's method. A part is kept for those that end it."""

    def __init__(self, problem: Problem, layout: Layout, iterations: float) -> None:
        super().__init__(problem, layout, iterations)
        self.left, self._reserve = _BOLD * self.left, _RESERVE * self.left
        self._width, self._squares = layout.width, True

    def _step(self, size: int) -> float:
        return _READ * size**2

    def _round(self, size: int, added: int, support: int) -> float:
        cost = added * self.column + _NEWTON_CALLS + self.product + self._overlaps(size, added)
        cost += (_COPY if added else _PASS) * (self.fill or self.m) * size
        return cost + _NEWTON_PASSES * (size**2 + support**2) + _GRAM / 2 * (support + size / self._width) ** 3

    def _needed(self, size: int, added: int, support: int) -> float:
        later = self._reserve + 3 * self._round(size, added // 8, support // 4) if 8 * added > size else 0
        return self._round(size, added, support) + later


class LocalBudget(Budget):
    """For columns that share their products, or probes, and of which only a sparse Gram matrix is held."""

    def __init__(self, problem: Problem, layout: Layout, iterations: float, far: bool) -> None:
        super().__init__(problem, layout, iterations + (_CREDIT if far else -_DEBIT))
        self.columns_left, self._allowance, self._milestone = _FULLEST * layout.size, self.left, _PROMISING

    def _held(self, size: int) -> float:
        return _HELD_COLUMN * size

    def room(self, size: int) -> float:
        """The entries that the Gram matrix may have."""
        return (self.memory - self._held(size)) / (_HELD_CROWDING if self._squares else _HELD_LOCAL)

    def _round(self, size: int, added: int, support: int) -> float:
        return _LOCAL_CALLS + _LOCAL_PASSES * self.product

    def _needed(self, size: int, added: int, support: int) -> float:
        return self._round(size, added, support) * (_ROUNDS if added == size else 1)

    def affords_probes(self, count: float, first: bool) -> bool:
        return 2 * self.column * count < (_FIRST_SHARE if first else 1) * self.left

    def pay(self, cost: float) -> None:
        self.left -= cost

    def pay_growth(self, searched: float, entries: float, probes: int) -> None:
        """For new rows, which took a search of so many places, in a matrix that now has so many entries."""
        self.pay(2 * _PASS * searched + _COPY * entries + 2 * self.column * probes)

    def reward(self, error: float) -> None:
        """An attempt that gains digits seldom fails, so each digit restores a part of the allowance."""
        if error < self._milestone:
            self.left, self._milestone = max(self.left, _RESTORED * self._allowance), error / 10
