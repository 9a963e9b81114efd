"""The compiled loops behind `NumbaKernels`.

Arrays are `(items, n)`. Each row is cut into `pieces` spans, so that one long row keeps all threads busy, and a task is
one span. A kernel reads its per-item numbers from `numbers[item]` and writes its partial sums to `sums[task]`.
Arithmetic is in double precision, whatever the arrays hold. Tasks are passed as signed integers: with the unsigned
index of a `prange`, Numba would compile each body twice.
"""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np
from numba import prange
from numba.extending import overload

from torch_l1pareto.kernels.threads import Threaded, serial

Array = Any


def _wide(z: Any) -> Any:
    """z in double precision."""


def _modulus(z: Any) -> Any:
    """|z| in double precision."""


def _inner(a: Any, b: Any) -> Any:
    """Re(āb)."""


def _times(a: Any, z: Any) -> Any:
    """az for a real a."""


def _soft(z: Any, modulus: Any, kept: Any) -> Any:
    """The number with the phase of z, whose `modulus` is given, and the modulus `kept`."""


def _is_complex(z: Any) -> bool:
    return isinstance(z, numba.types.Complex)


# Spelled out in real arithmetic, complex numbers vectorise. Numba matches these signatures with their lambdas', so
# they can carry no annotations.
overload(_wide)(lambda z: (lambda z: np.complex128(z)) if _is_complex(z) else (lambda z: np.float64(z)))
overload(_inner)(
    lambda a, b: (lambda a, b: a.real * b.real + a.imag * b.imag) if _is_complex(a) else (lambda a, b: a * b)
)
overload(_modulus)(
    lambda z: (lambda z: math.sqrt(_inner(_wide(z), _wide(z)))) if _is_complex(z) else (lambda z: abs(_wide(z)))
)
overload(_times)(lambda a, z: (lambda a, z: complex(a * z.real, a * z.imag)) if _is_complex(z) else lambda a, z: a * z)
overload(_soft)(
    lambda z, modulus, kept: (
        (lambda z, modulus, kept: _times(kept / max(modulus, 1e-300), z))
        if _is_complex(z)
        else (lambda z, modulus, kept: math.copysign(kept, _wide(z)))
    )
)


@serial
def _span(task: int, pieces: int, n: int) -> tuple[Any, ...]:
    item, piece = divmod(task, pieces)
    return item, piece * n // pieces, (piece + 1) * n // pieces


@serial
def _combine(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, a: Array, b: Array, c: Array, d: Array
) -> None:
    item, lo, hi = _span(task, pieces, out.shape[1])
    k, o = numbers[item], out[item, lo:hi]
    p, q, r, s = a[item, lo:hi], b[item, lo:hi], c[item, lo:hi], d[item, lo:hi]
    k0, k1, k2, k3, total = k[0], k[1], k[2], k[3], 0.0
    for j in range(o.size):
        value = k0 * p[j] + k1 * q[j] + k2 * r[j] + k3 * s[j]
        o[j] = value
        total += value * value
    sums[task, 0] = total


@Threaded
def combine(pieces: int, sums: Array, numbers: Array, out: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    """A combination of four real arrays, and its squared norm. Repeating an array with a zero costs no traffic."""
    for task in prange(len(sums)):
        _combine(np.int64(task), pieces, sums, numbers, out, a, b, c, d)


@serial
def _measure(task: int, pieces: int, sums: Array, u: Array, v: Array) -> None:
    item, lo, hi = _span(task, pieces, u.shape[1])
    p, q, pp, pq = u[item, lo:hi], v[item, lo:hi], 0.0, 0.0
    for j in range(p.size):
        value = np.float64(p[j])
        pp += value * value
        pq += value * q[j]
    sums[task, 0], sums[task, 1] = pp, pq


@Threaded
def measure(pieces: int, sums: Array, u: Array, v: Array) -> None:
    for task in prange(len(sums)):
        _measure(np.int64(task), pieces, sums, u, v)


@serial
def _residual(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, b: Array, Ax: Array, r: Array, previous: Array
) -> None:
    item, lo, hi = _span(task, pieces, out.shape[1])
    o, p, q, s, t = out[item, lo:hi], b[item, lo:hi], Ax[item, lo:hi], r[item, lo:hi], previous[item, lo:hi]
    momentum, norm2, along_b, change2 = numbers[item, 0], 0.0, 0.0, 0.0
    for j in range(o.size):
        rounded = p[j] - q[j]
        o[j] = rounded
        value, old = np.float64(rounded), np.float64(s[j])
        change = value - old - momentum * (old - t[j])
        norm2 += value * value
        along_b += value * p[j]
        change2 += change * change
    sums[task, 0], sums[task, 1], sums[task, 2] = norm2, along_b, change2


@Threaded
def residual(pieces: int, sums: Array, numbers: Array, out: Array, b: Array, Ax: Array, r: Array, old: Array) -> None:
    for task in prange(len(sums)):
        _residual(np.int64(task), pieces, sums, numbers, out, b, Ax, r, old)


@serial
def _dual_norm(task: int, pieces: int, sums: Array, g: Array, weights: Array) -> None:
    item, lo, hi = _span(task, pieces, g.shape[1])
    p = g[item, lo:hi]
    if weights is not None:
        w = weights[item % len(weights), lo:hi]
    top: Any = 0
    for j in range(p.size):
        value = _modulus(p[j])
        if weights is not None:
            value /= w[j]
        # As integers, moduli keep their order, NaN is the largest, and the maximum vectorises.
        top = max(top, np.float64(value).view(np.int64) & 0x7FFF_FFFF_FFFF_FFFF)
    sums[task, 0] = np.int64(top).view(np.float64)


@Threaded
def dual_norm(pieces: int, sums: Array, g: Array, weights: Array) -> None:
    for task in prange(len(sums)):
        _dual_norm(np.int64(task), pieces, sums, g, weights)


@serial
def _moduli(task: int, pieces: int, out: Array, c: Array) -> None:
    item, lo, hi = _span(task, pieces, c.shape[1])
    o, p = out[item, lo:hi], c[item, lo:hi]
    for j in range(o.size):
        o[j] = _modulus(p[j])


@serial
def _guess(item: int, numbers: Array, m: Array, weights: Array, stride: int) -> None:
    """Set θ to about that of every `stride`-th entry alone."""
    p, theta = m[item, ::stride], 0.0
    radius = numbers[item, 0] * p.size / m.shape[1]
    while True:
        mass, slope = 0.0, 0.0
        for j in range(p.size):
            value, weight = _modulus(p[j]), 1.0
            if weights is not None:
                weight = np.float64(weights[item % len(weights), j * stride])
            counted = weight if value > theta * weight else 0.0
            mass += value * counted
            slope += weight * counted
        numbers[item, 1] = root = (mass - radius) / slope if mass > radius else 0.0
        if not root > 1.03 * theta:
            return
        theta = root


@serial
def _tail(task: int, pieces: int, sums: Array, numbers: Array, c: Array, weights: Array) -> None:
    """Σ w|c|, Σ w² and the count, over the entries with |c| > θw."""
    item, lo, hi = _span(task, pieces, c.shape[1])
    theta, p = numbers[item, 1], c[item, lo:hi]
    if numbers[item, 2] == -2:
        return
    mass, slope, count = 0.0, 0.0, 0
    if weights is None:
        for j in range(p.size):
            value = _modulus(p[j])
            mass += value if value > theta else 0.0
            count += value > theta
        slope = count
    else:
        w = weights[item % len(weights), lo:hi]
        for j in range(p.size):
            value, weight = _modulus(p[j]), np.float64(w[j])
            above = value > theta * weight
            mass += value * weight if above else 0.0
            slope += weight * weight if above else 0.0
            count += above
    sums[task, 0], sums[task, 1], sums[task, 2] = mass, slope, count


@serial
def _newton(pieces: int, sums: Array, numbers: Array) -> bool:
    """One Newton step for each row of `numbers`: radius, θ, and the last count (-1 at first, -2 once finished)."""
    unfinished = False
    for item in range(len(numbers)):
        radius, theta, last = numbers[item, 0], numbers[item, 1], numbers[item, 2]
        if last == -2:
            continue
        mass, slope, count = 0.0, 0.0, 0.0
        for task in range(item * pieces, (item + 1) * pieces):
            mass, slope, count = mass + sums[task, 0], slope + sums[task, 1], count + sums[task, 2]
        root = (mass - radius) / slope if mass > radius else 0.0
        if count == last or root == theta or (last >= 0 and not root > theta):
            numbers[item, 2] = -2
        else:
            numbers[item, 1], numbers[item, 2], unfinished = root, count, True
    return unfinished


@serial
def _shrink(
    task: int,
    pieces: int,
    sums: Array,
    numbers: Array,
    out: Array,
    c: Array,
    m: Array,
    weights: Array,
    x: Array,
    old: Array,
) -> None:
    item, lo, hi = _span(task, pieces, c.shape[1])
    theta, momentum, o, p, q = numbers[item, 1], numbers[item, 3], out[item, lo:hi], c[item, lo:hi], m[item, lo:hi]
    if weights is not None:
        w = weights[item % len(weights), lo:hi]
    if x is not None:
        s, t = x[item, lo:hi], old[item, lo:hi]
    norm, length2, alignment, size2 = 0.0, 0.0, 0.0, 0.0
    for j in range(o.size):
        modulus, weight = _modulus(q[j]), 1.0
        if weights is not None:
            weight = np.float64(w[j])
        excess = modulus - theta * weight
        kept = 0.0 if excess < 0 else excess
        value = _soft(p[j], modulus, kept)
        o[j] = value
        norm += weight * kept
        if x is not None:
            move = value - _wide(s[j])
            d = move - _times(momentum, _wide(s[j]) - _wide(t[j]))
            length2 += _inner(d, d)
            alignment += _inner(d, move)
            size2 += kept * kept
    sums[task, 0], sums[task, 1], sums[task, 2], sums[task, 3] = norm, length2, alignment, size2


@Threaded
def shrink(
    pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, x: Array, old: Array
) -> None:
    """Soft thresholding of c. Given `x` and `old`, also the sums of a `Step`. `numbers` is as in `project`."""
    for task in prange(len(sums)):
        _shrink(np.int64(task), pieces, sums, numbers, out, c, c, weights, x, old)


@Threaded
def project(
    pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, x: Array, old: Array,
    m: Array, fill: Array, stride: int | None,
) -> None:  # fmt: skip
    """Find θ and, given `out`, `shrink` by it. A row of `numbers` is the radius, a guess of θ, -1 and the momentum.

    m has the moduli of c, so that no pass but one takes square roots. It is c itself, or is to be filled as `fill`.
    """
    if fill is not None:
        for task in prange(len(sums)):
            _moduli(np.int64(task), pieces, fill, c)
    if stride is not None:
        for item in prange(len(c)):
            _guess(np.int64(item), numbers, m, weights, stride)
    unfinished = True
    while unfinished:
        for task in prange(len(sums)):
            _tail(np.int64(task), pieces, sums, numbers, m, weights)
        unfinished = _newton(pieces, sums, numbers)
    if out is not None:
        for task in prange(len(sums)):
            _shrink(np.int64(task), pieces, sums, numbers, out, c, m, weights, x, old)


@serial
def _clip(task: int, pieces: int, numbers: Array, out: Array, p: Array, z: Array, weights: Array) -> None:
    item, lo, hi = _span(task, pieces, p.shape[1])
    step, o, q, r = numbers[item, 0], out[item, lo:hi], p[item, lo:hi], z[item, lo:hi]
    if weights is not None:
        w = weights[item % len(weights), lo:hi]
    for j in range(o.size):
        value, weight = _wide(q[j]) + _times(step, _wide(r[j])), 1.0
        if weights is not None:
            weight = np.float64(w[j])
        modulus = _modulus(value)
        o[j] = _soft(value, modulus, weight if modulus > weight else modulus)


@Threaded
def clip(pieces: int, sums: Array, numbers: Array, out: Array, p: Array, z: Array, weights: Array) -> None:
    for task in prange(len(sums)):
        _clip(np.int64(task), pieces, numbers, out, p, z, weights)


@serial
def _select(task: int, pieces: int, mask: Array, out: Array, a: Array, b: Array) -> None:
    item, lo, hi = _span(task, pieces, out.shape[1])
    o, p = out[item, lo:hi], a[item, lo:hi] if mask[item] else b[item, lo:hi]
    for j in range(o.size):
        o[j] = p[j]


@Threaded
def select(pieces: int, sums: Array, mask: Array, out: Array, a: Array, b: Array) -> None:
    for task in prange(len(sums)):
        _select(np.int64(task), pieces, mask, out, a, b)
