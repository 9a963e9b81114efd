"""Clipping in a vector's own precision, which is faster for single, and in double where the range of that falls short.

A loop takes the precision of the step lengths that it is given. Tasks are as in `numba_loops`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_scalars import Array, inner, is_complex, part, span, times
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

_ZERO, ONE = np.float32(0), np.float32(1)  # these widen nothing that they meet
LEAST = np.float32(2.0**-60)  # can be squared
_SHORTEST_STEP = 2.0**-120


def fit_single(steps: ndarray) -> bool:
    """Whether these step lengths keep their accuracy in single precision."""
    return bool(steps.min() > _SHORTEST_STEP and steps.max() < 1 / _SHORTEST_STEP)


def run_narrow(run: Callable[[ndarray], ndarray], steps: ndarray, vector: ndarray) -> None:
    """Run a loop in the vector's precision if the `steps` fit it. If not, or if it returns a nonzero, use double."""
    if not (vector.dtype.char in "fF" and fit_single(steps)) or np.count_nonzero(run(steps.astype(np.float32))):
        run(steps)


@helper
def cut_down(square: Any, weight: Any) -> Any:
    """The factor that cuts a modulus down to the weight, given its square."""
    size = np.sqrt(square)
    return ONE if size < weight else weight / size if weight > 0 else _ZERO


def _clipped(z: Any, weight: Any) -> Any:
    """z with its modulus cut down to the weight."""


define(_clipped)(
    lambda z, weight: (
        (lambda z, weight: times(cut_down(inner(z, z), weight), z))
        if is_complex(z)
        else (lambda z, weight: weight if z > weight else -weight if z < -weight else z)
    )
)


@helper
def beyond_single(square: Any, weight: Any) -> bool:
    """Whether `cut_down` needs double precision."""
    return (square == np.float32(np.inf)) | ((weight > 0) & (weight < LEAST))


@helper
def _clip(task: int, pieces: int, sums: Array, numbers: Array, out: Array, p: Array, z: Array, weights: Array) -> None:
    item, lo, hi = span(task, pieces, p.shape[1])
    step, relaxation = numbers[item, 0], numbers[item, 1]
    o, q, r, unsafe = out[item, lo:hi], p[item, lo:hi], z[item, lo:hi], np.int32(0)
    w = part(weights, item, lo, hi)
    for j in range(o.size):
        value, weight = q[j] + times(step, r[j]), ONE
        if weights is not None:
            weight = w[j]
        o[j] = q[j] + times(relaxation, _clipped(value, weight) - q[j])
        unsafe = np.int32(unsafe | beyond_single(inner(value, value), weight))
    sums[task, 0] = unsafe


@Threaded
def clip(team: int, pieces: int, sums: Array, numbers: Array, out: Array, p: Array, z: Array, weights: Array) -> None:
    """A sum above zero says that single precision is not enough."""
    spread(team, len(sums), _clip, (pieces, sums, numbers, out, p, z, weights))
