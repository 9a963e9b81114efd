"""A norm as the methods see it: over flat batches of vectors, and fused with the step where the kernels can."""

from __future__ import annotations

from typing import Self

import numpy as np

from torch_l1pareto.kernels.interface import Kernels, Shrunk, Step, Term, Vector, Weights
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.items import PerItem

Pair = tuple[Vector, Vector]


class Gauge(PerItem):
    """The weighted one-norm, which the kernels know."""

    def __init__(self, kernels: Kernels, weights: Weights) -> None:
        self.kernels, self.weights = kernels, weights

    def value(self, x: Vector) -> Numbers:
        return self.kernels.one_norm(x, self.weights)

    def dual(self, g: Vector) -> Numbers:
        return self.kernels.dual_norm(g, self.weights)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        return self.kernels.shrink(c, self.weights, threshold)

    def project(self, c: Vector, radius: Numbers) -> Shrunk:
        return self.kernels.project(c, self.weights, radius)

    def clip(self, p: Vector, z: Vector, step: Numbers) -> Vector:
        """As `Kernels.clip`."""
        return self.kernels.clip(p, z, step, self.weights)

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        """As `Kernels.step`."""
        return self.kernels.step(x, g, momentum, alpha, self.weights, threshold, radius)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        """As `Kernels.blend`."""
        return self.kernels.blend(spent, others, self.weights, threshold)

    def reweighted(self, weights: Weights) -> Self:
        return self.replace(weights=weights)

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        shared = self.weights is None or len(self.weights) == 1
        return self if shared else self.reweighted(kernels.take(self.weights, index))
