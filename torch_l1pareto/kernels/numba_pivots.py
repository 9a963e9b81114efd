"""The compiled loop of the active-set method, in double precision under a matrix of either, one item at a time.

A support of k entries is `index[:k]`, with values x and signed weights s in the first rows of `work`, and a
`Factor` C = QLᵀ of its columns.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_factor import (
    Factor,
    add,
    adjoint,
    append,
    backward_solve,
    coordinates,
    dot,
    forward_solve,
    overlaps,
    remove,
    residual,
    subtract,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper

Array = Any
BPDN, LASSO, PENALIZED = range(3)

_FALL = 0.35  # of the largest correlation off the support: how far λ may come down in a step
_NOTHING = 1e-15  # a change in the residual that is round-off, as b is scaled to about one
_FAINT = 1e-3  # of ‖b‖: a residual under this is sharpened

# Which columns enter together.
_NEAR = 0.5  # of the largest excess of a correlation over λ: what a column needs to be tried
_KEPT = 0.15  # of its excess: what the columns that entered before it in the step must leave
_MISSES = 3  # columns that fail this, after which the step tries no more


@helper
def drop(gone: int, work: Array, index: Array, factor: Factor, k: int) -> None:
    x, s = work[0], work[1]
    for i in range(gone, k - 1):
        index[i], x[i], s[i] = index[i + 1], x[i + 1], s[i + 1]
    remove(gone, factor, work[2:4], k)


@helper
def advance(x: Array, s: Array, move: Array, k: int, length: float) -> tuple[int, float]:
    """Go along `move`, at most by `length`, until an entry reaches zero. Returns that entry or -1, and the length."""
    blocking = -1
    for i in range(k):
        if s[i] * move[i] < 0 and -x[i] / move[i] < length:
            blocking, length = i, -x[i] / move[i]
    if length < math.inf:
        add(x, length, move, k)
    return blocking, length


@helper
def _descend(
    form: int, target: float, floor: float, b: Array, r: Array, work: Array, index: Array, factor: Factor, k: int
) -> tuple[int, float]:
    """Go to the optimum over the support with its signs, dropping entries that reach zero. Returns k and λ.

    With u = Qᵀr and v = L⁻¹s, that optimum is x + L⁻ᵀ(u − λv), and each form gives λ in closed form;
    it is raised to the `floor`. Only the start and the end pass over the columns.
    """
    x, s, u, v, move, rest = work[0], work[1], work[2], work[3], work[4], 0.0
    _, L, orthonormal = factor
    residual(r, b, factor, x, k)
    coordinates(u, factor, r, k)
    for i in range(k):
        v[i], move[i] = s[i], u[i]
    forward_solve(L, v, k)
    if form == BPDN:  # what least squares would leave of r, squared; as ‖r‖² − ‖u‖² it would drown a small σ
        subtract(r, factor, move, k)
        rest = dot(r, r, len(r))
    while True:
        lam, slope = target if form == PENALIZED else 0.0, dot(v, v, k)
        if form == BPDN and k:
            lam = math.sqrt(max(target**2 - rest, 0.0) / slope)
        elif form == LASSO and k:
            lam = max(dot(s, x, k) + dot(u, v, k) - target, 0.0) / slope
        lam = max(lam, floor)
        for i in range(k):
            move[i] = u[i] - lam * v[i]
        backward_solve(L, move, k)
        blocking, length = advance(x, s, move, k, 1.0)
        if blocking < 0:
            residual(r, b, factor, x, k)
            if orthonormal or dot(r, r, len(r)) < _FAINT**2 * dot(b, b, len(b)):
                _sharpen(r, lam, work, factor, k)
            return k, lam
        for i in range(k):
            u[i] -= length * (u[i] - lam * v[i])
        drop(blocking, work, index, factor, k)
        k -= 1
        rest += u[k] ** 2


@helper
def _sharpen(r: Array, lam: float, work: Array, factor: Factor, k: int) -> None:
    """Make r's overlaps with the support λs again. Round-off in b − Ax would blur the dual point that a faint r is."""
    (rows, L, orthonormal), s, v, error = factor, work[1], work[3], work[4]
    overlaps(error, rows, r, k)
    add(error, -lam, v if orthonormal else s, k)
    if not orthonormal:
        forward_solve(L, error, k)
    subtract(r, factor, error, k)


@helper
def _top(positive: bool, g: Array, w: Array, index: Array, k: int) -> float:
    """Clear g on the support, and where it is negative if x must be `positive`. Returns the largest |g|/w."""
    for i in range(k):
        g[index[i]] = 0.0
    if positive:
        for j in range(len(g)):
            g[j] = max(g[j], 0.0)
    top = 0.0
    for j in range(len(g)):
        if abs(g[j]) > top * w[j]:
            top = abs(g[j]) / w[j]
    return top


@helper
def _list(listed: Array, g: Array, w: Array, lam: float, top: float) -> int:
    """List the entries where |g|/w exceeds λ by nearly the most. Returns how many."""
    least, count = max(lam + _NEAR * (top - lam), lam * (1 + 1e-13)), 0
    for j in range(len(g)):
        if abs(g[j]) > least * w[j]:
            listed[count] = j
            count += 1
    return count


@helper
def _pop(listed: Array, count: int, g: Array, w: Array) -> int:
    """Take the most correlated entry off the list; of equals, the first."""
    best = 0
    for i in range(1, count):
        if abs(g[listed[i]]) * w[listed[best]] > abs(g[listed[best]]) * w[listed[i]]:
            best = i
    j = listed[best]
    for i in range(best, count - 1):
        listed[i] = listed[i + 1]
    return j


@helper
def _trade(M: Array, j: int, signed_weight: float, work: Array, index: Array, factor: Factor, k: int) -> int:
    """Put column j, which `append` has refused, in place of a combination of the others, until one of them runs out.

    Returns k. Column j stays out unless it lowers the norm.
    """
    x, s, move, sign, value = work[0], work[1], work[4], math.copysign(1.0, signed_weight), 0.0
    L = factor[1]
    while True:  # more than once if the entry that ran out had next to no part in the combination
        for i in range(k):
            move[i] = -sign * L[k, i]
        backward_solve(L, move, k)
        if dot(s, move, k) > -(1 + 1e-12) * abs(signed_weight):
            return k
        blocking, length = advance(x, s, move, k, math.inf)
        if blocking < 0:
            return k
        drop(blocking, work, index, factor, k)
        k, value = k - 1, value + length
        if append(M, j, factor, k):
            index[k], x[k], s[k] = j, sign * value, signed_weight
            return k + 1


@helper
def _admit(
    M: Array, w: Array, g: Array, lam: float, listed: Array, count: int, work: Array, index: Array, factor: Factor,
    k: int, most: float,
) -> int:  # fmt: skip
    """Let in listed columns, the most correlated first, but none that those before it nearly explain. Returns k."""
    x, s, gains, L, first, misses = work[0], work[1], work[4], factor[1], k, 0
    while count and misses < _MISSES and k <= most:
        j = _pop(listed, count, g, w)
        count, signed_weight = count - 1, math.copysign(w[j], g[j])
        if not append(M, j, factor, k):
            if k == first and lam > 0:  # at λ = 0, r is orthogonal to the span, and the correlation is round-off
                return _trade(M, j, signed_weight, work, index, factor, k)
            return k
        excess = left = g[j] - lam * signed_weight
        for i in range(first, k):
            left -= L[k, i] * gains[i]
        if left / excess > _KEPT:
            index[k], x[k], s[k], gains[k] = j, 0.0, signed_weight, left / L[k, k]
            k += 1
        else:
            misses += 1
    return k


@helper
def _growth(g: Array, x: Array, index: Array, L: Array, k: int) -> float:
    """The most by which an entry that has just come in, and so has a g, moves the residual."""
    most = 0.0
    for i in range(k):
        if g[index[i]] != 0:
            most = max(most, abs(x[i] * L[i, i]))
    return most


@helper
def _lowered(floor: float, top: float) -> float:
    """The next floor under λ: a share of the top correlation once that is near, and none if no column wants in."""
    return min(floor, _FALL * top) if floor == math.inf or top > floor * (1 + 1e-9) else 0.0


@allocating
def _pivot(shared: Any, numbers: Array, M: Array, w: Array, b: Array, dense: Array, r: Array) -> None:
    """Improve `dense` in place, and leave its residual in r. For the rest, see `pivot`.

    From x = 0, λ comes down by degrees. At a small λ from the start, columns would enter as in a greedy fit, which
    can be all but singular and takes many trades to undo.
    """
    team, parts, form, positive, orthonormal = shared
    target, limit, floor, most = numbers[0], numbers[1], numbers[2], numbers[3]
    size, numbers[1] = 0, 0
    for value in dense:
        size += value != 0
    if limit == 0 or size > most:  # an item that is not running may have a support far too large to factor
        return
    m, n = len(b), len(dense)
    room = min(m, n, int(most) + 2) + 1
    work, rows, L, g = np.zeros((5, room)), np.empty((room, m)), np.empty((room + 1, room)), np.empty(n)
    factor = rows, L, orthonormal
    index, listed, x, s, k = np.empty(room, np.int64), np.empty(n, np.int64), work[0], work[1], np.int64(0)
    for j in range(n):
        if dense[j] != 0 and append(M, j, factor, k):
            index[k], x[k], s[k] = j, dense[j], math.copysign(w[j], dense[j])
            k += 1
    k, lam = _descend(form, target, floor, b, r, work, index, factor, k)
    steps = 0
    while steps < limit and k <= most:
        spread(team, parts, adjoint, (parts, g, M, r))
        top, before, held = _top(positive, g, w, index, k), floor, lam == floor > 0
        if held:
            floor = _lowered(floor, top)
            lam = floor if floor > 0 else lam
        count = _list(listed, g, w, lam, top)
        if count == 0 and not held:
            break
        k = _admit(M, w, g, lam, listed, count, work, index, factor, k, most)
        k, lam = _descend(form, target, floor, b, r, work, index, factor, k)
        if floor == before and _growth(g, x, index, L, k) < _NOTHING:
            if not lam == floor > 0:
                break
            floor = 0.0
            k, lam = _descend(form, target, floor, b, r, work, index, factor, k)
        steps += 1
    for j in range(n):
        dense[j] = 0.0
    for i in range(k):  # an exact fit leaves round-off in the entries that it turned out not to need
        if x[i] * s[i] > 0 and (lam > 0 or x[i] ** 2 * dot(L[i], L[i], i + 1) > _NOTHING**2):
            dense[index[i]] = x[i]
    numbers[1], numbers[2] = steps, floor


@allocating
def _item(i: int, shared: Any, numbers: Array, M: Array, which: Array, w: Array, b: Array, x: Array, r: Array) -> None:
    _pivot(shared, numbers[i], M[which[i]], w[i % len(w)], b[i], x[i], r[i])


@Threaded
def pivot(
    team: int, threads: int, form: int, positive: bool, orthonormal: bool, numbers: Array, M: Array, which: Array,
    w: Array, b: Array, x: Array, r: Array,
) -> None:  # fmt: skip
    """`_pivot` for each item, under x ≥ 0 if `positive`. The threads share the items, or a lone item's reads of M.

    A row of `numbers` holds σ, τ or λ; the limit, which becomes the steps taken, and those are fewer at the end; the
    floor under λ, which is infinite at x = 0 and is lowered; and the size of a support beyond which to end.
    """
    outer, inner, parts = (0, team, threads) if len(b) == 1 else (team, 0, 1)
    spread(outer, len(b), _item, ((inner, parts, form, positive, orthonormal), numbers, M, which, w, b, x, r))
