"""The compiled loops for soft thresholding, and for finding the threshold. Tasks are as in `numba_loops`."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, modulus, newton, part, soft, span
from torch_l1pareto.kernels.simd import interleave, lanes, load, pointer, store
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

SAMPLE = 1024  # entries of a long row from which a cold start guesses the threshold
_RUN = 64  # complex entries; few enough that the divisions for some overlap the loads and stores of others


@helper
def _guess(item: int, numbers: Array, sample: Array, c: Array, weights: Array) -> None:
    """Set θ to about that of a sample alone, for which `sample` has room: its moduli, then its weights."""
    values, w, theta = sample[0], sample[1], 0.0
    if c.shape[1] < 8 * values.size:
        return
    stride = c.shape[1] // values.size - 1 | 1  # odd, so as not to keep to a few columns of an image
    for j in range(values.size):
        values[j], w[j] = modulus(c[item, j * stride]), 1.0
        if weights is not None:
            w[j] = weights[item % len(weights), j * stride]
    radius = numbers[item, 0] * values.size / c.shape[1]
    while True:
        mass, slope = 0.0, 0.0
        for j in range(values.size):
            counted = w[j] if values[j] > theta * w[j] else 0.0
            mass += values[j] * counted
            slope += w[j] * counted
        numbers[item, 1] = root = (mass - radius) / slope if mass > radius else 0.0
        if not root > 1.03 * theta:
            return
        theta = root


@helper
def _sums_above(sums: Array, theta: float, p: Array, w: Array, m: Array) -> None:
    """Σ w|p|, Σ w² and the count, over the entries with |p| > θw. The moduli go to m, if there is one."""
    mass, slope, count = 0.0, 0.0, 0
    for j in range(p.size):
        value = modulus(p[j])
        if m is not None:
            m[j] = value
            value = np.float64(m[j])
        if w is None:
            above = value > theta
            mass += value if above else 0.0
        else:
            weight = np.float64(w[j])
            above = value > theta * weight
            counted = weight if above else 0.0  # two sums under one condition would not vectorise
            mass += value * counted
            slope += weight * counted
        count += above
    sums[0], sums[1], sums[2] = mass, count if w is None else slope, count


@helper
def _tail(task: int, pieces: int, sums: Array, numbers: Array, c: Array, weights: Array, m: Array, fill: bool) -> None:
    """`_sums_above` for a piece. Its moduli are in m, if there is one, unless it is told to `fill` that."""
    item, lo, hi = span(task, pieces, c.shape[1])
    if numbers[item, 2] == -2 and not fill:
        return
    theta, w = numbers[item, 1], part(weights, item, lo, hi)
    if m is None:
        _sums_above(sums[task], theta, c[item, lo:hi], w, None)
    elif fill:
        _sums_above(sums[task], theta, c[item, lo:hi], w, m[item, lo + hi : 2 * hi])
    else:
        _sums_above(sums[task], theta, m[item, lo + hi : 2 * hi], w, None)


@helper
def _soften(sums: Array, theta: float, o: Array, p: Array, w: Array) -> None:
    norm, count = 0.0, 0
    for j in range(p.size):
        size, weight = modulus(p[j]), 1.0 if w is None else np.float64(w[j])
        excess = size - theta * weight
        kept = 0.0 if excess < 0 else excess
        if o is not None:
            o[j] = soft(p[j], size, kept)
        norm += weight * kept
        count += excess > 0
    sums[0], sums[2] = norm, count


@helper
def _rescale(sums: Array, theta: float, o: Array, p: Array, w: Array, m: Array) -> None:
    """`_soften` for complex entries, whose moduli m become factors. The automatic vectoriser would part the pairs."""
    norm, count, source, target, V = 0.0, np.int64(0), pointer(p), pointer(o), lanes(pointer(m))
    for start in range(0, p.size, _RUN):
        stop = min(start + _RUN, p.size)
        for j in range(np.uint64(start), np.uint64(stop)):
            size, weight = np.float64(m[j]), 1.0 if w is None else np.float64(w[j])
            excess = size - theta * weight
            kept = 0.0 if excess < 0 else excess
            m[j] = kept / max(size, 1e-300)
            norm += weight * kept
            count += excess > 0
        for i in range(start, stop, V):
            factors, left = load(pointer(m) + i, stop - i), 2 * (stop - i)
            first, second = interleave(factors, factors, 1)
            store(target + 2 * i, left, first * load(source + 2 * i, left))
            store(target + (2 * i + V), left - V, second * load(source + (2 * i + V), left - V))
    sums[0], sums[2] = norm, count


@helper
def _shrink(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, m: Array
) -> None:
    item, lo, hi = span(task, pieces, c.shape[1])
    theta, o, w = numbers[item, 1], part(out, item, lo, hi), part(weights, item, lo, hi)
    if m is None:
        _soften(sums[task], theta, o, c[item, lo:hi], w)
    elif out is not None:
        _rescale(sums[task], theta, o, c[item, lo:hi], w, m[item, lo + hi : 2 * hi])


@helper
def _confirmed(pieces: int, sums: Array, numbers: Array) -> bool:
    """Whether `_shrink` has kept the very entries that each θ was computed from, which makes θ exact."""
    for item in range(len(numbers)):
        count = 0.0
        for task in range(item * pieces, (item + 1) * pieces):
            count += sums[task, 2]
        if numbers[item, 2] != -2 and numbers[item, 2] != count:
            return False
    return True


@helper
def _whole_row(item: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, m: Array) -> None:
    """All the passes over one row, while that is in the cache."""
    one = np.int64(1)
    while numbers[item, 2] != -2:
        _tail(item, one, sums, numbers, c, weights, m, numbers[item, 2] == -1)
        newton(item, one, sums, numbers)
    if out is not None:
        _shrink(item, one, sums, numbers, out, c, weights, m)


@Threaded
def shrink(team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array) -> None:
    """Soft thresholding of c, with θ in the second column of `numbers`. Without `out`, it only sums."""
    spread(team, len(sums), _shrink, (pieces, sums, numbers, out, c, weights, None))


@helper
def _project(
    team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, m: Array, sample: Array
) -> None:
    """Find θ and, given `out`, `shrink` by it. `numbers` is as in `newton`.

    For a complex c, m is real and of as many bytes, and may be the memory of `out`: each piece keeps its moduli in its
    second half, where shrinking reads them before it gets there. So no pass but one takes square roots.
    Given room for a `sample`, the search in a long row starts from the θ of one.
    """
    if sample is not None:
        for item in range(len(c)):
            _guess(item, numbers, sample, c, weights)
    if pieces == 1 and len(c) > 1:
        spread(team, len(c), _whole_row, (sums, numbers, out, c, weights, m))
        return
    fill = True
    while True:
        spread(team, len(sums), _tail, (pieces, sums, numbers, c, weights, m, fill))
        unfinished, crossings = False, 0.0  # about how many entries the moves of θ have passed
        for item in range(len(c)):
            theta = numbers[item, 1]
            if newton(item, pieces, sums, numbers):
                unfinished = True
                crossings += numbers[item, 2] * abs(1 - numbers[item, 1] / theta)
        if out is None and not unfinished:
            return
        fill = out is not None and crossings < 0.05  # the search has most likely ended, and shrinking will tell
        if fill:
            spread(team, len(sums), _shrink, (pieces, sums, numbers, out, c, weights, m))
            if _confirmed(pieces, sums, numbers):
                return


@Threaded
def project(
    team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array, m: Array, sample: Array
) -> None:
    """`_project`, for Python to call."""
    _project(team, pieces, sums, numbers, out, c, weights, m, sample)


@Threaded
def project_one(team: int, pieces: int, radius: float, out: Array, c: Array, m: Array) -> tuple[float, float]:
    """A cold `project` of one row without weights, which gives θ and the norm.

    Its small arrays are made here, as passing them would take as long as a pass. Large ones need NumPy's huge pages.
    """
    sums, numbers = np.empty((pieces, 4)), np.empty((1, 3))
    numbers[0, 0], numbers[0, 1], numbers[0, 2], norm = radius, 0.0, -1.0, 0.0
    _project(team, pieces, sums, numbers, out, c, None, m, np.empty((2, SAMPLE)))
    for task in range(pieces):
        norm += sums[task, 0]
    return numbers[0, 1], norm
