"""What an attempt on a working set may spend. Costs come from a model, so that no answer depends on a clock."""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.solver.active_set_choice import SMALL
from torch_l1pareto.solver.explicit import innermost, is_explicit
from torch_l1pareto.solver.problem import Problem

_TALL = 3  # rows for each column
_MOST, _HELD = 2**28, 24  # bytes: the most to hold, and what each entry of the columns can take

# Costs, in about nanoseconds.
_STEP_CALLS, _COLUMN_CALLS, _ROUND_CALLS, _GRAM_CALLS = 1e5, 2e4, 2e5, 5e5  # of Python
_COPY, _GRAM = 4.0, 0.04  # of a round for each entry of the columns, and of a product and a sum in BLAS
_PASS = 1.0  # a product, for each entry of x and b
_READ, _FACTOR = 0.6, 0.2  # an active-set step for each entry of the columns, and a factor for each of mk²
_SHARING = 6  # items, beyond which a dense product is bound by arithmetic


class Budget:
    """What an attempt on one item has left to spend, of what that item's share of the iterations has cost."""

    def __init__(self, problem: Problem, iterations: float) -> None:
        products, items = innermost(problem.products), len(problem.b)
        self.m, n = problem.b.shape[1] * (2 if np.iscomplexobj(problem.b) else 1), math.prod(products.A.in_shape)
        self.product = shared = _PASS * (self.m + n)
        self.column = _COLUMN_CALLS + self.product
        self.widest = min(_MOST, problem.budget) / (_HELD * self.m)
        if is_explicit(products.A, problem.b):
            self.product, self.column = self.m * n / 3, 4.0 * self.m
            shared = self.product / min(items if products.shared else 1, _SHARING) / 2
        else:  # whose products may cost far more than is thought
            self.widest = min(self.widest, 2 * iterations)
        self.left = iterations * (_STEP_CALLS / items + 3 * shared)

    def compresses(self, size: int) -> bool:
        """Whether a working set is tall and large enough to gain from its Gram matrix."""
        return self.m > _TALL * size and self.m * size > SMALL

    def _step(self, size: int) -> float:
        return _READ * size * (size if self.compresses(size) else self.m)

    def _round(self, size: int, added: int, support: int) -> float:
        cost = added * self.column + _ROUND_CALLS + self.product + _COPY * self.m * size
        if not self.compresses(size):
            return cost + _FACTOR * self.m * support**2
        return cost + _GRAM_CALLS + _GRAM * size * (self.m * added + size**2) + _FACTOR * size * support**2

    def affords(self, size: int, added: int, support: int) -> bool:
        """Whether to begin a round. One that adds many columns is seldom the last."""
        later = 2 * self._round(size + added // 2, added // 4, support) if 4 * added > size else 0
        cost = self._round(size, added, support) + (8 + added / 4) * self._step(size)
        return 0 < size <= self.widest and cost + later < self.left

    def pay_round(self, size: int, added: int, support: int) -> int:
        """Returns the most active-set steps that the round may take."""
        self.left -= self._round(size, added, support)
        return int(self.left / self._step(size))

    def pay_steps(self, size: int, steps: float) -> None:
        self.left -= steps * self._step(size)
