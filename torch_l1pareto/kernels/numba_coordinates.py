"""The compiled loop of coordinate descent on ½‖r‖² + λΣw|x|, in double precision, one item at a time.

It works on the listed columns `index`, with values z, weights w and squared norms `squares`. A sweep visits some of
those in a given `order`. Its violation is the most by which a column that it came to was from optimal, in units of λ.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_columns import add_column, length, overlap, square
from torch_l1pareto.kernels.numba_scalars import inner, is_complex, modulus, row, soft, times, wide
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper

Array = Any
LAM, TOLERANCE, LEVEL, WORK = range(4)  # the columns of `numbers`

_SETTLED = 0.1  # of the violation among all listed columns: what the support reaches before they are swept again
# Sweeps after a restart that take a new random order. Any fixed one is slow if the columns share a mean, but momentum
# builds up only under a fixed one.
_SHUFFLED = 8
ROUNDOFF = 1e-15  # of a short sum


def _like(z: Any, like: Any) -> Any:
    """z, or its real part if `like` is real."""


def _weight(w: Any, j: Any) -> Any:
    """Entry j of weights that may be None."""


define(_like)(lambda z, like: (lambda z, like: z) if is_complex(like) else (lambda z, like: z.real))
define(_weight)(lambda w, j: (lambda w, j: np.float64(w[j])) if hasattr(w, "ndim") else (lambda w, j: 1.0))


@helper
def _size(z: Any, positive: bool) -> float:
    return max(np.float64(z.real), 0.0) if positive else modulus(z)


@helper
def _sweep(M: Any, positive: bool, lam: float, listed: Any, order: Array, r: Array) -> tuple[float, int]:
    """Minimize over each entry in turn. Returns the violation, and how many entries of M the columns have."""
    (index, z, w, squares), violation, entries = listed, 0.0, 0
    for i in order:
        j = index[i]
        pull = _like(overlap(M, j, r), z[i]) + times(squares[i], z[i])
        size, entries = _size(pull, positive), entries + length(M, j)
        if size > lam * w[i] or z[i] != 0:
            if squares[i] == 0:
                squares[i] = max(square(M, j), 1e-300)
            new = soft(pull, size, (size - lam * w[i]) / squares[i]) if size > lam * w[i] else z.dtype.type(0)
            add_column(M, j, z[i] - new, r)
            violation, z[i] = max(violation, (modulus(new - z[i]) * squares[i] - ROUNDOFF * size) / w[i]), new
    return violation, entries


@helper
def _shuffle(order: Array, seed: int) -> None:
    state = np.uint64(seed)
    for i in range(len(order) - 1, 0, -1):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((state >> np.uint64(32)) * np.uint64(i + 1)) >> np.uint64(32)
        order[i], order[other] = order[other], order[i]


@helper
def _accelerate(
    M: Any, positive: bool, lam: float, tolerance: float, budget: float, listed: Any, order: Array, r: Array, spare: Any
) -> int:
    """Sweep with Nesterov's momentum, which restarts when it leads uphill. Returns the work done."""
    (_, z, w, squares), (z_before, z_ahead, r_before) = listed, spare
    t, objective, since, work = 1.0, np.inf, 0, 0
    while True:
        t, momentum = 0.5 + (0.25 + t * t) ** 0.5, t - 1
        momentum /= t
        for i in order:
            z[i], z_before[i] = z[i] + times(momentum, z[i] - z_before[i]), z[i]
            z_ahead[i] = z[i]
        for i in range(len(r)):
            r[i], r_before[i] = r[i] + times(momentum, r[i] - r_before[i]), r[i]
        if since < _SHUFFLED:
            _shuffle(order, work)
        violation, entries = _sweep(M, positive, lam, listed, order, r)
        work += entries + len(r) // 4 + 1
        if not violation > tolerance or work > budget:
            return work
        before, objective, alignment = objective, 0.0, 0.0
        for i in range(len(r)):
            objective += inner(r[i], r[i]) / 2
        for i in order:
            objective += lam * w[i] * modulus(z[i])
            alignment += squares[i] * inner(z[i] - z_ahead[i], z[i] - z_before[i])
        since += 1
        if objective > before * (1 + 10 * ROUNDOFF) or alignment < 0:
            t, since = 1.0, 0


@helper
def _residual(M: Any, index: Array, z: Array, b: Array, r: Array) -> None:
    for i in range(len(r)):
        r[i] = b[i]
    for i in range(len(z)):
        if z[i] != 0:
            add_column(M, index[i], -z[i], r)


@allocating
def _item(item: int, positive: bool, numbers: Array, M: Any, first: Array, weights: Any, vectors: Any) -> None:
    b, g, x, new, y = vectors[0][item], vectors[1][item], vectors[2][item], vectors[3][item], vectors[4][item]
    lam, tolerance, budget = numbers[item, LAM], numbers[item, TOLERANCE], numbers[item, WORK]
    level, own, index, count = numbers[item, LEVEL], row(weights, item), np.empty(len(x), np.int64), 0
    for j in range(len(x)):
        index[count], new[j] = j, x[j]
        count += (x[j] != 0) | (_size(g[j], positive) > level * _weight(own, j))
    values, reals = np.zeros((3, count), type(wide(x[0]))), np.zeros((2, count))
    residuals, order = np.zeros((2, len(b)), type(wide(b[0]))), np.empty(count, np.int64)
    z, r, work = values[0], residuals[0], 0
    listed, spare = (index, z, reals[0], reals[1]), (values[1], values[2], residuals[1])
    for i in range(count):
        z[i], reals[0, i], index[i] = x[index[i]], _weight(own, index[i]), first[item] + index[i]
        if z[i] != 0:
            reals[1, i] = max(square(M, index[i]), 1e-300)
    while True:
        _residual(M, index, z, b, r)
        if work >= budget:
            break
        for i in range(count):
            order[i] = i
        violation, entries = _sweep(M, positive, lam, listed, order, r)
        work, k = work + entries, 0
        if not violation > tolerance:
            break
        for i in range(count):
            order[k] = i
            k += z[i] != 0
        settled = max(tolerance, _SETTLED * violation)
        work += _accelerate(M, positive, lam, settled, budget - work, listed, order[:k], r, spare)
    for i in range(count):
        new[index[i] - first[item]] = z[i]
    for i in range(len(y)):
        y[i] = r[i]
    numbers[item, WORK] = work


@Threaded
def descend(team: int, positive: bool, numbers: Array, M: Any, first: Array, weights: Any, vectors: Any) -> None:
    """Improve each item's x on its support and the columns where |g|/w is over a level, under x ≥ 0 if `positive`.

    Its columns of M start at `first`. The `vectors` are b, g, x, and room for the new x and its residual. A row of
    `numbers` holds λ, the violation to reach, that level, and the most entries to visit, which becomes how many were.
    """
    spread(team, len(numbers), _item, (positive, numbers, M, first, weights, vectors))
