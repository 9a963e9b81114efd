"""The SENSE encoding onto the measured points alone: the tables and the memory for `_sense_kernels`."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.numba_turn import Turn
from torch_l1pareto.kernels.simd import VECTOR
from torch_l1pareto.kernels.threads import threads_for
from torch_l1pareto.linop.convert import Shape, broadcast_batches
from torch_l1pareto.linop.host import leading_axes, owners
from torch_l1pareto.operators._fft_kernels import strip_room, suits
from torch_l1pareto.operators._fft_recipes import recipe, stacked
from torch_l1pareto.operators._sense_kernels import Geometry, Sampling, encode, line_trip

Array = np.ndarray

_SIDE = 8  # the most complex numbers in a vector
_BETWEEN = 8 * 2**20  # bytes of tiles for each thread; the image is read again for each further group of coils
_FEW = 2**19  # bytes of tiles up to which a thread takes several items at once
_LONG = 64  # a shorter readout would leave threads without a strip


def readout_of(measured: Array, ndim: int) -> int | None:
    """Which of the last `ndim` axes leaves the least share of its lines with a measured point; of equals, the last.

    None if the kernels cannot take the shape.
    """
    shape = measured.shape[-ndim:]
    if not suits(shape):
        return None
    axes = [axis for axis in reversed(range(ndim)) if shape[axis] >= min(_LONG, max(shape))]
    return min(axes, key=lambda axis: measured.any(axis - ndim).mean())


def _places(n: int) -> Array:
    """For each index of centred k-space, where the FFT leaves its frequency, and where the adjoint's takes it."""
    frequencies = np.arange(n) - n // 2
    return np.stack([recipe(n).positions[frequencies % n], -frequencies % n])


@lru_cache(maxsize=16)
def _layout(shape: Shape, readout: int, dtype: Any) -> tuple[Geometry, Array, Array]:
    """The geometry, and the `_places` of the positions along a line and of the lines."""
    before, n, after = shape[:readout], shape[readout], shape[readout + 1 :]
    slow, fast = (1, *before, *after)[-2:]
    recipes = [recipe(length) for length in (n, slow, fast)]
    rows = [row for r in recipes for row in (r.steps, np.pad(r.positions, (0, _SIDE)), r.positions.argsort())]
    tables, roots = stacked(rows).reshape(3, 3, -1), stacked([r.roots for r in recipes]).astype(dtype)
    pitch, tile = fast | 1, (n + _SIDE) | 1  # odd, to spread the rows over the cache's sets
    geometry = Geometry(math.prod(before), n, math.prod(after), slow, fast, pitch, tile, tables, roots)
    lines = _places(slow)[:, :, None] * pitch + _places(fast)[:, None]
    return geometry, _places(n).astype(np.int32) * (VECTOR // dtype.itemsize), lines.reshape(2, -1)


def _samplings(g: Geometry, along: Array, across: Array, index: Array, weights: Array, whole: bool) -> list[Sampling]:
    """For both directions, from an `index` and `weights` of shape `(masks, points)`."""
    side = VECTOR // g.roots.itemsize
    if whole:  # the first point of a line stands for it
        index, weights = (table[:, :: min(side, g.n)][:, : index.shape[1] // g.n] for table in (index, weights))
    live, row = weights != 0, index // g.after
    before = row // g.n
    line, position = index + (before - row) * g.after, row - before * g.n
    opens = live.copy()
    opens[:, 1:] &= line[:, 1:] != line[:, :-1]
    rank = opens.cumsum(1, np.int32) - 1  # of each point's line
    last = index.shape[1] - 1 if whole else max(int(rank.max()), 0)  # whole lines are visited at weight zero too
    tiles, (mask, first) = last // side + 1, opens.nonzero()
    starts = np.repeat(live.sum(1, keepdims=True), tiles * side + 1, 1)
    starts[mask, rank[mask, first]] = first
    starts = starts[:, ::side].copy()
    weights = (weights * ((1 if whole else g.n) * g.slow * g.fast) ** -0.5).astype(g.roots.dtype)
    found = []
    for inverse in (0, 1):
        lines = np.full((len(index), tiles * side), g.slow * g.pitch * inverse)  # idle lanes write past the block
        lines[mask, rank[mask, first]] = across[inverse, line[mask, first]]
        places = along[inverse].take(position) + (rank & (side - 1))
        found.append(Sampling(lines.reshape(-1, tiles, side), starts, places, weights.conj() if inverse else weights))
    return found


def _strips(maps: Array, readout: int) -> Array:
    """`(items, coils, *shape)` as `(items, coils, strips, entries)`, with zeros past the edge."""
    side, lines = VECTOR // maps.itemsize, torch.from_numpy(maps).movedim(2 + readout, -1)
    whole, rest = divmod(lines.shape[-1], side)
    strips = pool.empty((*maps.shape[:2], whole + bool(rest), *lines.shape[2:-1], side), maps.dtype)
    target = torch.from_numpy(strips).movedim(2, -2)  # torch copies on several threads
    target[..., :whole, :] = lines[..., : whole * side].unflatten(-1, (whole, side))
    if rest:
        target[..., whole, :rest], target[..., whole, rest:] = lines[..., -rest:], 0
    return strips.reshape(*strips.shape[:3], -1)


@lru_cache(maxsize=64)
def _jobs(*batches: Shape) -> tuple[Shape, Array]:
    batch = broadcast_batches(*batches)
    return batch, np.stack([owners(own, batch) for own in batches], 1)


class PackedEncoding:
    """x ↦ weights·fftshift(FFT(maps·x)) at the flat positions `index`, and the adjoint. The FFT is unitary.

    `maps` is complex and `(*batch, coils, *shape)`; the other two are `(*batch, points)`. The points of a line along
    the axis `readout` must be consecutive, and those of weight zero come last. If the lines are `whole`, each with one
    weight, then the readout is neither transformed nor shifted, and that order holds within each strip.
    """

    def __init__(self, maps: Array, weights: Array, index: Array, ndim: int, readout: int, whole: bool) -> None:
        self._shape, self._dtype, self._real = maps.shape[-ndim:], maps.dtype, maps.real.dtype
        self._out, self._batches = (maps.shape[-ndim - 1], index.shape[-1]), (maps.shape[: -ndim - 1], index.shape[:-1])
        g, along, across = _layout(self._shape, readout, maps.dtype)
        index, weights = (table.reshape(-1, index.shape[-1]) for table in (index, weights))
        self._geometry, self._whole, self._samplings = g, whole, _samplings(g, along, across, index, weights, whole)
        self._vectors = max(g.slow * g.pitch + 2 * _SIDE, strip_room(self._shape))  # that a strip needs
        self._maps = _strips(maps.reshape(-1, self._out[0], *self._shape), readout)

    def _tiles(self, items: int, threads: int) -> Array:
        """Room for the tiles of a group of items and coils."""
        coils, plane = self._out[0], (self._samplings[0].lines.shape[1] * self._geometry.tile + 1) * VECTOR
        # With as many items to a group as there are threads, no tile passes from one thread's cache to another's.
        items = min(items, threads * max(_FEW // (coils * plane), 1))
        groups = -(-coils // max(threads * _BETWEEN // (items * plane), 1))
        return pool.empty((items, -(-coils // groups), plane // self._real.itemsize), self._real)

    def _encode(self, x: Array, y: Array, jobs: Array, inverse: bool) -> None:
        g, sampling, coils, size = self._geometry, self._samplings[inverse], self._out[0], math.prod(self._shape)
        threads = threads_for(2 * len(jobs) * coils * size)
        between = np.empty((len(jobs), coils, 0), self._real) if self._whole else self._tiles(len(jobs), threads)
        x, y = x.reshape(-1, size), y.reshape(-1, *self._out)
        encode(threads, x, y, self._maps, between, jobs, g, sampling, self._room(threads, 3), inverse)

    def _room(self, threads: int, strips: int) -> Array:
        return pool.empty((threads, strips, self._vectors * VECTOR // self._real.itemsize), self._real)

    def through(self, x: Array, work: Turn) -> tuple[Array, Array]:
        """`RoundTrip.through`, for whole lines."""
        jobs, back = _jobs(leading_axes(x, self._shape), *self._batches)[1], pool.empty(x.shape, self._dtype)
        threads, images = threads_for(2 * self._out[0] * x.size), (v.reshape(len(jobs), -1) for v in (x, back))
        tables = self._maps, jobs, self._geometry, *self._samplings
        sums = np.zeros((threads, len(jobs) + 3, 3))  # the spare rows keep threads off each other's cache lines
        line_trip(threads, *images, *tables, work, self._room(threads, 5), sums)
        return np.add.reduce(sums[:, : len(jobs)]), back

    def forward(self, x: Array) -> Array:
        batch, jobs = _jobs(leading_axes(x, self._shape), *self._batches)
        y = pool.empty(batch + self._out, self._dtype)
        self._encode(np.ascontiguousarray(x, y.dtype), y, jobs, False)
        return y

    def adjoint(self, y: Array) -> Array:
        batch, jobs = _jobs(leading_axes(y, self._out), *self._batches)
        x = pool.empty(batch + self._shape, self._dtype)
        self._encode(x, np.ascontiguousarray(y, x.dtype), jobs, True)
        return x
