"""What comes between a step's two products, for one piece of Ax at a time: the residual, and perhaps a dual ascent.

All arrays are real. Arithmetic is in double precision, whatever they hold.
"""

from __future__ import annotations

import numpy as np

from torch_l1pareto.kernels.numba_scalars import Array, span
from torch_l1pareto.kernels.spread import spread
from torch_l1pareto.kernels.threads import Threaded, helper

# The items' `numbers`, and their rows of b, of two given vectors, of r and of what goes back through the adjoint.
# `Kernels.residual` has one number, the momentum, and r goes back. `Kernels.ascend` has three, with which v combines r
# and the given vectors, and v goes back.
Turn = tuple[Array, ...]
BACK = 5


@helper
def turn(work: Turn, item: int, at: int, Ax: Array, sums: Array) -> None:
    """The piece of an item's row from `at`.

    It adds to `sums`: ‖r‖², then ⟨b, r⟩ and the change², or ⟨b, v⟩ and ‖v‖².
    """
    k, stop = work[0][item], at + Ax.size
    b, first, second = work[1][item, at:stop], work[2][item, at:stop], work[3][item, at:stop]
    r, v, norm2, along_b, other2 = work[4][item, at:stop], work[BACK][item, at:stop], 0.0, 0.0, 0.0
    if k.size == 1:
        momentum = k[0]
        for j in range(r.size):
            r[j] = rounded = b[j] - Ax[j]
            value, old = np.float64(rounded), np.float64(first[j])
            change = value - old - momentum * (old - second[j])
            norm2 += value * value
            along_b += value * b[j]
            other2 += change * change
    else:
        k0, k1, k2 = k[0], k[1], k[2]
        for j in range(r.size):
            r[j] = rounded = b[j] - Ax[j]
            v[j] = k0 * rounded + k1 * first[j] + k2 * second[j]
            miss, value = np.float64(rounded), np.float64(v[j])
            norm2 += miss * miss
            along_b += value * b[j]
            other2 += value * value
    sums[0] += norm2
    sums[1] += along_b
    sums[2] += other2


@helper
def _piece(task: int, pieces: int, sums: Array, work: Turn, Ax: Array) -> None:
    item, lo, hi = span(task, pieces, Ax.shape[1])
    turn(work, item, lo, Ax[item, lo:hi], sums[task])


@Threaded
def turn_all(team: int, pieces: int, sums: Array, work: Turn, Ax: Array) -> None:
    """`turn` for a finished product. Tasks are as in `numba_loops`."""
    spread(team, len(sums), _piece, (pieces, sums, work, Ax))
