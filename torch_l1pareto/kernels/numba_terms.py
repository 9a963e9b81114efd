"""Compiled moves of coordinate descent: each lowers ½‖r‖² + λΣw‖z‖ over one term of that sum, an entry or a group.

`listed` has the columns `index` and their values z, the terms' weights w and `curvatures`, and the `bounds` between
which a term's columns are listed, or None if each has one. A curvature is zero until it is needed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_columns import add_column, length, overlap, square
from torch_l1pareto.kernels.numba_scalars import inner, is_complex, modulus, soft, times, wide
from torch_l1pareto.kernels.threads import helper

Array = Any

ROUNDOFF = 1e-15  # of a short sum


def _like(z: Any, like: Any) -> Any:
    """z, or its real part if `like` is real."""


def entry_or(array: Any, j: Any, otherwise: Any) -> Any:
    """Entry j of an array that may be None."""


def term_size(bounds: Any, i: Any, z: Any, positive: Any) -> Any:
    """The modulus of term i of z, or its positive part."""


def move(bounds: Any, M: Any, positive: Any, lam: Any, listed: Any, i: Any, r: Any, room: Any) -> Any:
    """Improve term i. Returns how far it was from optimal, in units of λ, and how many entries its columns have.

    For a group, `room` is two vectors: one as long as z, and one of zeros as long as r.
    """


define(_like)(lambda z, like: (lambda z, like: z) if is_complex(like) else (lambda z, like: z.real))
define(entry_or)(
    lambda array, j, otherwise: (
        (lambda array, j, otherwise: otherwise) if array is types.none else (lambda array, j, otherwise: array[j])
    )
)


@helper
def _entry_size(z: Any, positive: bool) -> float:
    return max(np.float64(z.real), 0.0) if positive else modulus(z)


@helper
def _group_size(bounds: Array, i: int, z: Array) -> float:
    total = 0.0
    for k in range(bounds[i], bounds[i + 1]):
        total += inner(wide(z[k]), wide(z[k]))
    return total**0.5


@helper
def _move_entry(M: Any, positive: bool, lam: float, listed: Any, i: int, r: Array) -> tuple[float, int]:
    index, z, w, curvatures, _ = listed
    j = index[i]
    pull = _like(overlap(M, j, r), z[i])
    if z[i] == 0 and not _entry_size(pull, positive) > lam * w[i]:
        return 0.0, length(M, j)
    if curvatures[i] == 0:
        curvatures[i] = max(square(M, j), 1e-300)
    pull += times(curvatures[i], z[i])
    size = _entry_size(pull, positive)
    new = soft(pull, size, (size - lam * w[i]) / curvatures[i]) if size > lam * w[i] else z.dtype.type(0)
    add_column(M, j, z[i] - new, r)
    violation, z[i] = (modulus(new - z[i]) * curvatures[i] - ROUNDOFF * size) / w[i], new
    return violation, length(M, j)


@helper
def _curvature(M: Any, columns: Array, zeros: Array) -> float:
    """Gershgorin's bound on the largest eigenvalue of the columns' Gram matrix."""
    bound = 1e-300
    for j in columns:
        add_column(M, j, zeros.dtype.type(1), zeros)
        total = 0.0
        for other in columns:
            total += modulus(overlap(M, other, zeros))
        add_column(M, j, zeros.dtype.type(-1), zeros)
        bound = max(bound, total)
    return bound


@helper
def _move_group(M: Any, lam: float, listed: Any, i: int, r: Array, room: Any) -> tuple[float, int]:
    """A proximal gradient step."""
    (index, z, w, curvatures, bounds), (pull, zeros), entries = listed, room, 0
    lo, hi = bounds[i], bounds[i + 1]
    for k in range(lo, hi):
        pull[k], entries = _like(overlap(M, index[k], r), z[k]), entries + length(M, index[k])
    if _group_size(bounds, i, z) == 0 and not _group_size(bounds, i, pull) > lam * w[i]:
        return 0.0, entries
    if curvatures[i] == 0:
        curvatures[i] = _curvature(M, index[lo:hi], zeros)
    for k in range(lo, hi):
        pull[k] += times(curvatures[i], z[k])
    size = _group_size(bounds, i, pull)
    factor = (1 - lam * w[i] / size) / curvatures[i] if size > lam * w[i] else 0.0
    for k in range(lo, hi):
        new = times(factor, pull[k])
        pull[k], z[k] = z[k] - new, new
        add_column(M, index[k], pull[k], r)
    return (_group_size(bounds, i, pull) * curvatures[i] - ROUNDOFF * size) / w[i], entries


define(term_size)(
    lambda bounds, i, z, positive: (
        (lambda bounds, i, z, positive: _entry_size(z[i], positive))
        if bounds is types.none
        else (lambda bounds, i, z, positive: _group_size(bounds, i, z))
    )
)
define(move)(
    lambda bounds, M, positive, lam, listed, i, r, room: (
        (lambda bounds, M, positive, lam, listed, i, r, room: _move_entry(M, positive, lam, listed, i, r))
        if bounds is types.none
        else (lambda bounds, M, positive, lam, listed, i, r, room: _move_group(M, lam, listed, i, r, room))
    )
)
