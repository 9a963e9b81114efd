"""The backward solve's iterations on the support's entries alone, which spares passes over a sparse x's zeros."""

from __future__ import annotations

from typing import Self

import numpy as np
import torch

from torch_l1pareto._conjugate import Outcome, least_squares
from torch_l1pareto._factored import can_factor
from torch_l1pareto._support import Conditions
from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.products import Products

_LONG = 2**14  # entries in all items; with fewer, a pass is mostly Python
_SHARE = 0.25  # of the entries, over which picking them takes longer than it saves


class _Columns(PerItem):
    """The products of some columns of each item's operator, on arrays. `index` has a row for each item."""

    def __init__(self, inner: Products, index: np.ndarray, n: int) -> None:
        self._inner, self._index, self._n = inner, index, n
        self._places = index + n * np.arange(len(index))[:, None]

    def narrow(self, x: np.ndarray) -> np.ndarray:
        return x.take(self._places, out=pool.empty(self._index.shape, x.dtype), mode="clip")  # "raise" would buffer

    def widen(self, v: np.ndarray) -> np.ndarray:
        """v among zeros. The vector is new, as an operator may keep the last."""
        whole = pool.zeros((len(v), self._n), v.dtype)
        whole.reshape(-1)[self._places] = v
        return whole

    def forward(self, v: np.ndarray) -> np.ndarray:
        return self._inner.forward(self.widen(v))  # type: ignore[no-any-return]

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return self.narrow(self._inner.adjoint(y))

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        return type(self)(self._inner.take(kernels, index), self._index[index], self._n)


def _free_entries(system: Conditions, rhs: Vector) -> np.ndarray | None:
    """Each item's free entries, filled up to one length with one that stays zero; or None if picking does not pay."""
    if not isinstance(rhs, np.ndarray) or rhs.size < _LONG or system.terms.groups is not None or can_factor(system):
        return None
    free = system.scale.numpy() != 0
    if not 0 < (most := max(map(np.count_nonzero, free))) <= _SHARE * free.shape[1]:
        return None
    index = np.empty((len(free), most), np.intp)
    for row, mask in zip(index, free, strict=True):  # `topk`, as in `solve_factored`, takes ten times as long
        found = np.flatnonzero(mask)
        row[: len(found)], row[len(found) :] = found, mask.argmin()
    return index


def solve_on_support(
    system: Conditions, rhs: Vector, tol: float, flat: float, max_iter: int, limit: Numbers
) -> Outcome:
    """`least_squares`, for a right-hand side that is zero off the support."""
    if (index := _free_entries(system, rhs)) is None:
        return least_squares(system.kernels, system, rhs, tol, flat, max_iter, limit)
    columns = _Columns(system.products, index, rhs.shape[1])
    tensors = {name: getattr(system, name) for name in ("scale", "u", "shortening", "bending")}
    picked = {name: torch.from_numpy(columns.narrow(t.numpy())) for name, t in tensors.items() if t is not None}
    narrowed = system.replace(products=columns, normal=columns.narrow(system.normal), **picked)
    outcome = least_squares(system.kernels, narrowed, columns.narrow(rhs), tol, flat, max_iter, limit)
    return outcome.replace(z=columns.widen(outcome.z))
