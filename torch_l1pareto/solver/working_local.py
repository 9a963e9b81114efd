"""Rounds on a working set of real entries under a local operator, whose cost is in proportion to the set's size.

An entry that is not optimal moves together with its neighbours in the support, to their joint optimum for a given λ.
Entries that are far apart hardly interact, so a few such visits solve the whole set. The secant method finds λ. Each
round ends with fresh products, so that errors in the Gram matrix can slow it, but not change its answer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_l1pareto.solver.forms import EXACT, Bpdn, Lasso, Penalized
from torch_l1pareto.solver.norm_gauges import NonNegativeGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import as_real
from torch_l1pareto.solver.working_local_gram import LocalGram
from torch_l1pareto.solver.working_set_budget import LocalBudget

Array = np.ndarray

_FALL = 0.3  # the least share of λ that a round keeps
_LEFT = 0.003  # of the error that a descent starts with: what it leaves
_ROUGH = 1e-3  # an error at which x is still far better than that of the gradient steps
_PATIENCE = 5  # rounds on the same columns, in which the error must halve once λ is near
_FINEST = 1e-14  # an error that round-off leaves even in double precision
_VANISHED = 1e-12  # of the first λ: σ is out of reach


class _State(NamedTuple):
    """On the working set: x, how far it has moved in this round, and Aᴴr."""

    x: Array
    moves: Array
    g: Array


class LocalSteps:
    """Each round makes one step in λ, from the x of the gradient steps on. The residual follows the moves of x.

    An error is the most by which a correlation or λ misses its optimum, as a share of λ.
    """

    starts_warm, finished = True, False

    def __init__(self, problem: Problem, columns: LocalGram, budget: LocalBudget) -> None:
        form, xp = problem.form, problem.kernels.xp
        self._problem, self._form, self._columns, self._budget = problem, form, columns, budget
        self._target = xp.read(form.aim if isinstance(form, Bpdn) else form.parameter).item()
        self._positive = type(problem.gauge.plain) is NonNegativeGauge
        self._r = as_real(problem.b)[0].astype(float)
        self._lam, self._error, self._best, self._idle, self._size = math.inf, 1.0, math.inf, 0, 0

    def advance(self, x: Array, weights: Array) -> Array | None:
        """Improve x in place. Returns its residual, or None on failure."""
        w = weights.astype(float)
        if self._lam == math.inf:
            self._start(x, w)
        if not self._least < self._lam < math.inf:
            return None
        state = _State(x, np.zeros_like(x), self._g[self._columns.index].astype(float))
        if isinstance(self._form, Penalized):
            self._descend(state, w, max(self._target, _FALL * self._lam), self._error)
            miss = self._lam / self._target - 1
        else:
            miss = self._search(state, w)
        self._follow(state.moves)
        self._judge(x, w, miss)
        return self._r if self.finished or self._idle < _PATIENCE else None

    def _start(self, x: Array, w: Array) -> None:
        self._follow(x)
        g = self._g[self._columns.index]
        self._lam = float(max((g * x).sum() / (abs(x) * w).sum(), _FALL * (abs(g) / w).max()))
        self._least = _VANISHED * self._lam
        self._slope = self._phi2 / self._lam**2 / 10  # a tenth of the most that it can be

    def _follow(self, moves: Array) -> None:
        self._r = self._r - self._columns.combination(moves)
        y = self._r.astype(as_real(self._problem.b).dtype).view(self._problem.b.dtype)
        self._g, self._phi2 = self._problem.products.adjoint(y[None])[0], np.square(self._r).sum()

    @property
    def _enough(self) -> float:
        """The error that the gap allows. A Lasso's is relative to ‖r‖, and magnifies it."""
        gain = self._target * self._lam / self._phi2 if isinstance(self._form, Lasso) and self._phi2 > 0 else 1
        return float(min(self._form.gap_tol / 2 / max(gain, 1), _ROUGH))

    @property
    def _exact(self) -> float:
        """The error at which to stop."""
        return max(min(EXACT, self._enough), 2 * self._form.eps, _FINEST)

    def _descend(self, state: _State, w: Array, lam: float, error: float) -> None:
        """Go towards the optimum for this λ, by the Gram matrix. ‖r‖² follows."""
        from torch_l1pareto.kernels.numba_local import descend

        columns, budget, moves, g, self._lam = self._columns, self._budget, state.moves.copy(), state.g.copy(), lam
        G = columns.matrix.indptr, columns.matrix.indices, columns.matrix.data
        terms, tolerance = (columns.squares, lam * w, self._positive), max(_LEFT * min(error, 1), self._exact / 4)
        budget.pay(descend(G, *terms, tuple(state), tolerance, columns.error, budget.left))
        self._phi2 -= ((state.moves - moves) * (g + state.g)).sum()

    def _search(self, state: _State, w: Array) -> float:
        """Solve at the present λ, and again where the secant has its root. Returns the relative change of λ.

        On one support ‖r‖² is linear in λ², and ‖x‖ in λ, with the same slope but for its sign.
        """
        lam, power = self._lam, 2 if isinstance(self._form, Bpdn) else 1
        self._descend(state, w, lam, self._error)
        excess = self._excess(state.x, w)
        root = max(lam**power - excess / self._slope, 0) ** (1 / power)
        root = min(max(root, _FALL * lam), lam / _FALL)
        change = abs(root / lam - 1)
        self._descend(state, w, root, max(self._error, change))
        if change > max(10 * _LEFT * min(self._error, 1), 10 * self._exact):
            slope = (self._excess(state.x, w) - excess) / (root**power - lam**power)
            self._slope = slope if slope > 0 else self._slope
        return float(change)

    def _excess(self, x: Array, w: Array) -> float:
        """What is zero at the λ that the form asks for, and rises with λ. A Lasso's round-off counts as zero."""
        if isinstance(self._form, Bpdn):
            return float(self._phi2 - self._target**2)
        room = float(self._target - (abs(x) * w).sum())
        return room if abs(room) > _FINEST / 10 * self._target else 0.0

    def _judge(self, x: Array, w: Array, miss: float) -> None:
        """The method has finished if x is optimal on these columns, or nearly so and no longer gains."""
        form, shares = self._form, self._g[self._columns.index] / (self._lam * w)
        outside = (shares if self._positive else abs(shares)) - 1
        error = max(float(np.where(x != 0, abs(shares - np.sign(x)), outside).max()), miss)
        slow = error > self._error / 2 or self._budget.left <= 0
        if error < self._best / 2 or len(x) > self._size or miss > _FALL:
            self._best, self._idle = error, -1
        self._error, self._idle, self._size = error, self._idle + 1, len(x)
        self._budget.reward(error)
        allowed = _ROUGH if self._idle >= _PATIENCE else max(self._exact, slow * self._enough)
        vanished = isinstance(form, Lasso) and self._excess(x, w) >= 0 and self._phi2**0.5 < form.slack / 2
        self.finished = bool(error < allowed or vanished)
