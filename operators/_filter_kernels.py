"""The two-channel filtering loop from which both wavelet transforms are built on the CPU.

Signals are flat and real; their `width` is 2 where they hold complex numbers, and 1 otherwise.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.simd import Pointer, lanes, load, repeat, store, zero
from torch_l1pareto.kernels.threads import helper
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import as_reals

Array = np.ndarray


@helper
def filter_pair(a: Pointer, b: Pointer, at: Pointer, taps: Pointer, T: int, p: Pointer, q: Pointer, n: int) -> None:
    """(p[i], q[i]) = Σₜ taps[t] @ (a[at[2t] + i], b[at[2t + 1] + i]) for i < n, where taps is `(T, 2, 2)`."""
    for i in range(0, n, lanes(a)):
        first = second = zero(a)
        for t in range(T):
            u, v = load(a + at[2 * t] + i, n - i), load(b + at[2 * t + 1] + i, n - i)
            first += u * repeat(taps + 4 * t) + v * repeat(taps + 4 * t + 1)
            second += u * repeat(taps + 4 * t + 2) + v * repeat(taps + 4 * t + 3)
        store(p + i, n - i, first)
        store(q + i, n - i, second)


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
