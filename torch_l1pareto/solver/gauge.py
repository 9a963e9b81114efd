"""A norm as the methods see it: over flat batches of vectors, and fused with the step where the kernels can."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np

from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.interface import Kernels, Shrunk, Step, Term, Vector, Weights
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.items import PerItem, take_rows

if TYPE_CHECKING:
    from torch_l1pareto.kernels.numba_kernels import NumbaKernels

Pair = tuple[Vector, Vector]


class Gauge(PerItem):
    """The weighted one-norm, which the kernels know."""

    # Whether a group takes one entry from each slice along the first axis, or is a single entry. None if neither holds.
    stacked: bool | None = False

    def __init__(self, kernels: Kernels, weights: Weights) -> None:
        self.kernels, self.weights = kernels, weights

    @property
    def plain(self) -> Gauge:
        """The gauge within any `Deflated` one."""
        return self

    def value(self, x: Vector) -> Numbers:
        return self.kernels.one_norm(x, self.weights)

    def dual(self, g: Vector) -> Numbers:
        return self.kernels.dual_norm(g, self.weights)

    def direction(self, g: Vector) -> Vector:
        """The move in x that a gradient asks for."""
        return g

    def norm2(self, *terms: Term) -> Numbers:
        """The squared length of a combination of points and moves, as the steps measure it."""
        return self.kernels.norm2(*terms)

    def compare(self, x: Vector, previous: Vector, g: Term, v: tuple[Term, ...]) -> Comparison:
        """As `Kernels.compare`, in the measure of `norm2`, and with the `direction` of the gradient g."""
        return self.kernels.compare(x, previous, g, v)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        return self.kernels.shrink(c, self.weights, threshold)

    def project(self, c: Vector, radius: Numbers) -> Shrunk:
        return self.kernels.project(c, self.weights, radius)

    def clip(self, p: Vector, z: Vector, step: Numbers, relaxation: float) -> Vector:
        """As `Kernels.clip`."""
        return self.kernels.clip(p, z, step, self.weights, relaxation)

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        """As `Kernels.step`."""
        return self.kernels.step(x, g, momentum, alpha, self.weights, threshold, radius)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        """As `Kernels.blend`. The second of the `others` is a gradient."""
        return self.kernels.blend(spent, others, self.weights, threshold)

    def reweighted(self, weights: Weights) -> Self:
        return self.replace(weights=weights)

    def converted(self, convert: Callable[[Vector], Vector]) -> Self:
        """For vectors of another precision."""
        return self if self.weights is None else self.reweighted(convert(self.weights))

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        weights = take_rows(kernels, self.weights, index)
        return self if weights is self.weights else self.reweighted(weights)


class GainGauge(Gauge):
    """The same norm on the Numba kernels, where each entry's step length is multiplied by its gain.

    The methods then go as they would with the columns scaled by the roots of the gains, but x and Aᴴy need no scaling.
    """

    kernels: NumbaKernels

    def __init__(self, gauge: Gauge, gains: Weights) -> None:
        """`gains` are in single precision, with one row or a row for each item."""
        super().__init__(gauge.kernels, gauge.weights)
        self.gains = gains

    def direction(self, g: Vector) -> Vector:
        return self.kernels.multiply(g, self.gains)

    def norm2(self, *terms: Term) -> Numbers:
        return self.kernels.norm2_over(self.gains, *terms)

    def compare(self, x: Vector, previous: Vector, g: Term, v: tuple[Term, ...]) -> Comparison:
        return self.kernels.compare(x, previous, g, v, self.gains)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        return Shrunk(*self.step((c, c), (c, c), 0.0, 0.0, threshold, None)[:3])

    def project(self, c: Vector, radius: Numbers) -> Shrunk:
        return Shrunk(*self.step((c, c), (c, c), 0.0, 0.0, 0.0, radius)[:3])

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        return self.kernels.step(x, g, momentum, alpha, self.weights, threshold, radius, self.gains)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        return self.kernels.blend(spent, others, self.weights, threshold, self.gains)

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        return super().take(kernels, index).replace(gains=take_rows(kernels, self.gains, index))
