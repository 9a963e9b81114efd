"""The kernels as fused, vectorised and threaded Numba loops over NumPy arrays: the default on the CPU."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_l1pareto.kernels import numba_loops as loops
from torch_l1pareto.kernels.interface import Kernels, Residual, Shrunk, Step, Term, Weights
from torch_l1pareto.kernels.numbers import ArrayNumbers, Mask, Numbers, ScalarNumbers
from torch_l1pareto.kernels.pool import empty
from torch_l1pareto.kernels.threads import Threaded, threads_for

_PARTS: dict[Any, Any] = {np.dtype(np.complex64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(np.float64)}
_SAMPLE = 1024  # entries of a long row from which a cold start guesses the threshold
_NO_STEP = (None, None)

Pair = tuple[Any, Any]


def _real_view(vector: ndarray) -> ndarray:
    return vector.view(_PARTS[vector.dtype]) if vector.dtype.kind == "c" else vector


def _table(items: int, *columns: Numbers) -> ndarray:
    if items == 1 and ndarray not in map(type, columns):
        return np.array((columns,), np.float64)
    table = np.empty((items, len(columns)))
    for j, column in enumerate(columns):
        table[:, j] = column
    return table


def _launch(loop: Threaded, like: ndarray, *arguments: Any, reduce: np.ufunc = np.add) -> ndarray:
    """Run a loop over arrays shaped `like`, and return each item's sums."""
    items, threads = len(like), threads_for(like.size)
    pieces = threads if items % threads and items < 8 * threads else 1
    sums = np.zeros((items * pieces, 4))
    loop(threads, pieces, sums, *arguments)
    if pieces == 2:
        return reduce(sums[::2], sums[1::2])
    return sums if pieces == 1 else reduce.reduce(sums.reshape(items, pieces, 4), 1)


class NumbaKernels(Kernels):
    def __init__(self, single: bool) -> None:
        self.xp = ScalarNumbers() if single else ArrayNumbers()

    def from_tensor(self, tensor: Tensor) -> ndarray:
        return tensor.numpy()

    def to_tensor(self, vector: ndarray) -> Tensor:
        return torch.from_numpy(vector)

    def take(self, values: ndarray, index: ndarray) -> ndarray:
        return values[index]

    def concatenate(self, parts: Sequence[ndarray]) -> ndarray:
        return np.concatenate(parts)

    def select(self, mask: Mask, a: ndarray, b: ndarray) -> ndarray:
        count = np.count_nonzero(mask) if mask.ndim else bool(mask)
        if count in (0, len(a)):
            return a if count else b
        out = empty(a.shape, a.dtype)
        _launch(loops.select, out, mask, _real_view(out), _real_view(a), _real_view(b))
        return out

    def _combine(self, terms: Sequence[Term]) -> tuple[ndarray, ndarray]:
        coefficients, vectors = zip(*terms, *((0.0, terms[0][1]),) * (4 - len(terms)), strict=True)
        out = empty(vectors[0].shape, vectors[0].dtype)
        arrays = (out, *vectors) if out.dtype.kind == "f" else map(_real_view, (out, *vectors))
        return out, _launch(loops.combine, out, _table(len(out), *coefficients), *arrays)

    def combine(self, *terms: Term) -> ndarray:
        return self._combine(terms)[0]

    def combine_measured(self, *terms: Term) -> tuple[ndarray, Numbers]:
        out, sums = self._combine(terms)
        return out, self.xp.unpack(sums)[0]

    def clip(self, p: ndarray, z: ndarray, step: Numbers, weights: Weights) -> ndarray:
        out = empty(p.shape, p.dtype)
        _launch(loops.clip, p, _table(len(p), step), out, p, z, weights)
        return out

    def measure(self, u: ndarray, v: ndarray) -> tuple[Numbers, Numbers]:
        sums = self.xp.unpack(_launch(loops.measure, u, _real_view(u), _real_view(v)))
        return sums[0], sums[1]

    def residual(self, b: ndarray, Ax: ndarray, r: tuple[ndarray, ndarray], momentum: Numbers) -> Residual:
        out = empty(b.shape, b.dtype)
        arrays = (out, b, Ax, *r) if b.dtype.kind == "f" else map(_real_view, (out, b, Ax, *r))
        sums = self.xp.unpack(_launch(loops.residual, b, _table(len(b), momentum), *arrays))
        return Residual(out, sums[0], sums[1], sums[2])

    def dual_norm(self, g: ndarray, weights: Weights) -> Numbers:
        return self.xp.unpack(_launch(loops.dual_norm, g, g, weights, reduce=np.maximum))[0]

    def _shrink(self, c: ndarray, weights: Weights, threshold: Numbers, momentum: Numbers, x: Pair) -> Step:
        out, numbers = empty(c.shape, c.dtype), _table(len(c), 0.0, threshold, 0.0, momentum)
        sums = self.xp.unpack(_launch(loops.shrink, c, numbers, out, c, weights, *x))
        return Step(out, threshold, sums[0], sums[1], sums[2], sums[3])

    def _project(
        self, out: Any, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None, momentum: Numbers, x: Pair
    ) -> Step:
        moduli = None if c.dtype.kind == "f" else empty(c.shape, _PARTS[c.dtype])
        stride = c.shape[1] // _SAMPLE | 1 if guess is None and c.shape[1] >= 8 * _SAMPLE else None
        numbers = _table(len(c), radius, 0.0 if guess is None else guess, -1.0, momentum)
        arrays = out, c, weights, *x, c if moduli is None else moduli, moduli
        sums = self.xp.unpack(_launch(loops.project, c, numbers, *arrays, stride))
        return Step(out, self.xp.unpack(numbers)[1], sums[0], sums[1], sums[2], sums[3])

    def threshold(self, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Numbers:
        return self._project(None, c, weights, radius, guess, 0.0, _NO_STEP).threshold

    def shrink(self, c: ndarray, weights: Weights, threshold: Numbers) -> Shrunk:
        return Shrunk(*self._shrink(c, weights, threshold, 0.0, _NO_STEP)[:3])

    def project(self, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Shrunk:
        point = self._project(empty(c.shape, c.dtype), c, weights, radius, guess, 0.0, _NO_STEP)
        return self.confine(Shrunk(*point[:3]), radius)

    def step(
        self,
        x: tuple[ndarray, ndarray],
        g: tuple[ndarray, ndarray],
        momentum: Numbers,
        alpha: Numbers,
        weights: Weights,
        threshold: Numbers,
        radius: Numbers | None,
    ) -> Step:
        c = self.gradient_point(x, g, momentum, alpha)
        if radius is None:
            return self._shrink(c, weights, threshold, momentum, x)
        return self.confine(self._project(empty(c.shape, c.dtype), c, weights, radius, threshold, momentum, x), radius)
