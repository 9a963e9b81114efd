"""What the compiled loops share: arithmetic on one real or complex entry, and the bookkeeping of a pass."""

from __future__ import annotations

import math
from typing import Any

import numba
import numpy as np

from torch_l1pareto.kernels.linked import define
from torch_l1pareto.kernels.threads import helper

Array = Any


def wide(z: Any) -> Any:
    """z in double precision."""


def modulus(z: Any) -> Any:
    """|z| in double precision."""


def inner(a: Any, b: Any) -> Any:
    """Re(āb)."""


def times(a: Any, z: Any) -> Any:
    """az for a real a."""


def product(a: Any, z: Any) -> Any:
    """az, without making a real a complex."""


def soft(z: Any, size: Any, kept: Any) -> Any:
    """The number with the phase of z, whose modulus is `size`, and the modulus `kept`."""


def row(array: Any, item: Any) -> Any:
    """An item's row, or the one row that all items share. None stays None."""


def part(array: Any, item: Any, lo: Any, hi: Any) -> Any:
    """The entries of a `row` from lo to hi."""


def is_complex(z: Any) -> bool:
    return isinstance(z, numba.types.Complex)


# Spelled out in real arithmetic, complex numbers vectorise. Numba matches these signatures with their lambdas', so
# they can carry no annotations.
define(wide)(lambda z: (lambda z: np.complex128(z)) if is_complex(z) else (lambda z: np.float64(z)))
define(inner)(lambda a, b: (lambda a, b: a.real * b.real + a.imag * b.imag) if is_complex(a) else (lambda a, b: a * b))
define(modulus)(lambda z: (lambda z: math.sqrt(inner(wide(z), wide(z)))) if is_complex(z) else (lambda z: abs(wide(z))))
define(times)(lambda a, z: (lambda a, z: complex(a * z.real, a * z.imag)) if is_complex(z) else lambda a, z: a * z)
define(product)(lambda a, z: (lambda a, z: a * z) if is_complex(a) else (lambda a, z: times(a, z)))
define(soft)(
    lambda z, size, kept: (
        (lambda z, size, kept: times(kept / max(size, 1e-300), z))
        if is_complex(z)
        else (lambda z, size, kept: math.copysign(kept, wide(z)))
    )
)
define(row, inline=True)(
    lambda array, item: (
        (lambda array, item: None) if array is numba.types.none else (lambda array, item: array[item % len(array)])
    )
)
define(part, inline=True)(
    lambda array, item, lo, hi: (
        (lambda array, item, lo, hi: None)
        if array is numba.types.none
        else (lambda array, item, lo, hi: array[min(item, len(array) - 1), lo:hi])
    )
)


@helper
def span(task: int, pieces: int, n: int) -> tuple[Any, ...]:
    """The item of a task, and where its piece of a row of n entries starts and stops."""
    if pieces == 1:  # short rows would feel the divisions
        return task, 0, n
    item, piece = divmod(task, pieces)
    return item, piece * n // pieces, (piece + 1) * n // pieces


@helper
def newton(item: int, pieces: int, sums: Array, numbers: Array) -> bool:
    """One Newton step for an item's threshold, and whether θ moved.

    Its row of `numbers` starts with the radius, θ, and the last count: -1 at first, and -2 once θ is final. `sums`
    holds Σ w|c|, Σ w² and the count, over the entries with |c| > θw.
    """
    radius, theta, last = numbers[item, 0], numbers[item, 1], numbers[item, 2]
    if last == -2:
        return False
    mass, slope, count = 0.0, 0.0, 0.0
    for task in range(item * pieces, (item + 1) * pieces):
        mass, slope, count = mass + sums[task, 0], slope + sums[task, 1], count + sums[task, 2]
    root = (mass - radius) / slope if mass > radius else 0.0
    if count == last or root == theta or (last >= 0 and not root > theta):
        numbers[item, 2] = -2
        return False
    numbers[item, 1], numbers[item, 2] = root, count
    return True
