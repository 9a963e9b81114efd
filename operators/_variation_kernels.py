"""The exact proximal map of total variation along one real line, in linear time.

It is the dynamic programme of N. A. Johnson (J. Comput. Graph. Stat. 22(2), 2013). The least cost of the entries up to
i, as a function of x[i], has an increasing, piecewise linear derivative. The jump to the next entry clips that
derivative to ±λ[i], which cuts knots off both ends and adds one to each. Back from the last entry, x[i] is then
x[i + 1] clipped to the interval between those two knots.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import Array, row, span
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

Three = tuple[Array, Array, Array]

_COST = 8  # of an entry, in entries of a plain pass


@helper
def _weight(w: Array, i: int) -> float:
    return 1.0 if w is None else np.float64(w[i])


@helper
def _forward(z: Array, v: Array, s: float, w: Array, most: float, knots: Array, ends: Array) -> None:
    """Fill `ends` with each entry's interval. `knots` is a deque of places and changes of slope."""
    n = len(z)
    left, right, before = n, n - 1, 0.0
    for i in range(n):
        c, lam = z[i] + s * v[i], min(s * _weight(w, i), most) if i < n - 1 else 0.0
        slope, level = 1.0, c + (before - lam)  # the derivative is slope·t − level − λ
        while left <= right and slope * knots[left, 0] < level:
            slope, level = slope + knots[left, 1], level + knots[left, 1] * knots[left, 0]
            left += 1
        left -= 1
        ends[i, 0] = knots[left, 0] = level / slope
        knots[left, 1] = slope
        slope, level = 1.0, c - (before - lam)  # and from the other end, slope·t − level + λ
        while left < right and slope * knots[right, 0] > level:
            slope, level = slope - knots[right, 1], level - knots[right, 1] * knots[right, 0]
            right -= 1
        right += 1
        ends[i, 1] = knots[right, 0] = level / slope
        knots[right, 1], before = -slope, lam


@helper
def _line(item: int, s: float, relaxation: float, old: Three, new: Three, w: Array, knots: Array, ends: Array) -> None:
    z, old_p, old_v = old[0][item], old[1][item], old[2][item]
    p, v, x = new[0][item], new[1][item], new[2][item]
    # No sum of c − x exceeds `most`, so a larger λ changes nothing, except that it would drown c in round-off.
    n, first, spread_out = len(z), z[0] + s * old_v[0], 0.0
    for i in range(n):
        spread_out += abs(z[i] + s * old_v[i] - first)
    most = 2 * spread_out
    _forward(z, old_v, s, w, most, knots, ends)
    level, dual = ends[n - 1, 0] + 0 * most, 0.0  # NaN anywhere reaches x
    for i in range(n - 1, -1, -1):
        bound = min(_weight(w, i), most / s) if i < n - 1 else 0.0
        low, high = ends[i, 0], ends[i, 1]
        dual = -bound if level < low else bound if level > high else max(min(dual, bound), -bound)
        level = low if level < low else high if level > high else level
        change = (z[i] - level) / s
        x[i], p[i], v[i] = level, old_p[i] + relaxation * (dual - old_p[i]), old_v[i] + relaxation * change
        dual += old_v[i] + change


@helper
def _share(task: int, s: Array, relaxation: float, old: Three, new: Three, weights: Array, room: Array) -> None:
    n = old[0].shape[1]
    _, first, last = span(task, len(room), len(s))
    for item in range(first, last):
        _line(item, s[item], relaxation, old, new, row(weights, item), room[task, n:], room[task, :n])


@Threaded
def _run(team: int, s: Array, relaxation: float, old: Three, new: Three, weights: Array, room: Array) -> None:
    spread(team, len(room), _share, (s, relaxation, old, new, weights, room))


def proximal(state: Three, s: Numbers, relaxation: float, weights: Array) -> Three:
    """From the vectors z, p and v: p and v over-relaxed towards p* and Dᵀp*, and x = z + s(v − Dᵀp*).

    That x minimises Σ w|Dx| + ‖x − z − sv‖²/(2s), for differences D with a mirrored end.
    """
    z = state[0]
    (items, n), lengths = z.shape, np.empty(len(z))
    lengths[:], threads = s, min(threads_for(_COST * z.size), items)
    new = pool.empty(z.shape, z.dtype), pool.empty(z.shape, z.dtype), pool.empty(z.shape, z.dtype)
    _run(threads, lengths, relaxation, state, new, weights, pool.empty((threads, 3 * n, 2), np.dtype(np.float64)))
    return new
