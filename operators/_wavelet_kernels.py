"""The decimated wavelet transform on the CPU: its levels, shared among threads, for planes and volumes."""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from torch_l1pareto.kernels import pool
from torch_l1pareto.kernels.simd import VECTOR, Pointer, aligned, pointer
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper, threads_for
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.linop.host import ArrayMap
from torch_l1pareto.operators._common import corner
from torch_l1pareto.operators._filter_kernels import Array, copy, filter_pair, flat, shaped, wrap
from torch_l1pareto.operators._short_axis import is_short, turn_back, turned
from torch_l1pareto.operators._wavelet_levels import analyse, synthesise

_THREADED = 2**16  # reals; for fewer, a second thread saves little within a solve, and may first have to be woken
_LANES = VECTOR // 4  # the most reals in a vector


@helper
def _pyramids(
    thread: int, x: Array, y: Array, h: int, w: int, width: int, levels: int, taps: Array, adjoint: bool,
    spares: Array, lines: Array, indices: Array, shares: Array,
) -> None:  # fmt: skip
    """Between the `(h, w)` planes of x and their coefficients in y. Coarse bands alternate between halves of `spare`.

    A thread's share is a range of planes, a range of levels, one of how many parts of each level's rows, and its spare.
    """
    share, spare, index = shares[thread], pointer(spares[shares[thread, 6]]), pointer(indices[thread])
    gap = lines.shape[2]
    line = aligned(lines[thread, 1])  # the first of the rows is a margin
    start, stop, first, last, part, parts = share[0], share[1], share[2], share[3], share[4], share[5]
    size, stride, quarter = h * w * width, w * width, spares.shape[1] >> 1
    rows, row = -(-h >> levels) if last == levels else 0, -(-w >> levels) * width
    coarsest, bank, T = spare + ((levels - 1) & 1) * quarter, pointer(taps), len(taps)
    for item in range(start, stop):
        bands = pointer(y) + item * size
        for i in range(rows if adjoint else 0):
            copy(bands + i * stride, coarsest + i * row, row)
        for step in range(last - first):
            level = last - 1 - step if adjoint else first + step
            fine = spare + (~level & 1) * quarter if level else pointer(x) + item * size
            planes = fine, spare + (level & 1) * quarter, bands, stride, -(-h >> level), -(-w >> level), width
            if adjoint:
                synthesise(*planes, bank, T, line, gap, index, part, parts)
            else:
                analyse(*planes, bank, T, line, gap, index, part, parts)
        for i in range(0 if adjoint else rows):
            copy(coarsest + i * row, bands + i * stride, row)


@Threaded
def _pyramids_in_parts(
    team: int, x: Array, y: Array, h: int, w: int, width: int, levels: int, taps: Array, adjoint: bool,
    spare: Array, line: Array, index: Array, shares: Array,
) -> None:  # fmt: skip
    spread(team, len(shares), _pyramids, (x, y, h, w, width, levels, taps, adjoint, spare, line, index, shares))


@lru_cache(maxsize=256)
def _schedule(items: int, size: int, levels: int, threads: int) -> list[Array]:
    """Rounds of one share for each thread: of the planes, or of the rows of a single plane's large levels."""
    if items > 1 or threads == 1:
        cuts = [items * i // threads for i in range(threads + 1)]
        return [np.array([(cuts[i], cuts[i + 1], 0, levels, 0, 1, i) for i in range(threads)])]
    large = [level for level in range(levels - 1) if size >> 2 * level >= _THREADED]
    rounds = [np.array([(0, 1, level, level + 1, i, threads, 0) for i in range(threads)]) for level in large]
    return [*rounds, np.array([(0, 1, len(large), levels, 0, 1, 0)])]


def _rounded(reals: int) -> int:
    """Up to whole vectors, so that what follows is aligned alike."""
    return -(-reals // _LANES) * _LANES


def planar(h: int, w: int, levels: int, taps: Array, adjoint: bool, x: Array) -> Array:
    """The decimated transform, or its adjoint, of each `(h, w)` plane of x."""
    given, width = flat(x, taps)
    result, items, T = pool.empty(given.shape, given.dtype), x.size // (h * w), len(taps)
    arguments = ((result, given) if adjoint else (given, result)) + (h, w, width, levels, taps, adjoint)
    threads = 1 if given.size < _THREADED else min(threads_for(given.size), items if items > 1 else h)
    spare = pool.empty((min(threads, items), 2 * _rounded(width * ((h + 1) >> 1) * ((w + 1) >> 1))), taps.dtype)
    # Half a row with its two margins, and the vectors that overrun them.
    line = np.empty((threads, 6, _rounded(width * ((w >> 1) + T + 1)) + 3 * _LANES), taps.dtype)
    index = np.empty((threads, 4 * T + 16), np.int64)  # with room to spare, so that threads share no cache line
    for shares in _schedule(items, given.size, levels, threads)[:: -1 if adjoint else 1]:
        _pyramids_in_parts(len(shares), *arguments, spare, line, index, shares)
    return shaped(result, width, x.shape)


@helper
def _split_pair(job: int, x: Array, y: Array, depth: int, plane: int, taps: Array, adjoint: bool, at: Pointer) -> None:
    """One pair of planes of a level along the first axis, between x and y, both `(items, depth, plane)`."""
    bank, T, half, rows = pointer(taps), len(taps), depth >> 1, (depth + 1) >> 1
    item, k = divmod(job, rows)
    fine, low = pointer(x) + item * depth * plane, pointer(y) + item * depth * plane
    high = low + rows * plane
    if k == half:  # the last of an odd number has no partner
        last, middle = fine + 2 * half * plane, low + half * plane
        copy(middle if adjoint else last, last if adjoint else middle, plane)
        return
    for j in range(2 * T):
        at[j] = (wrap(k - (j >> 1), half) if adjoint else wrap(2 * k + j + 1 - T, 2 * half)) * plane
    if adjoint:
        first, second = wrap(2 * k + 1 - T, 2 * half), wrap(2 * k + 2 - T, 2 * half)
        filter_pair(low, high, at, bank, T, fine + first * plane, fine + second * plane, plane)
    else:
        filter_pair(fine, fine, at, bank, T, low + k * plane, high + k * plane, plane)


@helper
def _split_part(
    part: int, x: Array, y: Array, depth: int, plane: int, taps: Array, adjoint: bool, index: Array
) -> None:
    jobs = len(x) // (depth * plane) * ((depth + 1) >> 1)
    for job in range(jobs * part // len(index), jobs * (part + 1) // len(index)):
        _split_pair(job, x, y, depth, plane, taps, adjoint, pointer(index[part]))


@Threaded
def _split_planes(
    team: int, x: Array, y: Array, depth: int, plane: int, taps: Array, adjoint: bool, index: Array
) -> None:
    spread(team, len(index), _split_part, (x, y, depth, plane, taps, adjoint, index))


def _level(taps: Array, adjoint: bool, x: Array) -> Array:
    """One level, or its adjoint, over all three axes."""
    depth, h, w = x.shape[-3:]
    given, width = flat(planar(h, w, 1, taps, adjoint, x), taps)
    result, threads = pool.empty(given.shape, given.dtype), 1 if given.size < _THREADED else threads_for(given.size)
    image, bands = (result, given) if adjoint else (given, result)
    index = np.empty((threads, 2 * len(taps) + 16), np.int64)
    _split_planes(threads, image, bands, depth, h * w * width, taps, adjoint, index)
    return shaped(result, width, x.shape)


def volume(blocks: list[Shape], taps: Array, adjoint: bool, x: Array) -> Array:
    """The decimated transform, or its adjoint, of each volume of x; `blocks` has the shape that each level splits."""
    if len(blocks) == 1:
        return _level(taps, adjoint, x)
    if adjoint:
        y = pool.empty(x.shape, x.dtype)
        y[...] = x
    else:
        y = _level(taps, adjoint, x)
    y[corner(blocks[1])] = volume(blocks[1:], taps, adjoint, y[corner(blocks[1])])
    return _level(taps, adjoint, y) if adjoint else y


def host_plan(blocks: list[Shape], taps: Array, transposed: Array) -> tuple[ArrayMap, ArrayMap]:
    """The transform and its adjoint, for `blocks` as in `volume` of one to three axes."""
    shape = blocks[0]
    if is_short(shape):
        return turn_back(host_plan([turned(block) for block in blocks], taps, transposed), shape)
    h, w = (1, *shape)[-2:]
    transform = partial(volume, blocks) if len(shape) == 3 else partial(planar, h, w, len(blocks))
    return partial(transform, taps, False), partial(transform, transposed, True)
