"""The compiled loops of `PackedEncoding`: two sweeps, each of which works on what fits in the cache.

One axis counts as the readout, and a line is all of k-space along it. The image sweep takes a strip, which is a
vector's worth of readout positions, through the maps and the FFTs of the other axes, coil after coil, and keeps the
lines that have a measured point. The line sweep takes a tile, which is a vector's worth of those lines, through the
readout's FFT, and keeps the points. The adjoint runs both backwards, with the same FFT on negated frequencies.

Where whole lines are measured, the readout's FFT is left out, and the image sweep does all the work. The strips are
then independent, so that `line_trip` can take each to its residual and back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torch_l1pareto.kernels.numba_scalars import span
from torch_l1pareto.kernels.numba_turn import BACK, Turn, turn
from torch_l1pareto.kernels.simd import (
    Pointer,
    aligned,
    copy_pair,
    factor,
    lanes,
    load,
    parts,
    pointer,
    store,
    times_factor,
    times_i,
    transpose,
    zero,
)
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper
from torch_l1pareto.operators._butterflies import NO_VECTORS, Later, transform_strip
from torch_l1pareto.operators._fft_kernels import multiply

Array = np.ndarray
Group = tuple[int, int, int, int]  # the first item and their number, the first coil and their number
READOUT, SLOW, FAST = np.arange(3)
STEPS, POSITIONS, ORDER = np.arange(3)  # Python integers would each compile a helper anew


class Geometry(NamedTuple):
    """An image is `(before, n, after)`, and a strip of it has `(slow, fast)` vectors. In a slice, `slow` is one.

    The axes share two arrays, as each array costs compiling in each function that gets it.
    """

    before: int
    n: int
    after: int
    slow: int
    fast: int
    pitch: int  # vectors from row to row of a strip's spectrum, the block
    tile: int  # and from tile to tile
    tables: Array  # by axis: the `recipe`'s steps; the results' positions, then zeros; and the result at each position
    roots: Array  # by axis


class Sampling(NamedTuple):
    """Where the measured points of each mask are, for one direction."""

    lines: Array  # `(masks, tiles, side)`: the vector of the block that holds each line
    starts: Array  # `(masks, tiles + 1)`: the first point of each tile
    places: Array  # `(masks, points)`: the number in its tile that holds each point
    weights: Array  # `(masks, points)`, or one for each whole line; conjugated for the adjoint


@helper
def _table(g: Geometry, axis: int, kind: int) -> Pointer:
    return pointer(g.tables) + (3 * axis + kind) * g.tables.shape[2]


@helper
def _transform(strip: Pointer, n: int, g: Geometry, axis: int, spare: Pointer, later: Later) -> None:
    transform_strip(strip, n, _table(g, axis, STEPS), pointer(g.roots) + 2 * axis * g.roots.shape[1], spare, later)


@helper
def _clear(p: Pointer, vectors: int) -> None:
    for i in range(vectors):
        store(p + i * lanes(p), lanes(p), zero(p))


@helper
def _read_strip(image: Pointer, g: Geometry, column: int, strip: Pointer) -> None:
    """With zeros past the image's edge. It may overrun the strip by a square of vectors."""
    V, n, after = lanes(image), g.n, g.after
    for i in range(g.before):
        source = image + 2 * (i * n + column) * after
        if after == 1:
            store(strip + i * V, V, load(source, 2 * (n - column)))
            continue
        for k in range(0, after, V >> 1):
            square = strip + (i * after + k) * V
            for j in range(V >> 1):
                store(square + j * V, V, load(source + 2 * (j * after + k), 2 * (after - k) if column + j < n else 0))
            transpose(square, V, square, V)


@helper
def _write_strip(strip: Pointer, g: Geometry, column: int, image: Pointer, add: bool, square: Pointer) -> None:
    """The reverse of `_read_strip`."""
    V, n, after = lanes(image), g.n, g.after
    for i in range(g.before):
        target = image + 2 * (i * n + column) * after
        if after == 1:
            v, count = load(strip + i * V, V), 2 * (n - column)
            store(target, count, v + load(target, count) if add else v)
            continue
        for k in range(0, after, V >> 1):
            transpose(strip + (i * after + k) * V, V, square, V)
            for j in range(min(V >> 1, n - column)):
                v, at, count = load(square + j * V, V), target + 2 * (j * after + k), 2 * (after - k)
                store(at, count, v + load(at, count) if add else v)


@helper
def _transform_slow(block: Pointer, g: Geometry, spare: Pointer) -> None:
    V = lanes(block)
    for j in range(g.fast if g.slow > 1 else 0):
        for i in range(g.slow):
            store(spare + i * V, V, load(block + (i * g.pitch + j) * V, V))
        _transform(spare, g.slow, g, SLOW, spare + g.slow * V, (spare, NO_VECTORS))
        for i in range(g.slow):
            store(block + (i * g.pitch + j) * V, V, load(spare + i * V, V))


@helper
def _spectrum(strip: Pointer, maps: Pointer, g: Geometry, block: Pointer, spare: Pointer, onward: int) -> None:
    """The maps that are wanted after these lie `onward` of them."""
    V = lanes(strip)
    row = g.fast * V
    for i in range(g.slow):
        multiply(strip + i * row, maps + i * row, block + i * g.pitch * V, row, np.bool_(False), np.bool_(False))
        later = maps + ((i + 1) * row if i + 1 < g.slow else onward), g.fast
        _transform(block + i * g.pitch * V, g.fast, g, FAST, spare, later)
    _transform_slow(block, g, spare)


@helper
def _onward(maps: Array, coil: int, coils: int) -> int:
    """Reals from a strip of maps to the next coil's; after the last of so many coils, to the first one's next strip."""
    strips, size = maps.shape[2], 2 * maps.shape[3]
    return int(size * (strips if coil + 1 < coils else 1 - coil * strips))


@helper
def _add_image(block: Pointer, maps: Pointer, g: Geometry, strip: Pointer, spare: Pointer) -> None:
    """Add the adjoint of `_spectrum`."""
    V, positions = lanes(strip), _table(g, FAST, POSITIONS)
    _transform_slow(block, g, spare)
    for i in range(g.slow):
        row, first = block + i * g.pitch * V, _table(g, SLOW, ORDER)[i] * g.fast
        _transform(row, g.fast, g, FAST, spare, (maps + first * V, g.fast))
        for j in range(g.fast):
            v, k = load(row + positions[j] * V, V), (first + j) * V
            real, imaginary = parts(load(maps + k, V))
            store(strip + k, V, load(strip + k, V) + v * real - times_i(v) * imaginary)


@helper
def _move_lines(block: Pointer, lines: Pointer, weights: Array, y: Pointer, count: int, inverse: bool) -> None:
    """A strip's `count` reals of each whole line, from the block to y, or back."""
    V = lanes(block)
    for j in range(weights.size):
        weight, inside, outside = factor(pointer(weights) + 2 * j), block + lines[j] * V, y + j * count
        if inverse:
            store(inside, V, times_factor(load(outside, count), weight))
        else:
            store(outside, count, times_factor(load(inside, V), weight))


@helper
def _image_sweep(
    part: int, x: Array, y: Array, maps: Array, between: Array, jobs: Array, g: Geometry, s: Sampling, room: Array,
    inverse: bool, group: Group,
) -> None:  # fmt: skip
    strip, block, spare = aligned(room[part, 0]), aligned(room[part, 1]), aligned(room[part, 2])
    (first_item, items, first_coil, coils), (_, tiles, side), V = group, s.lines.shape, lanes(strip)
    _, start, stop = span(part, len(room), items * maps.shape[2])
    for task in range(start, stop):
        item, k = divmod(task, maps.shape[2])
        job = jobs[first_item + item]
        image, lines = pointer(x[first_item + item if inverse else job[0]]), pointer(s.lines[job[2]])
        if inverse:
            _clear(strip, g.slow * g.fast)
        else:
            _read_strip(image, g, k * side, strip)
        for coil in range(coils):
            factors, kept = pointer(maps[job[1], first_coil + coil, k]), aligned(between[item, coil])
            if inverse:
                _clear(block, g.slow * g.pitch)
            else:
                _spectrum(strip, factors, g, block, spare, _onward(maps, coil, coils))
            if not between.size:
                data = pointer(y[job[0] if inverse else first_item + item, coil]) + k * V * s.weights.shape[1]
                _move_lines(block, lines, s.weights[job[2]], data, min(V, 2 * g.n - k * V), inverse)
            elif inverse:
                for t in range(tiles):
                    transpose(kept + t * g.tile * V, _table(g, READOUT, POSITIONS) + k * side, block, lines + t * side)
            else:
                for t in range(tiles):
                    transpose(block, lines + t * side, kept + (t * g.tile + k * side) * V, V)
            if inverse:
                _add_image(block, factors, g, strip, spare)
        if inverse:
            _write_strip(strip, g, k * side, image, first_coil > 0, spare)


@helper
def _line_sweep(
    part: int, y: Array, between: Array, jobs: Array, g: Geometry, s: Sampling, room: Array, inverse: bool, group: Group
) -> None:
    (first_item, items, first_coil, coils), tiles, values = group, s.lines.shape[1], aligned(room[part, 0])
    _, start, stop = span(part, len(room), items * coils * tiles)
    for task in range(start, stop):
        plane, t = divmod(task, tiles)
        item, coil = divmod(plane, coils)
        source, _, mask = jobs[first_item + item]
        tile, lo = aligned(between[item, coil]) + t * g.tile * lanes(values), s.starts[mask, t]
        places, weights, count = s.places[mask, lo:], pointer(s.weights[mask, lo:]), s.starts[mask, t + 1] - lo
        data = y[source if inverse else first_item + item, first_coil + coil, lo:]
        if inverse:
            _clear(tile, g.n)
            multiply(pointer(data), weights, values, 2 * count, np.bool_(False), np.bool_(False))
            for i in range(count):
                copy_pair(values + 2 * i, tile + 2 * places[i])
        _transform(tile, g.n, g, READOUT, aligned(room[part, 1]), (tile + g.tile * lanes(tile), g.n))
        if not inverse:
            for i in range(count):
                copy_pair(tile + 2 * places[i], values + 2 * i)
            multiply(values, weights, pointer(data), 2 * count, np.bool_(False), np.bool_(False))
            for i in range(count, len(data) if t == tiles - 1 else 0):  # where another mask has more points
                data[i] = 0


@Threaded
def encode(
    team: int, x: Array, y: Array, maps: Array, between: Array, jobs: Array, g: Geometry, s: Sampling, room: Array,
    inverse: bool,
) -> None:  # fmt: skip
    """From images x to points y, or back. `jobs` has, for each item of the result, its input, maps and mask.

    `between` is room for the tiles of a group of `(items, coils)`, and empty for whole lines. `room` holds three strips
    for each thread.
    """
    items, coils, _ = between.shape
    for item in range(0, len(jobs), items):
        for coil in range(0, y.shape[1], coils):
            group = item, min(items, len(jobs) - item), coil, min(coils, y.shape[1] - coil)
            for sweep in range(2):
                if sweep == inverse:
                    spread(team, len(room), _image_sweep, (x, y, maps, between, jobs, g, s, room, inverse, group))
                elif between.size:
                    spread(team, len(room), _line_sweep, (y, between, jobs, g, s, room, inverse, group))


@helper
def _trip_sweep(
    part: int, x: Array, out: Array, maps: Array, jobs: Array, g: Geometry, there: Sampling, back: Sampling,
    work: Turn, room: Array, sums: Array,
) -> None:  # fmt: skip
    strip, block, spare = aligned(room[part, 0]), aligned(room[part, 1]), aligned(room[part, 2])
    total, (_, coils, strips, _), V, lines = aligned(room[part, 3]), maps.shape, lanes(strip), there.weights.shape[1]
    _, start, stop = span(part, len(room), len(jobs) * strips)
    for task in range(start, stop):
        item, k = divmod(task, strips)
        (_, own, mask), count = jobs[item], min(V, 2 * g.n - k * V)
        Ax = room[part, 4, : lines * count]
        _read_strip(pointer(x[item]), g, k * V >> 1, strip)
        _clear(total, g.slow * g.fast)
        for coil in range(coils):
            factors, at = pointer(maps[own, coil, k]), (2 * coil * g.n + k * V) * lines
            _spectrum(strip, factors, g, block, spare, _onward(maps, coil, coils))
            _move_lines(block, pointer(there.lines[mask]), there.weights[mask], pointer(Ax), count, np.bool_(False))
            turn(work, item, at, Ax, sums[part, item])
            _clear(block, g.slow * g.pitch)
            returned = pointer(work[BACK][item, at:])
            _move_lines(block, pointer(back.lines[mask]), back.weights[mask], returned, count, np.bool_(True))
            _add_image(block, factors, g, total, spare)
        _write_strip(total, g, k * V >> 1, pointer(out[item]), np.bool_(False), spare)


@Threaded
def line_trip(
    team: int, x: Array, out: Array, maps: Array, jobs: Array, g: Geometry, there: Sampling, back: Sampling,
    work: Turn, room: Array, sums: Array,
) -> None:  # fmt: skip
    """From images x to whole lines, and back to `out`, with one read of the maps.

    Each thread has five strips of `room`, and adds to its own `sums` for each item.
    """
    spread(team, len(room), _trip_sweep, (x, out, maps, jobs, g, there, back, work, room, sums))
