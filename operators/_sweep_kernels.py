"""Differences, the clipping of their dual point and its adjoint, all in one pass: half a step under total variation.

A line runs along the last axis, and a slab is one index of the first. The adjoint in a line needs the new dual point in
that slab and the one before, so it follows the clipping at a distance. What it cannot reach at the ends of a thread's
share waits for a second round. `steps` holds an item's size and then the stride of each axis, in reals.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from torch_l1pareto.kernels import pool, simd
from torch_l1pareto.kernels.numba_clipping import LEAST, fit_single
from torch_l1pareto.kernels.numba_scalars import Array, row, span
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.kernels.simd import Pointer, lanes, load, pointer, rounded, store, where_less, width_of, zero
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.operators._difference_kernels import Differences
from torch_l1pareto.operators._variation_kernels import proximal

Three = tuple[Array, Array, Array]

_LEAST, _MOST = float(LEAST), float(np.finfo(np.float32).max)
_SHORTEST = 16  # entries of a line
_SPARE = 48  # reals in which a thread lays out the vector at an end of a line, and a cache line that stays free


@helper
def _clip_line(
    start: int, k: Array, image: Array, p: Pointer, out: Pointer, w: Array, stacked: bool | None,
    steps: Shape, circular: bool, ahead: Pointer, edge: Pointer,
) -> float:  # fmt: skip
    """The new dual point in the line from `start`. A result above zero says that single precision is not enough."""
    z, ndim, size, n, width = pointer(image) + start, len(steps) - 1, steps[0], steps[-2], width_of(image)
    for axis in range(ndim - 1):
        period, stride = steps[axis], steps[axis + 1]
        ahead[axis] = stride if start % period + stride < period else (stride - period) * circular
    V, step, relaxation, one = lanes(z), rounded(z, k[0]), rounded(z, k[1]), rounded(z, 1.0)
    last, risk = (n - 1) // V * V, zero(z)
    store(edge, V, load(z + (last + width), n - width - last))
    for j in range(width):
        edge[n - width - last + j] = z[j if circular else n - width + j]
    for i in range(0, n, V):
        left, square = n - i, zero(z)
        here, beside = load(z + i, left), load(edge if i == last else z + (i + width), V)
        if stacked is not None:
            for axis in range(ndim):
                there = beside if axis == ndim - 1 else load(z + (i + ahead[axis]), left)
                square += simd.squared_moduli(load(p + (axis * size + start + i), left) + step * (there - here), image)
        factor = one
        for axis in range(ndim):
            at, there = axis * size + start + i, beside if axis == ndim - 1 else load(z + (i + ahead[axis]), left)
            old = load(p + at, left)
            value = old + step * (there - here)
            if stacked is None and width == 1:
                weight = simd.factors_at(w, at, left, image)
                value = where_less(weight, value, weight, where_less(value, zero(z) - weight, zero(z) - weight, value))
            elif stacked is None or axis == 0:
                weight = simd.factors_at(w, at, left, image)
                square = simd.squared_moduli(value, image) if stacked is None else square
                modulus, floor = simd.square_root(square), where_less(zero(z), weight, weight, one)
                factor = weight / where_less(modulus, floor, floor, modulus)
                risk = where_less(rounded(z, _MOST), square, one, where_less(floor, rounded(z, _LEAST), one, risk))
            store(out + at, left, old + relaxation * (factor * value - old))
    return float(simd.total(risk, image).real)


@helper
def _follow_line(
    start: int, item: int, length: float, old: Three, new: Three,
    steps: Shape, circular: bool, behind: Pointer, edge: Pointer,
) -> None:  # fmt: skip
    """The new v and x in the line from `start`."""
    z, old_v = pointer(old[0][item]) + start, pointer(old[2][item]) + start
    p, v, x = pointer(new[0][item]) + start, pointer(new[1][item]) + start, pointer(new[2][item]) + start
    ndim, size, n, width, V = len(steps) - 1, steps[0], steps[-2], width_of(old[0]), lanes(z)
    for axis in range(ndim - 1):  # a term that a mirrored end leaves out is loaded with a count of zero
        period, stride, place = steps[axis], steps[axis + 1], start % steps[axis]
        behind[3 * axis] = axis * size + (-stride if place >= stride else period - stride)
        behind[3 * axis + 1] = n * (circular or place >= stride)
        behind[3 * axis + 2] = n * (circular or place + stride < period)
    across, own, scale = p + (ndim - 1) * size, n if circular else n - width, rounded(z, length)
    store(edge + width, V, load(across, n))
    for j in range(width):
        edge[j] = across[n - width + j] if circular else 0
    for i in range(0, n, V):
        left = n - i
        total = load(across + (i - width) if i else edge, left) - load(across + i, own - i)
        for axis in range(ndim - 1):
            before = load(p + (behind[3 * axis] + i), behind[3 * axis + 1] - i)
            total += before - load(p + (axis * size + i), behind[3 * axis + 2] - i)
        store(v + i, left, total)
        store(x + i, left, load(z + i, left) + scale * (load(old_v + i, left) - total))


@helper
def _share(
    task: int, risks: Array, numbers: Array, old: Three, new: Three, weights: Array, stacked: bool | None,
    steps: Shape, circular: bool, offsets: Array, room: Array, second: bool,
) -> None:  # fmt: skip
    n, lines, slab = steps[-2], steps[0] // steps[-2], steps[1] // steps[-2]
    at, edge, risk = pointer(offsets[task]), pointer(room[task]), 0.0
    _, first, last = span(task, len(room), len(numbers) * lines)
    for item in range(first // lines, -(-last // lines)):
        start, stop, k = max(first - item * lines, 0), min(last - item * lines, lines), numbers[item]
        p, out, w = pointer(old[1][item]), pointer(new[0][item]), row(weights, item)
        for line in range(start, stop):
            if second:
                if line < start + slab or line >= stop - stop % slab:
                    _follow_line(line * n, item, k[2], old, new, steps, circular, at, edge)
                continue
            risk += _clip_line(line * n, k, old[0][item], p, out, w, stacked, steps, circular, at, edge)
            if (line + 1) % slab == 0:
                for each in range(max(line + 1 - slab, start + slab), line + 1):
                    _follow_line(each * n, item, k[2], old, new, steps, circular, at, edge)
    if not second:
        risks[task] = risk


@Threaded
def _run(
    team: int, tasks: int, numbers: Array, old: Three, new: Three, weights: Array, stacked: bool | None,
    steps: Shape, circular: bool,
) -> bool:  # fmt: skip
    """Whether single precision is enough. `stacked` is True or None, so that each kind is compiled apart."""
    risks, room = np.empty(tasks), np.empty((tasks, _SPARE), old[0].real.dtype)
    offsets, enough = np.empty((tasks, 3 * len(steps) + 8), np.int64), True
    for second in (False, True):
        arguments = risks, numbers, old, new, weights, stacked, steps, circular, offsets, room, second
        spread(team, tasks, _share, arguments)
    for task in range(tasks):
        enough &= risks[task] == 0
    return enough


def _sweep(
    strides: dict[str, Shape], circular: bool,
    state: Three, step: Numbers, relaxation: float, length: Numbers, weights: Array, stacked: bool,
) -> Three | None:  # fmt: skip
    """From the vectors z, p and v: p⁺, which is `Kernels.clip` along Dz; v⁺ = Dᵀp⁺; and z − length·(v⁺ − v).

    The differences at an entry are clipped as a group if they are `stacked`. None if the vectors' range falls short.
    """
    z, p, _ = state
    numbers, single, threads = np.empty((len(z), 3)), z.dtype.char in "fF", threads_for(p.size)
    numbers[:, 0], numbers[:, 1], numbers[:, 2] = step, relaxation, length
    if single and not fit_single(numbers):
        return None
    new = pool.empty(p.shape, p.dtype), pool.empty(z.shape, z.dtype), pool.empty(z.shape, z.dtype)
    enough = _run(threads, threads, numbers, state, new, weights, stacked or None, strides[z.dtype.kind], circular)
    return new if enough or not single else None


def with_sweep(differences: Differences) -> ArrayMap:
    """Their `forward`, offering `Products.proximal` for one open line, or `sweep` for lines that fill vectors."""
    offering: Any = partial(differences.forward)
    if len(differences.shape) == 1:
        offering.proximal = None if differences.circular else proximal
    elif differences.shape[-1] >= _SHORTEST:
        strides = {kind: tuple(steps.tolist()) for kind, steps in differences.steps.items()}  # so the axes unroll
        offering.sweep = partial(_sweep, strides, differences.circular)
    return offering  # type: ignore[no-any-return]
