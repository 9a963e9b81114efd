"""The terms of a built-in norm as a working set sees them: each is some real numbers of x, which vanish together."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.solver.explicit import innermost
from torch_l1pareto.solver.norm_gauges import GroupGauge, ModulusGauge
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.terms import Terms

Array = np.ndarray


class Layout:
    """Which of the `size` real numbers of x belong to each of the `count` terms. A complex entry is two of them."""

    def __init__(self, problem: Problem) -> None:
        products, self._gauge = innermost(problem.products), problem.gauge.plain
        self.parts = 2 if products.x_dtype and products.x_dtype.is_complex else 1
        self.count = math.prod(products.A.in_shape)
        self.size, self._labels = self.parts * self.count, None
        if isinstance(self._gauge, GroupGauge):
            terms = Terms(self._gauge.norm, self._gauge.shape)
            self.count = math.prod(terms.item)
            self._labels = terms.spread(torch.arange(self.count, device="cpu")[None])[0].numpy()

    @property
    def width(self) -> float:
        """The mean number of real numbers in a term."""
        return self.size / self.count

    @property
    def is_flat(self) -> bool:
        """Whether each term is one real number, so that the norm is linear for given signs."""
        return self.size == self.count

    def moduli(self, v: Array) -> Array:
        """Each term of one item's vector, without its weight."""
        return self._gauge.moduli(v[None])[0] if isinstance(self._gauge, ModulusGauge) else np.abs(v)

    def numbers(self, terms: Array) -> tuple[Array, Array]:
        """The places of these terms' real numbers, and for each, its term's position among them."""
        entries, owners = terms, np.arange(len(terms))
        if self._labels is not None:
            positions = np.full(self.count, -1)
            positions[terms] = owners
            entries = np.flatnonzero(positions[self._labels] >= 0)
            owners = positions[self._labels[entries]]
        return (self.parts * entries[:, None] + np.arange(self.parts)).ravel(), owners.repeat(self.parts)
