"""The columns of a working set, under any operator. Those of a blur are mostly zeros, and are then held sparse."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_l1pareto.solver import gram
from torch_l1pareto.solver.explicit import columns_of, innermost, is_explicit
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.products import NUMPY, Products
from torch_l1pareto.solver.working_terms import Layout

Array = np.ndarray

_SPARSE = 12  # rows for each entry of a column, from which a sparse Gram matrix is the quicker


def as_real(y: Array) -> Array:
    """Complex numbers as twice as many real ones."""
    return y.view(y.real.dtype)


def zero_x(products: Products) -> Array:
    """A fresh x for one item, as the operator may keep what it is given."""
    return np.zeros((1, math.prod(products.A.in_shape)), NUMPY[products.x_dtype])


def scales_of(problem: Problem, layout: Layout) -> Array:
    """For each real number of x: the operator's own variable over the problem's."""
    ones = np.ones((1, layout.size // layout.parts), as_real(problem.b).dtype)
    return problem.products.original(ones)[0].repeat(layout.parts)


def _is_complex_linear(problem: Problem) -> bool:
    """Whether x is complex and A(ix) = iAx, which an operator that conjugates, or has a real range, does not meet."""
    x = zero_x(products := innermost(problem.products))
    if not (np.iscomplexobj(x) and np.iscomplexobj(problem.b)):
        return False
    as_real(x)[:] = np.random.default_rng(0).standard_normal(2 * x.size)
    turned, Ax = products.forward(1j * x).copy(), products.forward(x)
    return bool(abs(turned - 1j * Ax).max() <= 100 * np.finfo(x.dtype).eps * abs(Ax).max())


def columns_at(problem: Problem, places: Array, paired: bool = False) -> Iterator[Array]:
    """The columns of one item's operator for these real numbers of x, by a product each.

    If they are `paired`, every second is for an imaginary part, and is i times the one before.
    """
    products = innermost(problem.products)
    for j in places[:: 1 + paired]:
        as_real(unit := zero_x(products))[0, j] = 1
        yield as_real(column := products.forward(unit))[0]
        if paired:
            yield as_real(1j * column)[0]


def _entries(column: Array) -> Array:
    """Where a column is more than the round-off that an FFT leaves everywhere."""
    sizes = np.abs(column)
    return np.flatnonzero(sizes > np.finfo(column.dtype).eps * sizes.max())


def sparse_fill(problem: Problem, places: Array) -> float | None:
    """The entries in a column, judged by three of these, if they are few."""
    most = max(len(_entries(column)) for column in columns_at(problem, places[[0, len(places) // 2, -1]]))
    return max(most, 1) if _SPARSE * most <= as_real(problem.b).shape[1] else None


class Columns:
    """The columns of the terms `index`, in the variables of the problem, as the `rows` of a real matrix.

    Each row is for the real number of x at its entry of `places`. Its entry of `owners` is its term's place in `index`.
    """

    def __init__(self, problem: Problem, layout: Layout, sparse: bool) -> None:
        from scipy.sparse import csr_array

        b, self._problem, self.layout, self._sparse = as_real(problem.b), problem, layout, sparse
        self._scales, self.paired = scales_of(problem, layout), _is_complex_linear(problem)
        self.index = self.places = self.owners = np.empty(0, np.int64)
        self.rows: Any = csr_array((0, b.shape[1])) if sparse else b[:0]
        self._upper: torch.Tensor | None = None  # the Gram matrix of the first rows

    def add(self, new: Array, room: float) -> bool:
        """Append terms, unless sparse columns turn out to need `room` entries or more, all together."""
        if not len(new):
            return True
        places, owners = self.layout.numbers(new)
        rows = self._with_sparse(places, room) if self._sparse else np.concatenate([self.rows, self._dense(places)])
        if rows is not None:
            self.places, self.owners = np.append(self.places, places), np.append(self.owners, owners + len(self.index))
            self.index, self.rows = np.append(self.index, new), rows
        return rows is not None

    def _dense(self, new: Array) -> Array:
        products, scales = innermost(self._problem.products), self._scales[new, None]
        if is_explicit(products.A, self._problem.b):
            return columns_of(products.A, torch.from_numpy(new)).to(products.y_dtype).numpy() * scales
        columns = columns_at(self._problem, new, self.paired)
        return np.fromiter(columns, (self.rows.dtype, self.rows.shape[1:]), len(new)) * scales

    def _with_sparse(self, new: Array, room: float) -> Any:
        values, places, ends = [self.rows.data], [self.rows.indices], self.rows.indptr.tolist()
        for scale, column in zip(self._scales[new], columns_at(self._problem, new, self.paired), strict=True):
            places.append(_entries(column))
            values.append(column[places[-1]] * scale)
            ends.append(ends[-1] + len(places[-1]))
            if ends[-1] >= room:
                return None
        parts = np.concatenate(values), np.concatenate(places), np.array(ends)
        return type(self.rows)(parts, shape=(len(ends) - 1, self.rows.shape[1]))

    def keep(self, kept: Array) -> Array:
        """Drop all terms but those at these places of `index`, which are in order. Returns the rows that stay."""
        positions = np.full(len(self.index), -1)
        positions[kept] = np.arange(len(kept))
        staying = np.flatnonzero(positions[self.owners] >= 0)
        if len(kept) < len(self.index):
            self.index, self.owners = self.index[kept], positions[self.owners[staying]]
            self.places, self.rows = self.places[staying], self.rows[staying]
            if self._upper is not None:
                known = torch.from_numpy(staying[staying < len(self._upper)])
                self._upper = self._upper[known[:, None], known]
        return staying

    def moduli(self, x: Array) -> Array:
        """Those of the terms, given a number for each row."""
        return np.sqrt(np.bincount(self.owners, x * x, len(self.index)))

    def _echoes(self, x: Array) -> Any:
        """xⱼaⱼ for the real entries that are not zero, as rows."""
        return self.rows[np.flatnonzero(x)].astype(float) * x[x != 0, None]

    def energies(self, x: Array) -> tuple[float, float]:
        """The square of their sum, and the sum of their squares."""
        echoes = self._echoes(x)
        return float(np.square(echoes.sum(0)).sum()), float((echoes * echoes).sum())

    def echo_overlaps(self, x: Array) -> Any:
        """Their Gram matrix, which is sparse if they are."""
        echoes = self._echoes(x)
        return echoes @ echoes.T

    @property
    def matrix(self) -> Any:
        """The columns as `gram` takes them."""
        return self.rows.T if self._sparse else torch.from_numpy(self.rows).T

    def _upper_gram(self) -> torch.Tensor:
        if self._upper is None or len(self._upper) < len(self.places):
            self._upper = gram.upper_gram(self.matrix, self._upper)
        return self._upper

    def overlaps(self) -> torch.Tensor:
        """The whole Gram matrix."""
        upper = self._upper_gram()
        return upper.triu(1).add_(upper.T)

    def compressed(self) -> gram.Compressed | None:
        """The problem on these columns in as many rows, unless they have no factor."""
        factor = gram.factor_of(self._upper_gram())
        return factor and gram.Compressed(self.matrix, factor, torch.from_numpy(as_real(self._problem.b)))
