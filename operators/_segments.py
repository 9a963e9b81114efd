"""Correlation of lines with a long real kernel, by torch's FFTs of overlapping segments.

Torch sets an FFT up at every call, which for one long line takes longer than many short transforms do.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.kernels import pool
from torch_l1pareto.linop.runs import runs
from torch_l1pareto.operators._filter_kernels import shaped

Array = np.ndarray

_LENGTHS = sorted(factor << shift for factor in (4, 5, 6) for shift in range(4, 36))


def fft_cost(length: int, count: int) -> float:
    """Of taking `count` lines there and back, in the products of a direct sum."""
    rate = (90 if length & (length - 1) else 75) * max(length / 4096, 1) ** 0.3
    return 2**21 + length * (700 + count * rate)


@lru_cache(maxsize=256)
def best_segment(n: int, taps: int, items: int) -> tuple[float, int]:
    """The cheapest length of a segment for `items` results of n entries, after its cost."""

    def cost(length: int) -> float:
        count = items * -(-n // (length + 1 - taps))
        return fft_cost(length, count) + 2**22 + 72 * length * count  # for the copies

    return min((cost(length), length) for length in _LENGTHS if length >= taps)


class Segments:
    """y[i] = Σ kernel[a]·x[i + a], for a stack of `kernels`. It is called as `Tiles` is."""

    def __init__(self, kernels: Array) -> None:
        self._kernels = torch.from_numpy(kernels.copy())
        self._responses: dict[tuple[int, int], Tensor] = {}  # by length and width

    def __call__(self, x: Array, y: Array, width: int, which: Array) -> None:
        for run in runs(len(x), 2 * x[:1].nbytes):
            self._correlate(x[run], y[run], width, which if len(which) == 1 else which[run])

    def _correlate(self, x: Array, y: Array, width: int, which: Array) -> None:
        source, target = (torch.from_numpy(shaped(array, width, (len(x), -1))) for array in (x, y))
        (items, n), taps = target.shape, self._kernels.shape[1]
        length = best_segment(n, taps, items)[1]
        valid = length + 1 - taps
        whole = (n - 1) // valid  # segments before the last, which starts at `last`
        last = whole * valid
        room = pool.empty((items, whole + 1, length * width), x.dtype)
        segments = torch.from_numpy(shaped(room, width, (items, -1, length)))
        if whole:
            segments[:, :-1] = source.unfold(1, length, valid)[:, :whole]
        segments[:, -1, : source.shape[1] - last] = source[:, last:]
        segments[:, -1, source.shape[1] - last :] = 0

        there, back = (fft.rfft, fft.irfft) if width == 1 else (fft.fft, fft.ifft)
        if (length, width) not in self._responses:
            self._responses[length, width] = there(self._kernels, length).conj().resolve_conj().unsqueeze(1)
        sums = back(there(segments).mul_(self._responses[length, width][torch.from_numpy(which)]), length)
        target[:, :last].view(items, whole, valid).copy_(sums[:, :-1, :valid])
        target[:, last:] = sums[:, -1, : n - last]
