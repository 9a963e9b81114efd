"""Clipping in a vector's own precision, which is faster for single, and in double where the range of that falls short.

A loop that is written with these parts takes the precision of the step lengths that it is given.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.numba_scalars import inner, is_complex, times
from torch_l1pareto.kernels.threads import helper

ZERO, ONE = np.float32(0), np.float32(1)  # these widen nothing that they meet
_LEAST = np.float32(2.0**-60)  # can be squared
_SHORTEST = 2.0**-120  # step


def run_narrow(run: Callable[[ndarray], ndarray], steps: ndarray, vector: ndarray) -> None:
    """Run a loop in the vector's precision if the `steps` fit it. If not, or if it returns a nonzero, use double."""
    narrow = vector.dtype.char in "fF" and steps.min() > _SHORTEST and steps.max() < 1 / _SHORTEST
    if not narrow or np.count_nonzero(run(steps.astype(np.float32))):
        run(steps)


@helper
def cut_down(square: Any, weight: Any) -> Any:
    """The factor that cuts a modulus down to the weight, given its square."""
    size = np.sqrt(square)
    return ONE if size < weight else weight / size if weight > 0 else ZERO


def clipped(z: Any, weight: Any) -> Any:
    """z with its modulus cut down to the weight."""


define(clipped)(
    lambda z, weight: (
        (lambda z, weight: times(cut_down(inner(z, z), weight), z))
        if is_complex(z)
        else (lambda z, weight: weight if z > weight else -weight if z < -weight else z)
    )
)


@helper
def beyond_single(square: Any, weight: Any) -> bool:
    """Whether `cut_down` needs double precision."""
    return (square == np.float32(np.inf)) | ((weight > 0) & (weight < _LEAST))
