"""A gauge under which one outsized singular value of A does not set the step length.

Steps are measured by ‖d‖² + γ⟨a, d⟩², where a is its singular vector. A proximal map in this metric is the plain one
after a push of μ against a, at the one μ that equals γ times the move along a (Becker and Fadili, NIPS 2012).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np
import torch

from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.interface import Kernels, Shrunk, Step, Term, Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.gauge import Gauge, Pair
from torch_l1pareto.solver.items import PerItem

Result = TypeVar("Result", Shrunk, Step)

_SEARCHES = 100  # three to eight are usual
_SETTLED = 1e-8  # of the first mismatch. What is left of it acts as an error in the gradient, and 10⁻³ can be too much


class Deflated(Gauge):
    """The norm of `inner`, whose metric gets the extra term. As a gradient in that metric, `a` has unit length.

    It has what the later stages of `method="auto"` use, and so no `project`, `clip` or `reweighted`.
    """

    def __init__(self, inner: Gauge, a: Vector, gamma: Numbers) -> None:
        super().__init__(inner.kernels, inner.weights)
        self.inner, self.a, self.d, self.gamma = inner, a, inner.direction(a), gamma
        self.slope = 1 + gamma  # of the mismatch, where the last search ended

    @property
    def plain(self) -> Gauge:
        return self.inner

    def _along(self, x: Vector) -> Numbers:
        return self.kernels.measure(self.a, x)[1]

    def _balanced(self, pushed: Callable[[Numbers], Result], level: Numbers, mu: Numbers) -> tuple[Result, Numbers]:
        """What is `pushed` by the μ that equals γ(⟨a, x⟩ − level), and its ⟨a, x⟩. The search starts from `mu`.

        The mismatch is piecewise linear, and falls at a slope between 1 and 1 + γ. Secants mostly find its root in a
        few tries. Where they jump to and fro across it, every other try is a bisection.
        """
        xp, gamma, result = self.kernels.xp, self.gamma, pushed(mu)
        along, eps = self._along(result.x), torch.finfo(self.kernels.to_tensor(self.a).dtype).eps
        miss = gamma * (along - level) - mu
        enough = _SETTLED * abs(miss) + gamma * eps * (self.inner.norm2((1.0, result.x)) / self.a.shape[1]) ** 0.5
        low, high = xp.full(miss, -math.inf), xp.full(miss, math.inf)
        least, bisect = abs(miss), low > high
        for _ in range(_SEARCHES):
            low, high = xp.where(miss > 0, mu, low), xp.where(miss < 0, mu, high)
            if not xp.maybe(unsettled := (abs(miss) > enough) & (high - low > enough / (1 + gamma))):
                break
            guess = mu + miss / self.slope
            bisect = (bisect | (guess <= low) | (guess >= high)) & (high - low < math.inf)
            guess = xp.where(unsettled, xp.where(bisect, (low + high) / 2, guess), mu)
            result = pushed(guess)
            along = self._along(result.x)
            new = gamma * (along - level) - guess
            secant = xp.minimum(xp.maximum((miss - new) / (guess - mu), 1.0), 1 + gamma)
            self.slope = xp.where(unsettled & (guess != mu), secant, self.slope)
            mu, miss, bisect, least = guess, new, ~bisect & (abs(new) > least / 2), xp.minimum(least, abs(new))
        return result, along

    def value(self, x: Vector) -> Numbers:
        return self.inner.value(x)

    def dual(self, g: Vector) -> Numbers:
        return self.inner.dual(g)

    def direction(self, g: Vector) -> Vector:
        share = self.gamma / (1 + self.gamma) * self.kernels.measure(self.d, g)[1]
        return self.kernels.combine((1.0, self.inner.direction(g)), (-share, self.d))

    def norm2(self, *terms: Term) -> Numbers:
        return self.inner.norm2(*terms) + self.gamma * sum(k * self._along(x) for k, x in terms) ** 2

    def compare(self, x: Vector, previous: Vector, g: Term, v: tuple[Term, ...]) -> Comparison:
        """Only the three squares that `PrimalDual` reads are in this metric."""
        found = Comparison(self.kernels, x, previous, g, v)
        found.size2, found.moved2 = self.norm2((1.0, x)), self.norm2((1.0, x), (-1.0, previous))
        found.miss2 = self.norm2(*v, (-g[0], self.direction(g[1])))
        return found

    def _shrink(self, c: Vector, threshold: Numbers, near: Vector) -> Shrunk:
        def pushed(mu: Numbers) -> Shrunk:
            return self.inner.shrink(self.kernels.combine((1.0, c), (-mu, self.d)), threshold)

        level = self._along(c)
        return self._balanced(pushed, level, self.gamma * (self._along(near) - level))[0]

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        return self._shrink(c, threshold, c)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        x, (length, g), anchor = others
        c = self.kernels.combine(spent, x, (length, self.direction(g)), anchor)
        return c, self._shrink(c, threshold, x[1])

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        def pushed(mu: Numbers) -> Step:
            gradient = self.kernels.combine((1.0, g[0]), (-mu / (alpha * (1 + momentum)), self.a))
            return self.inner.step(x, (gradient, g[1]), momentum, alpha, threshold, radius)

        here = self._along(x[0])
        level = here + momentum * (here - self._along(x[1]))
        step, along = self._balanced(pushed, level, 0 * level)
        return step._replace(
            length2=step.length2 + self.gamma * (along - level) ** 2,
            alignment=step.alignment + self.gamma * (along - level) * (along - here),
            size2=step.size2 + self.gamma * along**2,
        )

    def converted(self, convert: Callable[[Vector], Vector]) -> Self:
        inner = self.inner.converted(convert)
        return self.replace(inner=inner, weights=inner.weights, a=convert(self.a), d=convert(self.d))

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        part = PerItem.take(self.replace(weights=None), kernels, index)
        return part.replace(weights=part.inner.weights)
