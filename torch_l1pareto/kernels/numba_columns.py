"""Compiled arithmetic with column j of a sparse matrix M."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_scalars import inner, product, wide
from torch_l1pareto.kernels.threads import helper

Array = np.ndarray
Columns = tuple[Array, Array, Array]  # where each column starts, and the entries' rows and values


@helper
def overlap(M: Columns, j: int, y: Array) -> Any:
    """Entry j of Mᴴy. One sum would be vectorised with gathers, and take two to four times as long as two by turns."""
    starts, rows, values = M
    total = other = y.dtype.type(0)
    for k in range(starts[j], starts[j + 1]):
        total, other = other, total + product(values[k].conjugate(), y[rows[k]])
    return total + other


@helper
def add_column(M: Columns, j: int, factor: Any, y: Array) -> None:
    starts, rows, values = M
    for k in range(starts[j], starts[j + 1]):
        y[rows[k]] += product(values[k], factor)


@helper
def square(M: Columns, j: int) -> float:
    """The squared norm, in double precision."""
    (starts, _, values), total = M, 0.0
    for k in range(starts[j], starts[j + 1]):
        total += inner(wide(values[k]), wide(values[k]))
    return total


@helper
def length(M: Columns, j: int) -> Any:
    """The number of entries."""
    return np.int64(M[0][j + 1] - M[0][j])
