"""The compiled loops for soft thresholding, and for finding the threshold. Tasks are as in `numba_loops`."""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, modulus, newton, soft, span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

SAMPLE = 1024  # entries of a long row from which a cold start guesses the threshold


@helper
def _moduli(task: int, pieces: int, out: Array, c: Array) -> None:
    item, lo, hi = span(task, pieces, c.shape[1])
    o, p = out[item, lo:hi], c[item, lo:hi]
    for j in range(o.size):
        o[j] = modulus(p[j])


@helper
def _guess(item: int, numbers: Array, sample: Array, m: Array, weights: Array) -> None:
    """Set θ to about that of a sample alone, for which `sample` has room: its moduli, then its weights."""
    values, w, theta = sample[0], sample[1], 0.0
    if m.shape[1] < 8 * values.size:
        return
    stride = m.shape[1] // values.size - 1 | 1  # odd, so as not to keep to a few columns of an image
    for j in range(values.size):
        values[j], w[j] = modulus(m[item, j * stride]), 1.0
        if weights is not None:
            w[j] = weights[item % len(weights), j * stride]
    radius = numbers[item, 0] * values.size / m.shape[1]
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
def _tail(task: int, pieces: int, sums: Array, numbers: Array, c: Array, weights: Array) -> None:
    """Σ w|c|, Σ w² and the count, over the entries with |c| > θw."""
    item, lo, hi = span(task, pieces, c.shape[1])
    theta, p = numbers[item, 1], c[item, lo:hi]
    if numbers[item, 2] == -2:
        return
    mass, slope, count = 0.0, 0.0, 0
    if weights is None:
        for j in range(p.size):
            value = modulus(p[j])
            mass += value if value > theta else 0.0
            count += value > theta
        slope = count
    else:
        w = weights[item % len(weights), lo:hi]
        for j in range(p.size):
            value, weight = modulus(p[j]), np.float64(w[j])
            above = value > theta * weight
            counted = weight if above else 0.0  # two sums under one condition would not vectorise
            mass += value * counted
            slope += weight * counted
            count += above
    sums[task, 0], sums[task, 1], sums[task, 2] = mass, slope, count


@helper
def _shrink(
    task: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, m: Array, weights: Array
) -> None:
    item, lo, hi = span(task, pieces, c.shape[1])
    theta, p, q, norm = numbers[item, 1], c[item, lo:hi], m[item, lo:hi], 0.0
    if out is not None:
        o = out[item, lo:hi]
    if weights is not None:
        w = weights[item % len(weights), lo:hi]
    count = 0
    for j in range(p.size):
        size, weight = modulus(q[j]), 1.0
        if weights is not None:
            weight = np.float64(w[j])
        excess = size - theta * weight
        kept = 0.0 if excess < 0 else excess
        if out is not None:
            o[j] = soft(p[j], size, kept)
        norm += weight * kept
        count += excess > 0
    sums[task, 0], sums[task, 2] = norm, count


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
def _whole_row(item: int, sums: Array, numbers: Array, out: Array, c: Array, m: Array, weights: Array) -> None:
    """All the passes over one row, while that is in the cache."""
    one = np.int64(1)
    while numbers[item, 2] != -2:
        _tail(item, one, sums, numbers, m, weights)
        newton(item, one, sums, numbers)
    if out is not None:
        _shrink(item, one, sums, numbers, out, c, m, weights)


@Threaded
def shrink(team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array) -> None:
    """Soft thresholding of c, with θ in the second column of `numbers`. Without `out`, it only sums."""
    spread(team, len(sums), _shrink, (pieces, sums, numbers, out, c, c, weights))


@Threaded
def project(
    team: int, pieces: int, sums: Array, numbers: Array, out: Array, c: Array, weights: Array,
    m: Array, fill: Array, sample: Array,
) -> None:  # fmt: skip
    """Find θ and, given `out`, `shrink` by it. `numbers` is as in `newton`.

    m has the moduli of c, so that no pass but one takes square roots. It is c itself, or is to be filled as `fill`.
    Given room for a `sample`, the search in a long row starts from the θ of one.
    """
    if fill is not None:
        spread(team, len(sums), _moduli, (pieces, fill, c))
    if sample is not None:
        for item in range(len(c)):
            _guess(item, numbers, sample, m, weights)
    if pieces == 1 and len(c) > 1:
        spread(team, len(c), _whole_row, (sums, numbers, out, c, m, weights))
        return
    while True:
        spread(team, len(sums), _tail, (pieces, sums, numbers, m, weights))
        unfinished, crossings = False, 0.0  # about how many entries the moves of θ have passed
        for item in range(len(c)):
            theta = numbers[item, 1]
            if newton(item, pieces, sums, numbers):
                unfinished = True
                crossings += numbers[item, 2] * abs(1 - numbers[item, 1] / theta)
        if out is None:
            if not unfinished:
                return
        elif crossings < 0.05:  # the search has most likely ended, and shrinking will tell
            spread(team, len(sums), _shrink, (pieces, sums, numbers, out, c, m, weights))
            if _confirmed(pieces, sums, numbers):
                return


_project = project.compiled


@Threaded
def project_one(
    team: int, pieces: int, radius: float, out: Array, c: Array, m: Array, fill: Array
) -> tuple[float, float]:
    """A cold `project` of one row without weights, which gives θ and the norm.

    Its small arrays are made here, as passing them would take as long as a pass. Large ones need NumPy's huge pages.
    """
    sums, numbers = np.empty((pieces, 4)), np.empty((1, 3))
    numbers[0, 0], numbers[0, 1], numbers[0, 2], norm = radius, 0.0, -1.0, 0.0
    _project(team, pieces, sums, numbers, out, c, None, m, fill, np.empty((2, SAMPLE)))
    for task in range(pieces):
        norm += sums[task, 0]
    return numbers[0, 1], norm
