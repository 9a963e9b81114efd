"""The orthonormal DCT of real lines of even length n, around torch's complex FFT of length h = n/2.

In Makhoul's order, the samples pair up as complex numbers. With Z their FFT, a[k]·Z[k] + b[k]·conj(Z[h − k]) is
y[k] − i·y[n − k]. Torch sets a complex FFT up several times faster than a real one, and no line meets another.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, pieces_for, threads_for
from torch_l1pareto.linop.runs import runs

Array = np.ndarray

_REORDER, _RESTORE, _SPLIT, _JOIN = range(4)


@helper
def _reorder(x: Array, v: Array, lo: int, hi: int, back: bool) -> None:
    """Makhoul's order of x into v, or `back`, for the pairs of x from lo to hi."""
    last, one = np.uint64(len(x) - 1), np.uint64(1)
    if back:
        for j in range(np.uint64(lo), np.uint64(hi)):
            x[j + j], x[j + j + one] = v[j], v[last - j]
    else:
        for j in range(np.uint64(lo), np.uint64(hi)):
            v[j], v[last - j] = x[j + j], x[j + j + one]


@helper
def _split(Z: Array, y: Array, t: Array, lo: int, hi: int) -> None:
    n, one, (ar, ai, br, bi) = np.uint64(len(y)), np.uint64(1), (t[0], t[1], t[2], t[3])
    for k in range(np.uint64(max(lo, 1)), np.uint64(hi)):
        p, q, r, s = Z[k + k], Z[k + k + one], Z[n - k - k], Z[n - k - k + one]
        y[k] = ar[k] * p - ai[k] * q + br[k] * r + bi[k] * s
        y[n - k] = br[k] * s - bi[k] * r - ar[k] * q - ai[k] * p
    if lo == 0:
        y[0], y[len(y) // 2] = ar[0] * (Z[0] + Z[1]), ar[0] * (Z[0] - Z[1])


@helper
def _join(y: Array, Z: Array, t: Array, lo: int, hi: int) -> None:
    """The transpose of `_split`."""
    n, h, one, (ar, ai, br, bi) = np.uint64(len(y)), np.uint64(len(y) // 2), np.uint64(1), (t[0], t[1], t[2], t[3])
    for k in range(np.uint64(max(lo, 1)), np.uint64(hi)):
        p, q, r, s = y[k], y[n - k], y[h - k], y[h + k]
        Z[k + k] = ar[k] * p - ai[k] * q + br[h - k] * r - bi[h - k] * s
        Z[k + k + one] = bi[h - k] * r + br[h - k] * s - ai[k] * p - ar[k] * q
    if lo == 0:
        Z[0], Z[1] = ar[0] * (y[0] + y[h]), ar[0] * (y[0] - y[h])


@helper
def _part(task: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
    line, lo, hi = span(task, pieces, source.shape[1] // 2)
    if step == _REORDER:
        _reorder(source[line], target[line], lo, hi, np.bool_(False))
    elif step == _RESTORE:
        _reorder(target[line], source[line], lo, hi, np.bool_(True))
    elif step == _SPLIT:
        _split(source[line], target[line], table, lo, hi)
    else:
        _join(source[line], target[line], table, lo, hi)


@Threaded
def _run(team: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
    spread(team, len(source) * pieces, _part, (pieces, step, source, target, table))


@lru_cache(maxsize=8)
def _table(n: int, real: Any) -> Array:
    """The real and imaginary parts of a and of b. The first entry is the scale of y[0] and y[h], which are apart."""
    angle = -np.pi / n * np.arange(n // 2)
    t, turned = np.exp(0.5j * angle), 1j * np.exp(2.5j * angle)
    a, b = t - turned, t + turned
    table: Array = (np.stack([a.real, a.imag, b.real, b.imag]) / np.sqrt(2 * n)).astype(real)
    table[0, 0] = n**-0.5
    return table


def cosines_of_lines(x: Array, adjoint: bool) -> Array:
    """The DCT along the last axis of x."""
    lines = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
    y, table, threads = pool.empty(lines.shape, x.dtype), _table(x.shape[-1], x.dtype), threads_for(x.size)
    for run in runs(len(lines), lines[0].nbytes):
        out = y[run]
        pieces, pairs = pieces_for(len(out), threads), torch.from_numpy(out.view(f"c{2 * x.itemsize}"))
        _run(threads, pieces, _JOIN if adjoint else _REORDER, lines[run], out, table)
        spectrum = torch.fft.ifft(pairs, norm="forward") if adjoint else torch.fft.fft(pairs)
        _run(threads, pieces, _RESTORE if adjoint else _SPLIT, spectrum.contiguous().numpy().view(x.dtype), out, table)
    return y.reshape(x.shape)
