"""Which terms a working set starts from, takes in after each round, and keeps.

Under a very smooth operator, such as a running sum, gradient steps smear each spike over hundreds of entries. Those are
too many to start from, and the most correlated columns are mostly near twins. So such a set can be kept thin: x is cut
into cells along its axes, and of each cell only the strongest entry comes in at a time.
"""

from __future__ import annotations

import math

import numpy as np

from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.solver.explicit import innermost
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import columns_at
from torch_l1pareto.solver.working_combs import has_plateau
from torch_l1pareto.solver.working_local_probes import Probes
from torch_l1pareto.solver.working_terms import Layout

Array = np.ndarray

_BULK = 0.99  # of the norm: the first working set is the largest terms that make it up
_KEEP, _SPARE = 1.25, 100  # what stays for the next round: terms for each of the support, and real columns besides
CELLS, _FINER = 64, 3  # of a thin set: the fewest, and those for each entry of the support
_APART = 128  # cells, half of one of which lies between the two columns that test an operator
_ALIKE = 0.8  # the least cosine between those, for a smooth one


class Intake:
    """For one item, whose gradient steps have got to terms of these `moduli`. The set starts from the `first`."""

    def __init__(self, layout: Layout, moduli: Array, first: Array, eps: float, too_many: bool = False) -> None:
        self._width, self._eps, self._moduli = layout.width, eps, moduli
        self._grid: Shape | None = None  # the shape of x, if the set is thin
        self.first, self._too_many = first, too_many

    def suits(self, problem: Problem) -> bool:
        """Whether the item's own problem can start from the first terms, or from fewer if they are `too_many`."""
        return not self._too_many or self.thin_out(problem)

    def thin_out(self, problem: Problem) -> bool:
        """Keep a set of real entries thin, if two products show that the item's operator is smooth."""
        if smooth := _is_smooth(problem, shape := innermost(problem.products).A.in_shape):
            self._grid, self.first = shape, _strongest(self.first, self._moduli, shape, CELLS)
        return smooth

    def _beyond(self, correlations: Array, index: Array) -> Array:
        return np.flatnonzero(correlations > correlations[index].max() * (1 + 16 * self._eps))

    def wanted(self, correlations: Array, index: Array, x: Array) -> Array:
        """The terms that are more correlated than all of `index`, where x is; of many, those that are most."""
        wanted = self._beyond(correlations, index)
        if self._grid:
            wanted = _strongest(wanted, correlations, self._grid, max(CELLS, _FINER * int(np.count_nonzero(x))))
        return wanted[np.argsort(-correlations[wanted], kind="stable")[: math.ceil(48 / self._width) + len(index) // 2]]

    def useful(self, correlations: Array, moduli: Array) -> Array:
        """Of the terms in the set: the support, and the most correlated of the others, in order."""
        order = np.argsort(np.where(moduli != 0, -math.inf, -correlations), kind="stable")
        return np.sort(order[: math.ceil(_SPARE / self._width) + int(_KEEP * np.count_nonzero(moduli))])


class LocalIntake(Intake):
    """Under a local operator any number of entries can come in at once, but only where the correlation peaks."""

    probes: Probes  # of the item's operator, once `suits` has seen that

    def __init__(self, layout: Layout, moduli: Array, first: Array, eps: float, plateau: float | None) -> None:
        super().__init__(layout, moduli, first, eps)
        self._plateau = plateau

    def suits(self, problem: Problem) -> bool:
        """Whether a few products show that the item's operator is local, and x has no shape that is to be kept."""
        self.probes = probes = Probes(innermost(problem.products))
        if not probes.find_window(self.first):
            return False
        return self._plateau is None or not has_plateau(problem, self._moduli, probes, self._plateau)

    def wanted(self, correlations: Array, index: Array, x: Array) -> Array:
        wanted = self._beyond(correlations, index)
        for axis in np.flatnonzero(self.probes.window > 1):
            stride = math.prod(self.probes.shape[axis + 1 :])
            before, after = (correlations.take(wanted + step, mode="wrap") for step in (-stride, stride))
            wanted = wanted[correlations[wanted] >= np.maximum(before, after)]
        return wanted


def bulk(moduli: Array) -> Array:
    """The largest terms, which make up nearly all of the norm."""
    nonzero = np.flatnonzero(moduli)
    sizes = moduli[nonzero]
    ordered = np.sort(sizes)
    sums = ordered.cumsum(dtype=float)
    if not (len(sums) and sums[-1] < math.inf):
        return nonzero[:0]
    return nonzero[sizes >= ordered[np.searchsorted(sums, (1 - _BULK) * sums[-1])]]


def _cuts(shape: Shape, cells: int) -> int:
    """The parts of each axis that make about so many cells."""
    return round(cells ** (1 / sum(size > 1 for size in shape)))


def _is_smooth(problem: Problem, shape: Shape) -> bool:
    middle = np.array(shape) // 2
    if not (apart := middle // _cuts(shape, _APART)).any():
        return False
    places = np.ravel_multi_index(tuple(np.stack([middle, middle - apart], 1)), shape)
    u, v = (column.astype(float) for column in columns_at(problem, places))
    return bool(abs((u * v).sum()) > _ALIKE * math.sqrt((u * u).sum()) * math.sqrt((v * v).sum()))


def _strongest(entries: Array, values: Array, shape: Shape, cells: int) -> Array:
    """Of these entries of x, the one with the largest value in each of about so many cells."""
    entries, cuts = entries[np.argsort(-values[entries], kind="stable")], _cuts(shape, cells)
    cell = np.zeros_like(entries)
    for position, size in zip(np.unravel_index(entries, shape), shape, strict=True):
        cell = cell * cuts + position * cuts // size
    return entries[np.unique(cell, return_index=True)[1]]
