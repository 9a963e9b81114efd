"""The kernels as fused, vectorised and threaded Numba loops over NumPy arrays: the default on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_l1pareto.kernels import numba_band, numba_clipping, numba_projection, numba_step, numba_turn, peaks
from torch_l1pareto.kernels import numba_loops as loops
from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.interface import Ascent, Kernels, Residual, Shrunk, Step, Term, Weights, leeway
from torch_l1pareto.kernels.numbers import ArrayNumbers, Mask, Numbers, ScalarNumbers
from torch_l1pareto.kernels.pool import aligned, empty
from torch_l1pareto.kernels.threads import Threaded, pieces_for, threads_for

Through = Callable[[numba_turn.Turn], tuple[ndarray, Any]]  # `RoundTrip.through` at some image

_PARTS: dict[Any, Any] = {np.dtype(np.complex64): np.dtype(np.float32), np.dtype(np.complex128): np.dtype(np.float64)}
_CUT = 0.7  # a step looks for its threshold among the entries above this share of the guess, at first


def _real_view(vector: ndarray) -> ndarray:
    return vector.view(_PARTS[vector.dtype]) if vector.dtype.kind == "c" else vector


def _room_for_moduli(vector: ndarray) -> ndarray | None:
    return None if vector.dtype.kind == "f" else empty(vector.shape, _PARTS[vector.dtype])


def _moduli_for_search(c: ndarray, out: ndarray | None) -> ndarray | None:
    """The argument m of `numba_projection.project`."""
    return None if c.dtype.kind == "f" else _real_view(empty(c.shape, c.dtype) if out is None else out)


def _suits_band(c: ndarray) -> bool:
    return c.shape[1] >= numba_band.LONG and c.dtype == np.complex128


def _table(items: int, *columns: Numbers) -> ndarray:
    if items == 1 and ndarray not in map(type, columns):
        return np.array((columns,), np.float64)
    table = np.empty((items, len(columns)))
    for j, column in enumerate(columns):
        table[:, j] = column
    return table


def _padded(terms: Sequence[Term], count: int = 4) -> Iterator[tuple[Any, ...]]:
    """The coefficients and the vectors, filled up to the `count` with zero times the last."""
    return zip(*terms, *((0.0, terms[-1][1]),) * (count - len(terms)), strict=True)


def _launch(loop: Threaded, like: ndarray, *arguments: Any, reduce: np.ufunc = np.add, columns: int = 4) -> ndarray:
    """Run a loop over arrays shaped `like`, and return each item's sums."""
    items, threads = len(like), threads_for(like.size)
    pieces = pieces_for(items, threads)
    sums = np.zeros((items * pieces, columns))
    loop(threads, pieces, sums, *arguments)
    if pieces == 2:
        return reduce(sums[::2], sums[1::2])
    return sums if pieces == 1 else reduce.reduce(sums.reshape(items, pieces, columns), 1)


def _finished(Ax: ndarray, work: numba_turn.Turn) -> tuple[ndarray, None]:
    """A product that is already made, as a `Through` from which nothing comes back."""
    return _launch(numba_turn.turn_all, Ax, work, _real_view(Ax)), None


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
        peaks.note_selection(out, mask, a, b)
        return out

    def patch(self, mask: Mask, spent: ndarray, b: ndarray, held: Sequence[ndarray] = ()) -> ndarray:
        if not mask.ndim or 2 * np.count_nonzero(mask) < len(b) or any(np.may_share_memory(spent, v) for v in held):
            return self.select(mask, spent, b)
        for item in np.flatnonzero(~mask):
            spent[item] = b[item]
        peaks.note_selection(spent, mask, spent, b)
        return spent

    def _combine(self, terms: Sequence[Term], rows: int) -> tuple[ndarray, ndarray]:
        coefficients, vectors = _padded(terms)
        like = vectors[0]
        out = empty((rows, like.shape[1]), like.dtype)
        arrays = (out, *vectors) if out.dtype.kind == "f" else map(_real_view, (out, *vectors))
        return out, _launch(loops.combine, like, _table(len(like), *coefficients), *arrays)

    def combine(self, *terms: Term) -> ndarray:
        return self._combine(terms, len(terms[0][1]))[0]

    def update(self, spent: Term, *others: Term) -> ndarray:
        coefficients, vectors = _padded((spent, *others))
        _launch(loops.update, vectors[0], _table(len(vectors[0]), *coefficients), *map(_real_view, vectors))
        return vectors[0]

    def spendable(self, vector: ndarray) -> ndarray:
        return self.combine((1.0, vector))

    def combine_measured(self, *terms: Term) -> tuple[ndarray, Numbers]:
        out, sums = self._combine(terms, len(terms[0][1]))
        return out, self.xp.unpack(sums)[0]

    def norm2(self, *terms: Term) -> Numbers:
        return self.xp.unpack(self._combine(terms, 0)[1])[0]

    def norm2_over(self, gains: ndarray, *terms: Term) -> Numbers:
        """As `norm2`, with each square divided by its gain. Only Numba has it."""
        coefficients, vectors = _padded(terms)
        numbers = _table(len(vectors[0]), *coefficients)
        return self.xp.unpack(_launch(loops.norm2_over, vectors[0], numbers, gains, *vectors))[0]

    def compare(self, x: ndarray, previous: ndarray, g: Term, v: tuple[Term, ...], gains: Weights = None) -> Comparison:
        """Only Numba takes `gains`, which are those of a `GainGauge`."""
        (a, b), (first, second) = _padded(v, 2)
        vectors = x, previous, g[1], first, second
        arrays = vectors if gains is not None else tuple(map(_real_view, vectors))
        sums = _launch(loops.compare, x, _table(len(x), g[0], a, b), gains, arrays, columns=len(Comparison.NAMES))
        found = super().compare(x, previous, g, v)
        vars(found).update(zip(Comparison.NAMES, self.xp.unpack(sums), strict=True))
        return found

    def multiply(self, v: ndarray, factors: ndarray) -> ndarray:
        out = empty(v.shape, v.dtype)
        _launch(loops.multiply, v, out, v, factors)
        return out

    def add_tangential(self, base: ndarray, v: ndarray, u: ndarray, factors: ndarray) -> tuple[ndarray, Numbers]:
        """base + ft and Σ f|t|², where t = v − u·Re(ūv) entry by entry, and f are the `factors`. Only Numba has it."""
        out = empty(v.shape, v.dtype)
        return out, self.xp.unpack(_launch(loops.add_tangential, v, out, base, v, u, factors))[0]

    def clip(self, p: ndarray, z: ndarray, step: Numbers, weights: Weights, relaxation: float) -> ndarray:
        out = empty(p.shape, p.dtype)
        steps, arrays = _table(len(p), step, relaxation), (out, p, z, weights)
        numba_clipping.run_narrow(lambda numbers: _launch(numba_clipping.clip, p, numbers, *arrays), steps, p)
        return out

    def measure(self, u: ndarray, v: ndarray) -> tuple[Numbers, Numbers]:
        sums = self.xp.unpack(_launch(loops.measure, u, _real_view(u), _real_view(v)))
        return sums[0], sums[1]

    def residual(self, b: ndarray, Ax: ndarray, r: tuple[ndarray, ndarray], momentum: Numbers) -> Residual:
        return self.residual_through(b, partial(_finished, Ax), r, momentum)[0]

    def residual_through(
        self, b: ndarray, through: Through, r: tuple[ndarray, ndarray], momentum: Numbers
    ) -> tuple[Residual, Any]:
        """`residual` within a round trip, and what that returns. Only Numba has it."""
        out = empty(b.shape, b.dtype)
        arrays = (b, *r, out, out) if b.dtype.kind == "f" else map(_real_view, (b, *r, out, out))
        table, returned = through((_table(len(b), momentum), *arrays))
        sums = self.xp.unpack(table)
        return Residual(out, sums[0], sums[1], sums[2]), returned

    def dual_norm(self, g: ndarray, weights: Weights) -> Numbers:
        found = peaks.room(g)
        sums = _launch(loops.dual_norm, g, g, weights, found, reduce=np.maximum)
        peaks.note(g, weights, found)
        return self.xp.unpack(sums)[0]

    def _project(self, out: Any, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None) -> Shrunk:
        numbers = _table(len(c), radius, 0.0 if guess is None else guess, -1.0)
        sample = np.empty((2, numba_projection.SAMPLE)) if guess is None else None
        sums = _launch(numba_projection.project, c, numbers, out, c, weights, _moduli_for_search(c, out), sample)
        return Shrunk(out, self.xp.unpack(numbers)[1], self.xp.unpack(sums)[0])

    def threshold(self, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Numbers:
        return self._project(None, c, weights, radius, guess).threshold

    def shrink(self, c: ndarray, weights: Weights, threshold: Numbers) -> Shrunk:
        out = empty(c.shape, c.dtype)
        sums = _launch(numba_projection.shrink, c, _table(len(c), 0.0, threshold), out, c, weights)
        return Shrunk(out, threshold, self.xp.unpack(sums)[0])

    def one_norm(self, c: ndarray, weights: Weights) -> Numbers:
        return self.xp.unpack(_launch(numba_projection.shrink, c, _table(len(c), 0.0, 0.0), None, c, weights))[0]

    def project(self, c: ndarray, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Shrunk:
        if guess is not None or weights is not None or not _suits_band(c):
            return self.confine(self._project(empty(c.shape, c.dtype), c, weights, radius, guess), radius)
        out, numbers = aligned(c.shape, c.dtype), _table(len(c), radius, 0.0, 0.0)
        numba_band.project(threads_for(c.size), numbers, _real_view(out), c)
        return self.confine(Shrunk(out, *self.xp.unpack(numbers)[1:]), radius)

    def project_one(self, c: ndarray, radius: float) -> tuple[ndarray, float, float]:
        if _suits_band(c):
            return super().project_one(c, radius)
        out, threads = empty(c.shape, c.dtype), threads_for(c.size)
        theta, norm = numba_projection.project_one(threads, threads, float(radius), out, c, _moduli_for_search(c, out))
        return (out, theta, norm) if norm <= radius * leeway(out) else super().project_one(c, radius)

    def blend(
        self, spent: Term, others: tuple[Term, Term, Term], weights: Weights, threshold: Numbers, gains: Weights = None
    ) -> tuple[ndarray, Shrunk]:
        coefficients, (c, *vectors) = zip(spent, *others, strict=True)
        out = empty(c.shape, c.dtype)
        sums = _launch(loops.blend, c, _table(len(c), *coefficients, threshold), out, c, *vectors, weights, gains)
        return c, Shrunk(out, threshold, self.xp.unpack(sums)[0])

    def ascend(self, b: ndarray, Ax: ndarray, length: Numbers, *start: Term) -> Ascent:
        return self.ascend_through(b, partial(_finished, Ax), length, *start)[0]

    def ascend_through(self, b: ndarray, through: Through, length: Numbers, *start: Term) -> tuple[Ascent, Any]:
        """`ascend` within a round trip, and what that returns. Only Numba has it."""
        factors, vectors = _padded(start, 2)
        r, v = empty(b.shape, b.dtype), empty(b.shape, b.dtype)
        table, returned = through((_table(len(b), length, *factors), *map(_real_view, (b, *vectors, r, v))))
        sums = self.xp.unpack(table)
        return Ascent(r, sums[0], v, sums[2], sums[1]), returned

    def describe_step(self, new: Shrunk, x: tuple[ndarray, ndarray], momentum: Numbers) -> Step:
        sums = _launch(loops.describe, new.x, _table(len(new.x), momentum), *map(_real_view, (new.x, *x)))
        return Step(*new, *self.xp.unpack(sums)[:3])

    def step(
        self,
        x: tuple[ndarray, ndarray],
        g: tuple[ndarray, ndarray],
        momentum: Numbers,
        alpha: Numbers,
        weights: Weights,
        threshold: Numbers,
        radius: Numbers | None,
        gains: Weights = None,
    ) -> Step:
        """Only Numba takes `gains`, which are those of a `GainGauge`."""
        out, found = peaks.recycled(x[0])
        if radius is None:
            numbers = _table(len(out), 0.0, threshold, -1.0, momentum, alpha, threshold, numba_step.GIVEN)
        else:
            numbers = _table(len(out), radius, threshold, -1.0, momentum, alpha, _CUT * threshold, numba_step.SEEKING)
        vectors = (*x, *g)
        known = tuple(peaks.recall(vector, weights) for vector in vectors)
        arrays = out, weights, gains, _room_for_moduli(out), vectors, known, found
        sums = self.xp.unpack(_launch(numba_step.step, out, numbers, *arrays))
        peaks.note(out, weights, found)
        step = Step(out, self.xp.unpack(numbers)[numba_step.THETA], sums[0], sums[1], sums[2], sums[3])
        return step if radius is None else self.confine(step, radius)
