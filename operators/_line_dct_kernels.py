"""The orthonormal DCT of lines of length n, around a unitary complex FFT of the samples in Makhoul's order.

With Z that FFT, y[k] = t[k]·Z[k] + conj(t[k])·Z[n − k]. In a real line of even length, the samples instead pair up as
h = n/2 complex numbers, and a[k]·Z[k] + b[k]·conj(Z[h − k]) is y[k] − i·y[n − k]. No line meets another.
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
from torch_l1pareto.operators._fft_recipes import LONG_LINE
from torch_l1pareto.operators._line_fft_kernels import line_transforms

Array = np.ndarray

_REORDER, _RESTORE, _SPLIT, _JOIN = range(4)


@helper
def _reorder(x: Array, v: Array, lo: int, hi: int, back: bool) -> None:
    """Makhoul's order of x into v, or `back`, for the pairs of x from lo to hi."""
    last, one, middle = np.uint64(len(x) - 1), np.uint64(1), len(x) // 2
    if len(x) % 2 and hi == middle:
        source, target = (v[middle:], x[-1:]) if back else (x[-1:], v[middle:])
        target[0] = source[0]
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
def _mix(source: Array, target: Array, t: Array, lo: int, hi: int, transposed: bool) -> None:
    """From Z to y, for the entries from lo to hi, as t[n − k] is −i·conj(t[k]); or the conjugate transpose."""
    n = np.uint64(len(target))
    for k in range(np.uint64(max(lo, 1)), np.uint64(hi)):
        here, there = source[k], source[n - k]
        if transposed:
            target[k] = t[k].conjugate() * complex(here.real + there.imag, here.imag - there.real)
        else:
            target[k] = t[k] * here + t[k].conjugate() * there
    if lo == 0:
        target[0] = source[0]


@helper
def _whole_part(task: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
    line, lo, hi = span(task, pieces, source.shape[1] // (2 if step <= _RESTORE else 1))
    if step <= _RESTORE:
        x, v = (source[line], target[line]) if step == _REORDER else (target[line], source[line])
        _reorder(x, v, lo, hi, step == _RESTORE)
    else:
        _mix(source[line], target[line], table, lo, hi, step == _JOIN)


@Threaded
def _run_whole(team: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
    spread(team, len(source) * pieces, _whole_part, (pieces, step, source, target, table))


@helper
def _paired_part(task: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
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
def _run_paired(team: int, pieces: int, step: int, source: Array, target: Array, table: Array) -> None:
    spread(team, len(source) * pieces, _paired_part, (pieces, step, source, target, table))


@lru_cache(maxsize=8)
def _paired_table(n: int, real: Any) -> Array:
    """The real and imaginary parts of a and of b. The first entry is the scale of y[0] and y[h], which are apart."""
    angle = -np.pi / n * np.arange(n // 2)
    t, turned = np.exp(0.5j * angle), 1j * np.exp(2.5j * angle)
    a, b = t - turned, t + turned
    table: Array = (np.stack([a.real, a.imag, b.real, b.imag]) / 2).astype(real)
    table[0, 0] = 0.5**0.5
    return table


@lru_cache(maxsize=8)
def _whole_table(n: int, dtype: np.dtype[Any]) -> Array:
    table: Array = (0.5**0.5 * np.exp(-0.5j * np.pi / n * np.arange(n))).astype(dtype)
    return table


def _fft(lines: Array, inverse: bool) -> Array:
    if lines.shape[1] >= LONG_LINE:
        return line_transforms(lines.shape[1], lines.dtype, False)[inverse](lines)
    transform = torch.fft.ifft if inverse else torch.fft.fft
    spectrum: Array = transform(torch.from_numpy(lines), norm="ortho").contiguous().numpy()
    return spectrum


def cosines_of_lines(x: Array, adjoint: bool) -> Array:
    """The DCT along the last axis of x."""
    n, pair = x.shape[-1], np.result_type(x, np.complex64)
    paired = x.dtype.kind == "f" and n % 2 == 0
    kernel, table = (_run_paired, _paired_table(n, x.dtype)) if paired else (_run_whole, _whole_table(n, pair))
    lines = np.ascontiguousarray(x, x.dtype if paired else pair).reshape(-1, n)
    y, threads = pool.empty(lines.shape, lines.dtype), threads_for(x.size)
    for run in runs(len(lines), lines[0].nbytes):
        out = y[run]
        pieces = pieces_for(len(out), threads)
        kernel(threads, pieces, _JOIN if adjoint else _REORDER, lines[run], out, table)
        kernel(
            threads, pieces, _RESTORE if adjoint else _SPLIT, _fft(out.view(pair), adjoint).view(y.dtype), out, table
        )
    return np.ascontiguousarray(y if y.dtype == x.dtype else y.real).reshape(x.shape)
