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

Array = np.ndarray

_SPARSE = 12  # rows for each entry of a column, from which a sparse Gram matrix is the quicker
_FAINTEST = 0.01  # of Σ‖xⱼaⱼ‖: less than this is no shape


def as_real(y: Array) -> Array:
    """To a real x, complex measurements are twice as many real ones."""
    return y.view(y.real.dtype)


def _each(problem: Problem, index: Array) -> Iterator[Array]:
    """These columns of one item's operator, by a product each."""
    products = innermost(problem.products)
    dtype = torch.empty(0, dtype=products.x_dtype).numpy().dtype
    for j in index:
        unit = np.zeros((1, math.prod(products.A.in_shape)), dtype)  # afresh, as the operator may keep it
        unit[0, j] = 1
        yield as_real(products.forward(unit))[0]


def _entries(column: Array) -> Array:
    """Where a column is more than the round-off that an FFT leaves everywhere."""
    sizes = np.abs(column)
    return np.flatnonzero(sizes > np.finfo(column.dtype).eps * sizes.max())


def sparse_fill(problem: Problem, index: Array) -> float | None:
    """The entries in a column, judged by three of these, if they are few."""
    most = max(len(_entries(column)) for column in _each(problem, index[[0, len(index) // 2, -1]]))
    return max(most, 1) if _SPARSE * most <= as_real(problem.b).shape[1] else None


class Columns:
    """The columns `index`, in the variables of the problem, as the `rows` of a real matrix."""

    def __init__(self, problem: Problem, sparse: bool) -> None:
        from scipy.sparse import csr_array

        b = as_real(problem.b)
        ones = np.ones((1, math.prod(innermost(problem.products).A.in_shape)), b.dtype)
        self._problem, self._scales, self._sparse = problem, problem.products.original(ones)[0], sparse
        self.index = np.empty(0, np.int64)
        self.rows: Any = csr_array((0, b.shape[1])) if sparse else b[:0]
        self._upper: torch.Tensor | None = None  # the Gram matrix of the first rows

    def add(self, new: Array, room: float) -> bool:
        """Append columns, unless sparse ones turn out to need `room` entries or more, all together."""
        rows = self._with_sparse(new, room) if self._sparse else np.concatenate([self.rows, self._dense(new)])
        if rows is not None:
            self.index, self.rows = np.append(self.index, new), rows
        return rows is not None

    def _dense(self, new: Array) -> Array:
        products, scales = innermost(self._problem.products), self._scales[new, None]
        if is_explicit(products.A, self._problem.b):
            return columns_of(products.A, torch.from_numpy(new)).to(products.y_dtype).numpy() * scales
        return np.fromiter(_each(self._problem, new), (self.rows.dtype, self.rows.shape[1:]), len(new)) * scales

    def _with_sparse(self, new: Array, room: float) -> Any:
        values, places, ends = [self.rows.data], [self.rows.indices], self.rows.indptr.tolist()
        for scale, column in zip(self._scales[new], _each(self._problem, new), strict=True):
            places.append(_entries(column))
            values.append(column[places[-1]] * scale)
            ends.append(ends[-1] + len(places[-1]))
            if ends[-1] >= room:
                return None
        parts = np.concatenate(values), np.concatenate(places), np.array(ends)
        return type(self.rows)(parts, shape=(len(ends) - 1, self.rows.shape[1]))

    def keep(self, kept: Array) -> None:
        """Drop all rows but these, which are in order."""
        if len(kept) == len(self.index):
            return
        self.index, self.rows = self.index[kept], self.rows[kept]
        if self._upper is not None:
            known = torch.from_numpy(kept[kept < len(self._upper)])
            self._upper = self._upper[known[:, None], known]

    def pile_up(self, x: Array) -> float:
        """‖Σ xⱼaⱼ‖² over Σ ‖xⱼaⱼ‖². It is one for spikes that stand apart, and more as they make up one shape."""
        rows, x = self.rows[np.flatnonzero(x)].astype(float), x[x != 0]
        return float(np.square(x @ rows).sum() / (x**2 @ (rows * rows).sum(1)))

    def faint_pile_up(self, x: Array) -> float:
        """The most `pile_up` as x loses its brightest entries one by one, which would hide a shape beside them."""
        rows, x = self.rows[np.flatnonzero(x)].astype(float), x[x != 0]
        overlaps = ((rows @ rows.T).toarray() if self._sparse else rows @ rows.T) * x * x[:, None]
        order = overlaps.diagonal().argsort()
        squares, overlaps = overlaps.diagonal()[order], np.tril(overlaps[order][:, order], -1)
        piles, shares = 1 + 2 * overlaps.sum(1).cumsum() / squares.cumsum(), np.sqrt(squares).cumsum()
        return float(piles[shares >= _FAINTEST * shares[-1:]].max(initial=1))

    def compressed(self) -> gram.Compressed | None:
        """The problem on these columns in as many rows, unless they have no factor."""
        tall = self.rows.T if self._sparse else torch.from_numpy(self.rows).T
        self._upper = gram.upper_gram(tall, self._upper)
        factor = gram.factor_of(self._upper)
        return factor and gram.Compressed(tall, factor, torch.from_numpy(as_real(self._problem.b)))
