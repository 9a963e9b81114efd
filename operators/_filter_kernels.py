"""The two-channel filtering loop from which both wavelet transforms are built on the CPU.

Signals are flat and real; their `width` is 2 where they hold complex numbers, and 1 otherwise.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.simd import Pointer, lanes, load, repeat, store, zero
from torch_l1pareto.kernels.threads import helper, inlined
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals

Array = np.ndarray


@helper
def _filtered_once(a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, n: int) -> tuple[Any, Any]:
    """One vector of each. The sums are in the order of `filtered`, so that no result depends on where a run ends."""
    p = q = zero(a)
    for t in range(T if n > 0 else 0):
        u, v, w = load(a + at[2 * t], n), load(b + at[2 * t + 1], n), taps + 4 * t
        p, q = p + u * repeat(w) + v * repeat(w + 1), q + u * repeat(w + 2) + v * repeat(w + 3)
    return p, q


@inlined
def filtered(a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, n: int) -> tuple[Any, ...]:
    """The first two vectors of p and then of q, as in `filter_pair`, with zeros from entry n on."""
    V = lanes(a)
    if n < 2 * V:
        p0, q0 = _filtered_once(a, b, at, taps, T, n)
        p1, q1 = _filtered_once(a + V, b + V, at, taps, T, n - V)
        return p0, p1, q0, q1
    p0 = p1 = q0 = q1 = zero(a)
    for t in range(T):
        u, v, w = a + at[2 * t], b + at[2 * t + 1], taps + 4 * t
        u0, u1, v0, v1 = load(u, V), load(u + V, V), load(v, V), load(v + V, V)
        pu, pv, qu, qv = repeat(w), repeat(w + 1), repeat(w + 2), repeat(w + 3)
        p0, p1 = p0 + u0 * pu + v0 * pv, p1 + u1 * pu + v1 * pv
        q0, q1 = q0 + u0 * qu + v0 * qv, q1 + u1 * qu + v1 * qv
    return p0, p1, q0, q1


@inlined
def store_two(p: Pointer, n: int, first: Any, second: Any) -> None:
    """The first n entries at most."""
    store(p, n, first)
    store(p + lanes(p), n - lanes(p), second)


@helper
def filter_pair(a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, p: Pointer, q: Pointer, n: int) -> None:
    """(p[i], q[i]) = Σₜ taps[t] @ (a[at[2t] + i], b[at[2t + 1] + i]) for i < n, where taps is `(T, 2, 2)`."""
    for i in range(0, n, 2 * lanes(a)):
        p0, p1, q0, q1 = filtered(a + i, b + i, at, taps, T, n - i)
        store_two(p + i, n - i, p0, p1)
        store_two(q + i, n - i, q0, q1)


@helper
def copy(x: Pointer, y: Pointer, n: int) -> None:
    """y[:n] = x[:n]."""
    for i in range(0, n, lanes(x)):
        store(y + i, n - i, load(x + i, n - i))


@helper
def wrap(i: int, n: int) -> int:
    """i % n for an i that is seldom outside, without a division."""
    while i < 0:
        i += n
    while i >= n:
        i -= n
    return i


def flat(x: Array, taps: Array) -> tuple[Array, int]:
    """The reals of x at the precision of `taps`, and its `width`."""
    return as_reals(x).astype(taps.dtype, copy=False), 2 if x.dtype.kind == "c" else 1


def shaped(reals: Array, width: int, shape: Shape) -> Array:
    """The inverse of `flat`."""
    return (reals if width == 1 else reals.view(f"c{2 * reals.itemsize}")).reshape(shape)
