"""Compiled loops over a sparse Gram matrix G, whose rows are given in CSR as `starts`, `others` and `values`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from torch_l1pareto.kernels.numba_factor import add, backward_solve, copy, dot, forward_solve
from torch_l1pareto.kernels.numba_pivots import advance, drop
from torch_l1pareto.kernels.threads import helper, serial

Array = Any

_BLOCK = 128  # the most entries that move together
_COUPLED = 1e-3  # the least cosine between an entry's column and those that move with it
_WORST = 0.1  # of the largest violation: what a sweep visits
_MENDED = 0.5  # of its violation: an entry that the visits before it have left with less waits for the next sweep


@serial
def count_neighbours(slots: Array, centres: Array, offsets: Array, counts: Array) -> None:
    """For each centre: how many of the `slots` at these offsets from it are taken, and so not negative."""
    for j, centre in enumerate(centres):
        count = 0
        for offset in offsets:
            count += slots[centre + offset] >= 0
        counts[j] = count


@serial
def list_neighbours(slots: Array, centres: Array, offsets: Array, stencil: Array, others: Array, values: Array) -> None:
    """Those slots, centre by centre, each with the entry of the `stencil` for its offset."""
    count = 0
    for centre in centres:
        for k, offset in enumerate(offsets):
            if slots[centre + offset] >= 0:
                others[count], values[count] = slots[centre + offset], stencil[k]
                count += 1


@serial
def next_probe(starts: Array, others: Array, waiting: Array, taken: Array) -> int:
    """Move to the front of `waiting` rows that share no column, chosen greedily. Returns how many."""
    count = 0
    for i, j in enumerate(waiting):
        row, free = others[starts[j] : starts[j + 1]], True
        for other in row:
            if taken[other]:
                free = False
                break
        if free:
            for other in row:
                taken[other] = True
            waiting[i], waiting[count] = waiting[count], j
            count += 1
    return count


@serial
def read_rows(starts: Array, others: Array, values: Array, rows: Array, places: Array, response: Array) -> None:
    """Fill in these rows from the `response` to their probe."""
    for j in rows:
        for p in range(starts[j], starts[j + 1]):
            values[p] = response[places[others[p]]]


@helper
def _violation(x: float, g: float, price: float, positive: bool) -> float:
    """How far the correlation g is from what is optimal for x, as a share of the price."""
    if x != 0:
        return abs(g - math.copysign(price, x)) / price
    return (g if positive else abs(g)) / price - 1


@helper
def _block(j: int, G: Any, squares: Array, x: Array, members: Array) -> int:
    """List the entries of the support whose columns are most like j's, and then j. Returns how many."""
    (starts, others, values), least, k = G, _COUPLED**2 * squares[j], _BLOCK
    while k == _BLOCK:
        k = 0
        for p in range(starts[j], starts[j + 1]):
            i = others[p]
            if x[i] != 0 and i != j and values[p] ** 2 > least * squares[i] and k < _BLOCK:
                members[k] = i
                k += 1
        least *= 4
    members[k] = j
    return k + 1


@helper
def _factor(G: Any, members: Array, positions: Array, L: Array, k: int, damping: float) -> bool:
    """The Cholesky factor of the block with a larger diagonal, unless the errors in G outweigh that."""
    starts, others, values = G
    for a in range(k):
        row = L[a]
        for c in range(a + 1):
            row[c] = 0.0
        for p in range(starts[members[a]], starts[members[a] + 1]):
            if 0 <= positions[others[p]] <= a:
                row[positions[others[p]]] = values[p]
        for c in range(a):
            row[c] = (row[c] - dot(row, L[c], c)) / L[c, c]
        left = row[a] * (1 + damping) - dot(row, row, a)
        if not left > row[a] * damping / 2:
            return False
        row[a] = math.sqrt(left)
    return True


@helper
def _minimize(x: Array, g: Array, price: Array, members: Array, factor: Any, work: Array, k: int) -> int:
    """Go to the optimum over the block with its signs, dropping entries that reach zero. Returns how many are left.

    The last move stays in `work[4]`. If nothing was dropped, it is the whole move, in more digits than x shows.
    """
    values, s, u, move, L = work[0], work[1], work[2], work[4], factor[1]
    for a in range(k):
        i = members[a]
        values[a], s[a] = x[i], math.copysign(price[i], x[i] if x[i] != 0 else g[i])
        u[a], x[i] = g[i] - s[a], 0.0
    forward_solve(L, u, k)
    while True:
        copy(move, u, k)
        backward_solve(L, move, k)
        blocking, length = advance(values, s, move, k, 1.0)
        if blocking < 0:
            break
        add(u, -length, u, k)
        drop(blocking, work, members, factor, k)
        k -= 1
    for a in range(k):
        x[members[a]] = values[a] if values[a] * s[a] > 0 else 0.0
    return k


@helper
def _visit(j: int, G: Any, squares: Array, price: Array, state: Any, damping: float, room: Any) -> float:
    """Move entry j and its block. Returns the work done, which is infinite if G has no factor."""
    (starts, others, values), (x, moves, g), (members, moving, positions, before, factor, work) = G, state, room
    k = _block(j, G, squares, x, members)
    for a in range(k):
        positions[members[a]], moving[a], before[a] = a, members[a], x[members[a]]
    while not _factor(G, members, positions, factor[1], k, damping):
        if (damping := 10 * damping) > 1:
            return math.inf
    dropped = k - _minimize(x, g, price, moving, factor, work, k)
    done = k**3 / 12 + (10 + 2 * dropped) * k**2
    for a in range(k):
        i = members[a]
        positions[i], move = -1, x[i] - before[a] if dropped or x[i] == 0 else work[4, a]
        moves[i] += move
        for p in range(starts[i], starts[i + 1]):
            g[others[p]] -= move * values[p]
        done += 3 * (starts[i + 1] - starts[i])
    return done


@serial
def descend(
    G: Any, squares: Array, price: Array, positive: bool, state: Any, tolerance: float, damping: float, most: float
) -> float:
    """Lower ½‖b − Ax‖² + Σ price·|x|, given the diagonal `squares`. Returns the work done.

    The `state` is changed in place: x, the sum of its moves, which keeps digits that x loses, and g = Aᴴr.
    Each entry whose violation is over the `tolerance` moves together with its neighbours in the support, to their joint
    optimum. That ends early once the work, in about nanoseconds, is over the `most`.
    """
    x, _, g = state
    factor = np.empty((_BLOCK, 0)), np.empty((_BLOCK, _BLOCK)), False
    lists = np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.int64), np.empty(len(x), np.int64)
    room, violations, done = (*lists, np.empty(_BLOCK), factor, np.zeros((5, _BLOCK))), np.empty(len(x)), 0.0
    while done < most:
        worst, done = 0.0, done + 4 * len(x)
        for j in range(len(x)):
            lists[2][j], violations[j] = -1, _violation(x[j], g[j], price[j], positive)
            worst = max(worst, violations[j])
        if not worst > tolerance:
            break
        least = max(tolerance, _WORST * worst)
        for j, violation in enumerate(violations):
            due = violation > least and done < most
            if due and _violation(x[j], g[j], price[j], positive) > max(least, _MENDED * violation):
                done += _visit(j, G, squares, price, state, damping, room)
    return done
