"""The compiled loop of the active-set method, in double precision, one item at a time.

A support of k entries is `index[:k]`, with values `x`, signed weights `s`, the matrix's `columns` as rows, and the
lower Cholesky factor `L` of their Gram matrix.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper

Array = Any
BPDN, LASSO, PENALIZED = range(3)
_DEPENDENT = 1e-11  # of a column's squared norm: what may be left of it outside the span of the support


@helper
def _dot(u: Array, v: Array, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += u[i] * v[i]
    return total


@helper
def _add(out: Array, factor: float, v: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * v[i]


@helper
def _forward_solve(L: Array, v: Array, k: int) -> None:
    for i in range(k):
        v[i] = (v[i] - _dot(L[i], v, i)) / L[i, i]


@helper
def _backward_solve(L: Array, v: Array, k: int) -> None:
    for i in range(k - 1, -1, -1):
        v[i] /= L[i, i]
        _add(v, -v[i], L[i], i)


@helper
def _residual(out: Array, b: Array, columns: Array, x: Array, k: int) -> None:
    for i in range(len(b)):
        out[i] = b[i]
    for i in range(k):
        _add(out, -x[i], columns[i], len(b))


@helper
def _append(M: Array, j: int, columns: Array, L: Array, k: int) -> bool:
    """Factor column j in as entry k, unless it depends on the others. Either way, `L[k]` is L⁻¹ of its overlaps."""
    m = len(M)
    for i in range(m):
        columns[k, i] = M[i, j]
    for i in range(k + 1):
        L[k, i] = _dot(columns[i], columns[k], m)
    _forward_solve(L, L[k], k)
    left = L[k, k] - _dot(L[k], L[k], k)
    independent = left > _DEPENDENT * L[k, k] and k + 1 < len(L)
    L[k, k] = math.sqrt(abs(left))
    return independent


@helper
def _remove(gone: int, index: Array, x: Array, s: Array, columns: Array, L: Array, k: int) -> None:
    for i in range(gone, k - 1):
        index[i], x[i], s[i] = index[i + 1], x[i + 1], s[i + 1]
        for j in range(columns.shape[1]):
            columns[i, j] = columns[i + 1, j]
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for i in range(gone, k - 1):  # Givens rotations clear the entries that now stand above the diagonal
        length = math.sqrt(L[i, i] ** 2 + L[i, i + 1] ** 2)
        cos, sin = L[i, i] / length, L[i, i + 1] / length
        for j in range(i, k - 1):
            L[j, i], L[j, i + 1] = cos * L[j, i] + sin * L[j, i + 1], cos * L[j, i + 1] - sin * L[j, i]


@helper
def _advance(x: Array, s: Array, move: Array, k: int, length: float) -> tuple[int, float]:
    """Go along `move`, at most by `length`, until an entry reaches zero. Returns that entry or -1, and the length."""
    blocking = -1
    for i in range(k):
        if s[i] * move[i] < 0 and -x[i] / move[i] < length:
            blocking, length = i, -x[i] / move[i]
    if length < math.inf:
        _add(x, length, move, k)
    return blocking, length


@helper
def _descend(
    form: int, target: float, b: Array, r: Array, work: Array, index: Array, columns: Array, L: Array, k: int
) -> tuple[int, float]:
    """Go to the optimum over the support with its signs, dropping entries that reach zero. Returns k and λ.

    With G the Gram matrix, that optimum is the least-squares fit less λG⁻¹s, and each form gives λ in closed form.
    """
    x, s, fit, d, rest = work[0], work[1], work[2], work[3], work[4]
    while True:
        _residual(r, b, columns, x, k)
        for i in range(k):
            fit[i], d[i] = _dot(columns[i], r, len(b)), s[i]
        for v in (fit, d):
            _forward_solve(L, v, k)
            _backward_solve(L, v, k)
        lam, slope = target if form == PENALIZED else 0.0, _dot(s, d, k)
        if form == BPDN and k:
            _residual(rest, r, columns, fit, k)
            lam = math.sqrt(max(target**2 - _dot(rest, rest, len(b)), 0.0) / slope)
        elif form == LASSO and k:
            lam = max(_dot(s, x, k) + _dot(s, fit, k) - target, 0.0) / slope
        _add(fit, -lam, d, k)
        blocking = _advance(x, s, fit, k, 1.0)[0]
        if blocking < 0:
            _residual(r, b, columns, x, k)
            return k, lam
        _remove(blocking, index, x, s, columns, L, k)
        k -= 1


@helper
def _most_correlated(M: Array, w: Array, r: Array, g: Array, index: Array, k: int) -> tuple[int, float]:
    """The entry off the support with the largest |g|/w, for g = Mᵀr, and that ratio."""
    m, n = M.shape
    for j in range(n):
        g[j] = 0.0
    for i in range(0, m - 3, 4):
        a, b, c, d, r0, r1, r2, r3 = M[i], M[i + 1], M[i + 2], M[i + 3], r[i], r[i + 1], r[i + 2], r[i + 3]
        for j in range(n):
            g[j] += r0 * a[j] + r1 * b[j] + r2 * c[j] + r3 * d[j]
    for i in range(m - m % 4, m):
        _add(g, r[i], M[i], n)
    for i in range(k):
        g[index[i]] = 0.0
    best, top = 0, 0.0
    for j in range(n):
        if abs(g[j]) > top * w[j]:
            best, top = j, abs(g[j]) / w[j]
    return best, top


@allocating
def _pivot(form: int, target: float, limit: int, M: Array, w: Array, b: Array, dense: Array, r: Array) -> int:
    """Improve `dense` in place, and leave its residual in r. Returns the steps taken, fewer than `limit` at the end."""
    if limit == 0:  # the item is not running, and its support may be far too large to factor
        return 0
    m, n = M.shape
    room = min(m, n) + 1
    work, index, g = np.empty((5, m + 1)), np.empty(room, np.int64), np.empty(n)
    columns, L, x, s, k = np.empty((room, m)), np.empty((room, room)), work[0], work[1], np.int64(0)
    for j in range(n):
        if dense[j] != 0 and _append(M, j, columns, L, k):
            index[k], x[k], s[k] = j, dense[j], math.copysign(w[j], dense[j])
            k += 1
    k, lam = _descend(form, target, b, r, work, index, columns, L, k)
    steps = 0
    while steps < limit:
        j, top = _most_correlated(M, w, r, g, index, k)
        if not top > lam * (1 + 1e-13):
            break
        sign, value = math.copysign(1.0, g[j]), 0.0
        if not _append(M, j, columns, L, k):
            if lam == 0:  # the residual is orthogonal to the span, so the correlation is round-off
                break
            # Column j replaces a combination of the others at a lower norm: trade until one of them runs out.
            move = work[2]
            for i in range(k):
                move[i] = -sign * L[k, i]
            _backward_solve(L, move, k)
            if _dot(s, move, k) + w[j] > -1e-12 * w[j]:
                break
            blocking, value = _advance(x, s, move, k, math.inf)
            if blocking < 0:
                break
            _remove(blocking, index, x, s, columns, L, k)
            k -= 1
            if not _append(M, j, columns, L, k):
                break
        index[k], x[k], s[k] = j, sign * value, sign * w[j]
        k, lam = _descend(form, target, b, r, work, index, columns, L, k + 1)
        if k == 0 or index[k - 1] != j or abs(x[k - 1] * L[k - 1, k - 1]) < 1e-15:  # round-off again
            break
        steps += 1
    for j in range(n):
        dense[j] = 0.0
    for i in range(k):
        dense[index[i]] = x[i]
    return steps


@allocating
def _item(i: int, form: int, numbers: Array, M: Array, which: Array, w: Array, b: Array, x: Array, r: Array) -> None:
    numbers[i, 1] = _pivot(form, numbers[i, 0], int(numbers[i, 1]), M[which[i]], w[i % len(w)], b[i], x[i], r[i])


@Threaded
def pivot(team: int, form: int, numbers: Array, M: Array, which: Array, w: Array, b: Array, x: Array, r: Array) -> None:
    """`_pivot` for each item. A row of `numbers` is σ, τ or λ, and the limit, which becomes the steps taken."""
    spread(team, len(b), _item, (form, numbers, M, which, w, b, x, r))
