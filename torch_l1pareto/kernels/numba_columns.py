"""Compiled arithmetic with column j of a matrix M, in the precision of the other operand."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_scalars import inner, product, wide
from torch_l1pareto.kernels.threads import helper

Array = np.ndarray
Columns = tuple[Array, Any, Array]  # where each column starts, the entries' rows or None if it has all, and the values


@helper
def _sparse_overlap(M: Columns, j: int, y: Array) -> Any:
    """One sum would be vectorised with gathers, and take two to four times as long as two by turns."""
    starts, rows, values = M
    total = other = y.dtype.type(0)
    for k in range(starts[j], starts[j + 1]):
        total, other = other, total + product(values[k].conjugate(), y[rows[k]])
    return total + other


@helper
def _dense_overlap(M: Columns, j: int, y: Array) -> Any:
    column, total = M[2][M[0][j] :], y.dtype.type(0)
    for i in range(len(y)):
        total += product(column[i].conjugate(), y[i])
    return total


@helper
def _add_sparse(M: Columns, j: int, factor: Any, y: Array) -> None:
    starts, rows, values = M
    for k in range(starts[j], starts[j + 1]):
        y[rows[k]] += product(values[k], factor)


@helper
def _add_dense(M: Columns, j: int, factor: Any, y: Array) -> None:
    column = M[2][M[0][j] :]
    for i in range(len(y)):
        y[i] += product(column[i], factor)


def overlap(M: Columns, j: int, y: Array) -> Any:
    """Entry j of Mᴴy."""


def add_column(M: Columns, j: int, factor: Any, y: Array) -> None:
    """y += factor · column."""


define(overlap)(
    lambda M, j, y: (
        (lambda M, j, y: _dense_overlap(M, j, y)) if M[1] is types.none else (lambda M, j, y: _sparse_overlap(M, j, y))
    )
)
define(add_column)(
    lambda M, j, factor, y: (
        (lambda M, j, factor, y: _add_dense(M, j, factor, y))
        if M[1] is types.none
        else (lambda M, j, factor, y: _add_sparse(M, j, factor, y))
    )
)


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
