"""The two-norms of groups of entries, and scaling each group to a new one. Long sums run in double precision."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from torch_l1pareto.kernels.numba_clipping import ONE, beyond_single, cut_down, run_narrow
from torch_l1pareto.kernels.numba_scalars import Array, inner, span, times, wide
from torch_l1pareto.kernels.pool import empty
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for

_RUN = 1024  # groups whose sums stay in the nearest cache while their entries are added
_FEW = 16  # entries of a group, whose squares may be added in single precision
_SHORTEST = 16  # neighbouring groups; for fewer, a vectorised loop does not pay


@helper
def _square(z: Array) -> float:
    return inner(wide(z), wide(z))


@helper
def _row_moduli(task: int, tasks: int, moduli: Array, c: Array) -> None:
    """For c as `(groups, entries of a group)`."""
    _, first, last = span(task, tasks, len(c))
    for group in range(first, last):
        p, total = c[group], 0.0
        for j in range(p.size):
            total += _square(p[j])
        moduli[group] = math.sqrt(total)


@Threaded
def row_moduli(team: int, tasks: int, moduli: Array, c: Array) -> None:
    spread(team, tasks, _row_moduli, (tasks, moduli, c))


@helper
def _stacked_moduli(task: int, sums: Array, moduli: Array, c: Array) -> None:
    """For c as `(slabs, entries of a group, groups)`, and the moduli as `(slabs, groups)`. A task has a row of sums."""
    runs, total = -(-c.shape[2] // _RUN), sums[task]
    _, first, last = span(task, len(sums), len(c) * runs)
    for job in range(first, last):
        slab, lo = job // runs, job % runs * _RUN
        m = moduli[slab, lo : lo + _RUN]
        for j in range(m.size):
            total[j] = 0
        for entry in range(c.shape[1]):
            p = c[slab, entry, lo : lo + _RUN]
            for j in range(m.size):
                total[j] += _square(p[j])
        for j in range(m.size):
            m[j] = math.sqrt(total[j])


@Threaded
def stacked_moduli(team: int, sums: Array, moduli: Array, c: Array) -> None:
    spread(team, len(sums), _stacked_moduli, (sums, moduli, c))


@helper
def _to_factors(spent: Array, wanted: Array) -> None:
    for j in range(spent.size):
        spent[j] = 0.0 if wanted[j] == 0 else np.float64(wanted[j]) / spent[j]


@helper
def _row_resize(task: int, tasks: int, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    _, first, last = span(task, tasks, len(c))
    _to_factors(spent[first:last], wanted[first:last])
    for group in range(first, last):
        o, p, factor = out[group], c[group], spent[group]
        for j in range(o.size):
            o[j] = times(factor, p[j])


@Threaded
def row_resize(team: int, tasks: int, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    spread(team, tasks, _row_resize, (tasks, out, c, spent, wanted))


@helper
def _stacked_resize(task: int, tasks: int, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    runs = -(-c.shape[2] // _RUN)
    _, first, last = span(task, tasks, len(c) * runs)
    for job in range(first, last):
        slab, lo = job // runs, job % runs * _RUN
        factors = spent[slab, lo : lo + _RUN]
        _to_factors(factors, wanted[slab, lo : lo + _RUN])
        for entry in range(c.shape[1]):
            o, p = out[slab, entry, lo : lo + _RUN], c[slab, entry, lo : lo + _RUN]
            for j in range(o.size):
                o[j] = times(factors[j], p[j])


@Threaded
def stacked_resize(team: int, tasks: int, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    spread(team, tasks, _stacked_resize, (tasks, out, c, spent, wanted))


@helper
def _stacked_clip(
    task: int, room: Array, sums: Array, steps: Array, out: Array, p: Array, z: Array, weights: Array
) -> None:
    runs, factors, unsafe = -(-p.shape[2] // _RUN), room[task], np.int32(0)
    _, first, last = span(task, len(room), len(p) * runs)
    for job in range(first, last):
        slab, lo = job // runs, job % runs * _RUN
        k, n = steps[slab * len(steps) // len(p)], min(_RUN, p.shape[2] - lo)
        step, relaxation = k[0], k[1]
        for j in range(n):
            factors[j] = 0
        for entry in range(p.shape[1]):
            o, q, r = out[slab, entry, lo:], p[slab, entry, lo:], z[slab, entry, lo:]
            for j in range(n):
                o[j] = value = q[j] + times(step, r[j])
                factors[j] += inner(value, value)
        if weights is not None:
            w = weights[slab % len(weights), lo:]
        for j in range(n):
            weight = ONE
            if weights is not None:
                weight = w[j]
            unsafe = np.int32(unsafe | beyond_single(factors[j], weight))
            factors[j] = cut_down(factors[j], weight)
        for entry in range(p.shape[1]):
            o, q = out[slab, entry, lo:], p[slab, entry, lo:]
            for j in range(n):
                o[j] = q[j] + times(relaxation, times(factors[j], o[j]) - q[j])
    sums[task] = unsafe


@Threaded
def stacked_clip(
    team: int, room: Array, sums: Array, steps: Array, out: Array, p: Array, z: Array, weights: Array
) -> None:
    """In the precision of `room` and `steps`. A sum above zero says that single is not enough."""
    spread(team, len(room), _stacked_clip, (room, sums, steps, out, p, z, weights))


@helper
def _labelled_moduli(item: int, labels: Array, sums: Array, moduli: Array, c: Array) -> None:
    total, m, p = sums[item], moduli[item], c[item]
    for j in range(m.size):
        total[j] = 0
    for j in range(p.size):
        total[labels[j]] += _square(p[j])
    for j in range(m.size):
        m[j] = math.sqrt(total[j])


@Threaded
def labelled_moduli(team: int, labels: Array, sums: Array, moduli: Array, c: Array) -> None:
    spread(team, len(c), _labelled_moduli, (labels, sums, moduli, c))


@helper
def _labelled_resize(item: int, labels: Array, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    o, p, factors = out[item], c[item], spent[item]
    _to_factors(factors, wanted[item])
    for j in range(o.size):
        o[j] = times(factors[labels[j]], p[j])


@Threaded
def labelled_resize(team: int, labels: Array, out: Array, c: Array, spent: Array, wanted: Array) -> None:
    spread(team, len(c), _labelled_resize, (labels, out, c, spent, wanted))


class Labelled:
    """Groups of any form, for vectors `(items, n)`. A thread takes whole items."""

    def __init__(self, labels: ndarray, count: int) -> None:
        """Each of the n `labels` must be under `count`: the loops do not check."""
        self._labels, self._count = labels.astype(np.uint32).ravel(), count

    def moduli(self, c: ndarray) -> ndarray:
        moduli = empty((len(c), self._count), c.real.dtype)
        sums = empty(moduli.shape, np.dtype(np.float64))
        labelled_moduli(min(threads_for(c.size), len(c)), self._labels, sums, moduli, c)
        return moduli

    def resize(self, c: ndarray, spent: ndarray, wanted: ndarray) -> ndarray:
        """c with its groups scaled from the moduli `spent`, which are overwritten, to those `wanted`."""
        out = empty(c.shape, c.dtype)
        labelled_resize(min(threads_for(c.size), len(c)), self._labels, out, c, spent, wanted)
        return out


class Rows:
    """As `Labelled`, for groups of `size` consecutive entries."""

    def __init__(self, size: int) -> None:
        self._shape = -1, size

    def moduli(self, c: ndarray) -> ndarray:
        moduli, threads = empty((len(c), c.shape[1] // self._shape[1]), c.real.dtype), threads_for(c.size)
        row_moduli(threads, threads, moduli.ravel(), c.reshape(self._shape))
        return moduli

    def resize(self, c: ndarray, spent: ndarray, wanted: ndarray) -> ndarray:
        out, threads = empty(c.shape, c.dtype), threads_for(c.size)
        row_resize(threads, threads, out.reshape(self._shape), c.reshape(self._shape), spent.ravel(), wanted.ravel())
        return out


class Stacked:
    """As `Labelled`, for groups that run along the middle axis of `(-1, size, stride)`."""

    def __init__(self, size: int, stride: int) -> None:
        self._shape = -1, size, stride

    def moduli(self, c: ndarray) -> ndarray:
        (_, size, stride), threads = self._shape, threads_for(c.size)
        moduli = empty((len(c), c.shape[1] // size), c.real.dtype)
        stacked_moduli(threads, np.empty((threads, _RUN)), moduli.reshape(-1, stride), c.reshape(self._shape))
        return moduli

    def resize(self, c: ndarray, spent: ndarray, wanted: ndarray) -> ndarray:
        out, threads, shape = empty(c.shape, c.dtype), threads_for(c.size), self._shape
        moduli = spent.reshape(-1, shape[2]), wanted.reshape(-1, shape[2])
        stacked_resize(threads, threads, out.reshape(shape), c.reshape(shape), *moduli)
        return out

    def clip(self, p: ndarray, z: ndarray, step: ndarray, weights: ndarray | None, relaxation: float) -> ndarray:
        """As `Kernels.clip`, for the groups. Every step under total variation needs it, so it takes one pass."""
        out, threads, shape = empty(p.shape, p.dtype), threads_for(p.size), self._shape
        weights = None if weights is None else weights.reshape(-1, shape[2])
        arrays = *(v.reshape(shape) for v in (out, p, z)), weights

        def run(steps: ndarray) -> ndarray:
            stacked_clip(threads, np.empty((threads, _RUN), steps.dtype), sums := np.empty(threads), steps, *arrays)
            return sums

        steps = np.full((len(step), 2), relaxation)
        steps[:, 0] = step
        if shape[1] > _FEW:
            run(steps)
        else:
            run_narrow(run, steps, p)
        return out


def along_axes(shape: tuple[int, ...], axes: tuple[int, ...]) -> Labelled | Rows | Stacked:
    """The groups that run along these increasing `axes` of an item."""
    if axes[-1] - axes[0] < len(axes):
        entries, stride = math.prod(shape[axis] for axis in axes), math.prod(shape[axes[-1] + 1 :])
        if stride == 1:
            return Rows(entries)
        if stride >= _SHORTEST:
            return Stacked(entries, stride)
    others = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return Labelled(np.broadcast_to(np.arange(math.prod(others)).reshape(others), shape), math.prod(others))
