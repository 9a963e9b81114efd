"""The compiled loops behind `NumbaKernels`.

Arrays are `(items, n)`. Each row is cut into `pieces` spans, so that one long row keeps all threads busy, and a task is
one span. A kernel reads its per-item numbers from `numbers[item]` and writes its partial sums to `sums[task]`.
Arithmetic is in double precision, whatever the arrays hold.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, inner, modulus, part, row, soft, span, times, wide
from torch_l1pareto.kernels.peaks import BLOCK
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper


@helper
def _combine(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, a: Array, b: Array, c: Array, d: Array
) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    k, p, q, r, s = numbers[item], a[item, lo:hi], b[item, lo:hi], c[item, lo:hi], d[item, lo:hi]
    k0, k1, k2, k3, total = k[0], k[1], k[2], k[3], 0.0
    if len(out):
        o = out[item, lo:hi]
        for j in range(p.size):
            o[j] = value = k0 * p[j] + k1 * q[j] + k2 * r[j] + k3 * s[j]
            total += value * value
    else:
        for j in range(p.size):
            total += (k0 * p[j] + k1 * q[j] + k2 * r[j] + k3 * s[j]) ** 2
    sums[task, 0] = total


@Threaded
def combine(
    team: int, pieces: int, sums: Array, numbers: Array, out: Array, a: Array, b: Array, c: Array, d: Array
) -> None:
    """The squared norm of a combination of four real arrays, which is written to `out` unless that has no rows.

    Repeating an array with a zero costs no traffic.
    """
    spread(team, len(sums), _combine, (pieces, sums, numbers, out, a, b, c, d))


@helper
def _norm2_over(
    task: int, pieces: int, sums: Array, numbers: Array, gains: Array, a: Array, b: Array, c: Array, d: Array
) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    k, p, q, r, s = numbers[item], a[item, lo:hi], b[item, lo:hi], c[item, lo:hi], d[item, lo:hi]
    k0, k1, k2, k3, gain, total = k[0], k[1], k[2], k[3], part(gains, item, lo, hi), 0.0
    for j in range(p.size):
        value = times(k0, wide(p[j])) + times(k1, wide(q[j])) + times(k2, wide(r[j])) + times(k3, wide(s[j]))
        total += inner(value, value) / gain[j]
    sums[task, 0] = total


@Threaded
def norm2_over(
    team: int, pieces: int, sums: Array, numbers: Array, gains: Array, a: Array, b: Array, c: Array, d: Array
) -> None:
    spread(team, len(sums), _norm2_over, (pieces, sums, numbers, gains, a, b, c, d))


@helper
def _update(task: int, pieces: int, numbers: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    item, lo, hi = span(task, pieces, a.shape[1])
    k, p, q, r, s = numbers[item], a[item, lo:hi], b[item, lo:hi], c[item, lo:hi], d[item, lo:hi]
    k0, k1, k2, k3 = k[0], k[1], k[2], k[3]
    for j in range(p.size):
        p[j] = k0 * p[j] + k1 * q[j] + k2 * r[j] + k3 * s[j]


@Threaded
def update(team: int, pieces: int, sums: Array, numbers: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    """Overwrite a with such a combination. `combine` would not vectorise if its result were one of its terms."""
    spread(team, len(sums), _update, (pieces, numbers, a, b, c, d))


@helper
def _measure(task: int, pieces: int, sums: Array, u: Array, v: Array) -> None:
    item, lo, hi = span(task, pieces, u.shape[1])
    p, q, pp, pq = u[item, lo:hi], v[item, lo:hi], 0.0, 0.0
    for j in range(p.size):
        value = np.float64(p[j])
        pp += value * value
        pq += value * q[j]
    sums[task, 0], sums[task, 1] = pp, pq


@Threaded
def measure(team: int, pieces: int, sums: Array, u: Array, v: Array) -> None:
    spread(team, len(sums), _measure, (pieces, sums, u, v))


@helper
def _compare(task: int, pieces: int, sums: Array, numbers: Array, gains: Array, vectors: tuple[Array, ...]) -> None:
    item, lo, hi = span(task, pieces, vectors[0].shape[1])
    xs, previous, gs = vectors[0][item, lo:hi], vectors[1][item, lo:hi], vectors[2][item, lo:hi]
    first, second, m = vectors[3][item, lo:hi], vectors[4][item, lo:hi], part(gains, item, lo, hi)
    k, a, b = numbers[item, 0], numbers[item, 1], numbers[item, 2]
    size2 = moved2 = g_norm2 = along_g = v_norm2 = along_v = miss2 = apart2 = 0.0
    for j in range(xs.size):
        gain = 1.0 if gains is None else np.float64(m[j])
        x, g, inverse = wide(xs[j]), times(gain, wide(gs[j])), 1 / gain
        v, apart = times(a, wide(first[j])) + times(b, wide(second[j])), wide(first[j]) - wide(second[j])
        move, miss = x - wide(previous[j]), v - times(k, g)
        size2 += inverse * inner(x, x)
        moved2 += inverse * inner(move, move)
        g_norm2 += inverse * inner(g, g)
        along_g += inverse * inner(g, x)
        v_norm2 += inverse * inner(v, v)
        along_v += inverse * inner(v, x)
        miss2 += inverse * inner(miss, miss)
        apart2 += inverse * inner(apart, apart)
    sums[task, 0], sums[task, 1], sums[task, 2], sums[task, 3] = size2, moved2, g_norm2, along_g
    sums[task, 4], sums[task, 5], sums[task, 6], sums[task, 7] = v_norm2, along_v, miss2, apart2


@Threaded
def compare(team: int, pieces: int, sums: Array, numbers: Array, gains: Array, vectors: tuple[Array, ...]) -> None:
    """The sums of a `Comparison`, in the order of its `NAMES`. `gains` multiply g, and divide every product."""
    spread(team, len(sums), _compare, (pieces, sums, numbers, gains, vectors))


@helper
def _describe(task: int, pieces: int, sums: Array, numbers: Array, new: Array, x: Array, previous: Array) -> None:
    item, lo, hi = span(task, pieces, new.shape[1])
    p, q, r = new[item, lo:hi], x[item, lo:hi], previous[item, lo:hi]
    momentum, length2, alignment, size2 = numbers[item, 0], 0.0, 0.0, 0.0
    for j in range(p.size):
        value, old = np.float64(p[j]), np.float64(q[j])
        move = value - old
        d = move - momentum * (old - r[j])
        length2 += d * d
        alignment += d * move
        size2 += value * value
    sums[task, 0], sums[task, 1], sums[task, 2] = length2, alignment, size2


@Threaded
def describe(team: int, pieces: int, sums: Array, numbers: Array, new: Array, x: Array, previous: Array) -> None:
    spread(team, len(sums), _describe, (pieces, sums, numbers, new, x, previous))


@helper
def _multiply(task: int, pieces: int, out: Array, v: Array, factors: Array) -> None:
    item, lo, hi = span(task, pieces, v.shape[1])
    o, p, q = out[item, lo:hi], v[item, lo:hi], part(factors, item, lo, hi)
    for j in range(o.size):
        o[j] = times(q[j], p[j])


@Threaded
def multiply(team: int, pieces: int, sums: Array, out: Array, v: Array, factors: Array) -> None:
    spread(team, len(sums), _multiply, (pieces, out, v, factors))


@helper
def _add_tangential(
    task: int, pieces: int, sums: Array, out: Array, base: Array, v: Array, u: Array, factors: Array
) -> None:
    item, lo, hi = span(task, pieces, v.shape[1])
    o, p, q, r, k = out[item, lo:hi], base[item, lo:hi], v[item, lo:hi], u[item, lo:hi], factors[item, lo:hi]
    energy = 0.0
    for j in range(o.size):
        value, direction, factor = wide(q[j]), wide(r[j]), np.float64(k[j])
        tangential = value - times(inner(direction, value), direction)
        o[j] = wide(p[j]) + times(factor, tangential)
        energy += factor * inner(tangential, tangential)
    sums[task, 0] = energy


@Threaded
def add_tangential(
    team: int, pieces: int, sums: Array, out: Array, base: Array, v: Array, u: Array, factors: Array
) -> None:
    spread(team, len(sums), _add_tangential, (pieces, sums, out, base, v, u, factors))


@helper
def _dual_norm(task: int, pieces: int, sums: Array, g: Array, weights: Array, peaks: Array) -> None:
    item, first, last = span(task, pieces, peaks.shape[1])
    p, w, top = g[item], row(weights, item), np.int64(0)
    squared = weights is None and np.iscomplexobj(g)  # one root for each block then does
    for block in range(first, last):
        peak = np.int64(0)
        for j in range(np.uint64(block * BLOCK), np.uint64(min((block + 1) * BLOCK, p.size))):
            value = inner(wide(p[j]), wide(p[j])) if squared else modulus(p[j])
            if weights is not None:
                value /= w[j]
            # As integers, moduli keep their order, NaN is the largest, and the maximum vectorises.
            peak = max(peak, np.float64(value).view(np.int64) & 0x7FFF_FFFF_FFFF_FFFF)
        if squared:
            peak = np.float64(np.sqrt(np.int64(peak).view(np.float64))).view(np.int64)
        top, peaks[item, block] = max(top, peak), np.int64(peak).view(np.float64)
    sums[task, 0] = np.int64(top).view(np.float64)


@Threaded
def dual_norm(team: int, pieces: int, sums: Array, g: Array, weights: Array, peaks: Array) -> None:
    spread(team, len(sums), _dual_norm, (pieces, sums, g, weights, peaks))


@helper
def _blend(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, x: Array, g: Array, anchor: Array,
    weights: Array, gains: Array,
) -> None:  # fmt: skip
    item, lo, hi = span(task, pieces, c.shape[1])
    k, o, p, q, r, s = (
        numbers[item],
        out[item, lo:hi],
        c[item, lo:hi],
        x[item, lo:hi],
        g[item, lo:hi],
        anchor[item, lo:hi],
    )
    k0, k1, k2, k3, theta, norm = k[0], k[1], k[2], k[3], k[4], 0.0
    w, m = part(weights, item, lo, hi), part(gains, item, lo, hi)
    for j in range(o.size):
        weight, gain = 1.0, 1.0
        if weights is not None:
            weight = np.float64(w[j])
        if gains is not None:
            gain = np.float64(m[j])
        p[j] = times(k0, wide(p[j])) + times(k1, wide(q[j])) + times(k2 * gain, wide(r[j])) + times(k3, wide(s[j]))
        size = modulus(p[j])
        excess = size - theta * weight * gain
        kept = 0.0 if excess < 0 else excess
        o[j] = soft(p[j], size, kept)
        norm += weight * kept
    sums[task, 0] = norm


@Threaded
def blend(
    team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, x: Array, g: Array, anchor: Array,
    weights: Array, gains: Array,
) -> None:  # fmt: skip
    """Overwrite c with a combination of itself and three more arrays, and `shrink` that by a fifth number.

    `gains` multiply g and the threshold.
    """
    spread(team, len(sums), _blend, (pieces, sums, numbers, out, c, x, g, anchor, weights, gains))


@helper
def _select(task: int, pieces: int, mask: Array, out: Array, a: Array, b: Array) -> None:
    item, lo, hi = span(task, pieces, out.shape[1])
    o, p = out[item, lo:hi], a[item, lo:hi] if mask[item] else b[item, lo:hi]
    for j in range(o.size):
        o[j] = p[j]


@Threaded
def select(team: int, pieces: int, sums: Array, mask: Array, out: Array, a: Array, b: Array) -> None:
    spread(team, len(sums), _select, (pieces, mask, out, a, b))
