"""Compiled linear algebra on k columns C = QLᵀ of a matrix M, where Q is orthonormal and L is lower triangular.

A `Factor` holds `rows`, L, and whether the rows are Qᵀ or just Cᵀ. Adding a column to Cᵀ is a quarter of the work, but
L then comes from the Gram matrix, which has half the digits. The last row of L is spare. An M that is not square may be
given as its transpose.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

Array = Any
Factor = tuple[Array, Array, bool]
_ALL = np.int64(0)  # where whole rows start; for a literal, Numba would compile `add_rows` again

# Of a column's squared norm, what must be left outside the span of the others: by the Gram matrix, and by Q.
_DEPENDENT, _LOST = 1e-11, 1e-27
_ROUNDED = 1e-13  # by Q in single precision, where rounding the entries makes any columns a little independent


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
def coordinates(u: Array, factor: Factor, r: Array, k: int) -> None:
    """u = Qᵀr."""
    rows, L, orthonormal = factor
    overlaps(u, rows, r, k)
    if not orthonormal:
        forward_solve(L, u, k)


@helper
def subtract(r: Array, factor: Factor, u: Array, k: int) -> None:
    """r −= Qu, which may overwrite u."""
    rows, L, orthonormal = factor
    if not orthonormal:
        backward_solve(L, u, k)
    add_rows(r, -1.0, rows, _ALL, u, k)


@helper
def residual(r: Array, b: Array, factor: Factor, x: Array, k: int) -> None:
    """r = b − Cx."""
    rows, L, orthonormal = factor
    copy(r, b, len(b))
    if orthonormal:
        u = L[-1]
        for i in range(k):
            u[i] = 0.0
            add(u, x[i], L[i], i + 1)
        x = u
    add_rows(r, -1.0, rows, _ALL, x, k)


@helper
def _orthogonalize(rows: Array, L: Array, k: int) -> float:
    """Take from row k what the others explain, twice, and give it unit length. Returns the square of what was left."""
    row, again = rows[k], L[-1]
    add_rows(row, -1.0, rows, _ALL, L[k], k)
    overlaps(again, rows, row, k)
    add_rows(row, -1.0, rows, _ALL, again, k)
    add(L[k], 1.0, again, k)
    left = dot(row, row, len(row))
    scale = 1 / math.sqrt(left)
    for i in range(len(row)):
        row[i] *= scale
    return left


@helper
def append(M: Array, j: int, factor: Factor, k: int) -> bool:
    """Factor column j in as entry k, unless it depends on the others. Either way, `L[k]` is Qᵀ of it."""
    rows, L, orthonormal = factor
    m = rows.shape[1]
    for i in range(m):
        rows[k, i] = M[i, j] if len(M) == m else M[j, i]
    overlaps(L[k], rows, rows[k], k + 1)
    if orthonormal:
        left, least = _orthogonalize(rows, L, k), _LOST if M.itemsize == 8 else _ROUNDED
    else:
        forward_solve(L, L[k], k)
        left, least = L[k, k] - dot(L[k], L[k], k), _DEPENDENT
    independent = left > least * L[k, k] and k + 1 < len(rows)
    L[k, k] = math.sqrt(abs(left))
    return independent


@helper
def remove(gone: int, factor: Factor, solved: Array, k: int) -> None:
    """Take an entry out. Each row of `solved` stays L⁻¹ of its vector, and is left with what it loses at k − 1."""
    rows, L, orthonormal = factor
    for i in range(gone, k - 1):
        copy(L[i], L[i + 1], i + 2)
    for i in range(gone, k - 1):  # Givens rotations clear the entries that now stand above the diagonal
        length = math.sqrt(L[i, i] ** 2 + L[i, i + 1] ** 2)
        cos, sin = L[i, i] / length, L[i, i + 1] / length
        for j in range(i, k - 1):
            L[j, i], L[j, i + 1] = cos * L[j, i] + sin * L[j, i + 1], cos * L[j, i + 1] - sin * L[j, i]
        for v in solved:
            v[i], v[i + 1] = cos * v[i] + sin * v[i + 1], cos * v[i + 1] - sin * v[i]
        p, q = rows[i], rows[i + 1]
        if orthonormal:
            for j in range(len(p)):
                p[j], q[j] = cos * p[j] + sin * q[j], cos * q[j] - sin * p[j]
        else:
            copy(p, q, len(p))
