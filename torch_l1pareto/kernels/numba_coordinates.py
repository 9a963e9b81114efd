"""The compiled loop of coordinate descent on ½‖r‖² + λΣw‖x‖, in double precision, one item at a time.

It works on some terms of that sum, `listed` as in `numba_terms`. A sweep visits some of those in a given `order`. Its
violation is the most by which a term that it came to was from optimal, in units of λ.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_columns import add_column
from torch_l1pareto.kernels.numba_scalars import inner, row, times, wide
from torch_l1pareto.kernels.numba_terms import ROUNDOFF, entry_or, move, term_size
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, allocating, helper

Array = Any
LAM, TOLERANCE, LEVEL, WORK = range(4)  # the columns of `numbers`

_SETTLED = 0.1  # of the violation among all listed columns: what the support reaches before they are swept again
# Sweeps after a restart that take a new random order. Any fixed one is slow if the columns share a mean, but momentum
# builds up only under a fixed one.
_SHUFFLED = 8


def _unless_none(condition: Any, array: Any) -> Any:
    """The array, or None if the condition is None."""


define(_unless_none, inline=True)(
    lambda condition, array: (
        (lambda condition, array: None) if condition is types.none else (lambda condition, array: array)
    )
)


@helper
def _span(bounds: Array, i: int) -> Any:
    """The places of term i."""
    return range(entry_or(bounds, i, i), entry_or(bounds, i + 1, i + 1))


@helper
def _sweep(M: Any, positive: bool, lam: float, listed: Any, order: Array, r: Array, room: Any) -> tuple[float, int]:
    """Returns the violation, and how many entries of M the columns have."""
    violation, entries = 0.0, 0
    for i in order:
        distance, read = move(listed[4], M, positive, lam, listed, i, r, room)
        violation, entries = max(violation, distance), entries + read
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
    (_, z, w, curvatures, bounds), (z_before, z_ahead, r_before, room) = listed, spare
    t, objective, since, work = 1.0, np.inf, 0, 0
    while True:
        t, momentum = 0.5 + (0.25 + t * t) ** 0.5, t - 1
        momentum /= t
        for i in order:
            for k in _span(bounds, i):
                z[k], z_before[k] = z[k] + times(momentum, z[k] - z_before[k]), z[k]
                z_ahead[k] = z[k]
        for i in range(len(r)):
            r[i], r_before[i] = r[i] + times(momentum, r[i] - r_before[i]), r[i]
        if since < _SHUFFLED:
            _shuffle(order, work)
        violation, entries = _sweep(M, positive, lam, listed, order, r, room)
        work += entries + len(r) // 4 + 1
        if not violation > tolerance or work > budget:
            return work
        before, objective, alignment = objective, 0.0, 0.0
        for i in range(len(r)):
            objective += inner(r[i], r[i]) / 2
        for i in order:
            objective += lam * w[i] * term_size(bounds, i, z, False)
            for k in _span(bounds, i):
                alignment += curvatures[i] * inner(z[k] - z_ahead[k], z[k] - z_before[k])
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
def _list(positive: bool, level: float, starts: Array, weights: Array, g: Array, x: Array) -> Any:
    """The terms that are nonzero or correlated beyond the level, with an `index` of places in x."""
    terms, count, places = len(x) if starts is None else len(starts) - 1, 0, 0
    chosen = np.empty(terms, np.int64)
    for term in range(terms):
        chosen[count], correlated = term, term_size(starts, term, g, positive) > level * entry_or(weights, term, 1.0)
        wanted = correlated | (term_size(starts, term, x, False) != 0)
        count, places = count + wanted, places + wanted * len(_span(starts, term))
    index, z, reals = np.empty(places, np.int64), np.empty(places, type(wide(x[0]))), np.zeros((2, count))
    ends, places = np.zeros(count + 1, np.int64), 0
    for i in range(count):
        for j in _span(starts, chosen[i]):
            index[places], z[places], places = j, x[j], places + 1
        reals[0, i], ends[i + 1] = entry_or(weights, chosen[i], 1.0), places
    return index, z, reals[0], reals[1], ends


@allocating
def _item(
    item: int, positive: bool, numbers: Array, M: Any, first: Array, starts: Array, members: Array, weights: Any,
    vectors: Any,
) -> None:  # fmt: skip
    b, g, x, new, y = vectors[0][item], vectors[1][item], vectors[2][item], vectors[3][item], vectors[4][item]
    lam, tolerance, budget = numbers[item, LAM], numbers[item, TOLERANCE], numbers[item, WORK]
    index, z, w, curvatures, ends = _list(positive, numbers[item, LEVEL], starts, row(weights, item), g, x)
    for k in range(len(z)):
        index[k] = first[item] + entry_or(members, index[k], index[k])
    values, residuals = np.zeros((3, len(z)), z.dtype), np.zeros((3, len(b)), type(wide(b[0])))
    r, room, order, work = residuals[0], (values[2], residuals[2]), np.empty(len(w), np.int64), 0
    listed, spare = (index, z, w, curvatures, _unless_none(starts, ends)), (values[0], values[1], residuals[1], room)
    while True:
        _residual(M, index, z, b, r)
        if work >= budget:
            break
        for i in range(len(w)):
            order[i] = i
        violation, entries = _sweep(M, positive, lam, listed, order, r, room)
        work, count = work + entries, 0
        if not violation > tolerance:
            break
        for i in range(len(w)):
            order[count] = i
            count += term_size(listed[4], i, z, False) != 0
        settled = max(tolerance, _SETTLED * violation)
        work += _accelerate(M, positive, lam, settled, budget - work, listed, order[:count], r, spare)
    for j in range(len(new)):
        new[j] = 0
    for k in range(len(z)):
        new[index[k] - first[item]] = z[k]
    for i in range(len(y)):
        y[i] = r[i]
    numbers[item, WORK] = work


@Threaded
def descend(
    team: int, positive: bool, numbers: Array, M: Any, first: Array, starts: Array, members: Array, weights: Any,
    vectors: Any,
) -> None:  # fmt: skip
    """Improve each item's x on its support and the terms where ‖g‖/w is over a level, under x ≥ 0 if `positive`.

    Its columns of M start at `first`. The `vectors` are b, g, x, and room for the new x and its residual. A row of
    `numbers` holds λ, the violation to reach, that level, and the most entries to visit, which becomes how many were.
    Given the `starts` of groups, g and x are in the order of those, and `members` are their columns.
    """
    spread(team, len(numbers), _item, (positive, numbers, M, first, starts, members, weights, vectors))
