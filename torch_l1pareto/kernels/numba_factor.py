"""Compiled linear algebra on the first k rows of `columns`, and on the lower Cholesky factor L of their Gram matrix.

They are columns of the matrix M. One that is not square may be given as its transpose.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

Array = Any
_DEPENDENT = 1e-11  # of a column's squared norm: what may be left of it outside the span of the others


@helper
def dot(u: Array, v: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += u[i] * v[i]
    return total


@helper
def copy(out: Array, v: Array, n: int) -> None:
    for i in range(n):
        out[i] = v[i]


@helper
def add(out: Array, factor: float, v: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * v[i]


@helper
def add_rows(out: Array, factor: float, rows: Array, start: int, x: Array, k: int) -> None:
    """out += factor · Σ xᵢ rowᵢ, with the rows from their entry `start` on."""
    for i in range(0, k - 3, 4):
        a, b, c, d = rows[i][start:], rows[i + 1][start:], rows[i + 2][start:], rows[i + 3][start:]
        p, q, r, s = factor * x[i], factor * x[i + 1], factor * x[i + 2], factor * x[i + 3]
        for j in range(len(out)):
            out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for i in range(k - k % 4, k):
        add(out, factor * x[i], rows[i][start:], len(out))


@helper
def overlaps(out: Array, rows: Array, v: Array, k: int) -> None:
    """outᵢ = rowᵢ · v."""
    for i in range(0, k - 3, 4):
        a, b, c, d = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        p = q = r = s = 0.0
        for j in range(len(a)):
            p, q, r, s = p + a[j] * v[j], q + b[j] * v[j], r + c[j] * v[j], s + d[j] * v[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = p, q, r, s
    for i in range(k - k % 4, k):
        out[i] = dot(rows[i], v, rows.shape[1])


@helper
def adjoint(part: int, parts: int, g: Array, M: Array, r: Array) -> None:
    """One part of g = Mᵀr."""
    _, start, stop = span(part, parts, len(g))
    out = g[start:stop]
    if len(M) != len(r):
        overlaps(out, M[start:stop], r, len(out))
        return
    for j in range(len(out)):
        out[j] = 0.0
    add_rows(out, 1.0, M, start, r, len(M))


@helper
def _adjoint_of(item: int, M: Array, which: Array, r: Array, g: Array) -> None:
    adjoint(np.int64(0), np.int64(1), g[item], M[which[item]], r[item])


@Threaded
def adjoints(team: int, M: Array, which: Array, r: Array, g: Array) -> None:
    """g = Mᵀr for each item, under the matrix `which` it has."""
    spread(team, len(r), _adjoint_of, (M, which, r, g))


@helper
def forward_solve(L: Array, v: Array, k: int) -> None:
    for i in range(k):
        v[i] = (v[i] - dot(L[i], v, i)) / L[i, i]


@helper
def backward_solve(L: Array, v: Array, k: int) -> None:
    for i in range(k - 1, -1, -1):
        v[i] /= L[i, i]
        add(v, -v[i], L[i], i)


@helper
def append(M: Array, j: int, columns: Array, L: Array, k: int) -> bool:
    """Factor column j in as entry k, unless it depends on the others. Either way, `L[k]` is L⁻¹ of its overlaps."""
    m = columns.shape[1]
    for i in range(m):
        columns[k, i] = M[i, j] if len(M) == m else M[j, i]
    overlaps(L[k], columns, columns[k], k + 1)
    forward_solve(L, L[k], k)
    left = L[k, k] - dot(L[k], L[k], k)
    independent = left > _DEPENDENT * L[k, k] and k + 1 < len(L)
    L[k, k] = math.sqrt(abs(left))
    return independent


@helper
def remove(gone: int, columns: Array, L: Array, solved: Array, k: int) -> None:
    """Take an entry out. Each row of `solved` stays L⁻¹ of its vector, and is left with what it loses at k − 1."""
    for i in range(gone, k - 1):
        copy(columns[i], columns[i + 1], columns.shape[1])
        copy(L[i], L[i + 1], i + 2)
    for i in range(gone, k - 1):  # Givens rotations clear the entries that now stand above the diagonal
        length = math.sqrt(L[i, i] ** 2 + L[i, i + 1] ** 2)
        cos, sin = L[i, i] / length, L[i, i + 1] / length
        for j in range(i, k - 1):
            L[j, i], L[j, i + 1] = cos * L[j, i] + sin * L[j, i + 1], cos * L[j, i + 1] - sin * L[j, i]
        for v in solved:
            v[i], v[i + 1] = cos * v[i] + sin * v[i + 1], cos * v[i + 1] - sin * v[i]
