"""When a gradient may owe its size to an entry too many on the support.

Among similar columns, a proved x can keep a neighbour that the minimiser does not use. That moves x very little, but
gives H an eigenvalue near zero, and so can make the gradient hundreds of times too large.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.solver.terms import Terms

TIGHT = 1e-8  # a gap that settles the support
HIGH_GAIN = 1000  # from which such an entry is as likely a cause as the problem itself
# A gap like BPDN's default leaves such entries at lower gains. One spoils more of a gradient, the fewer the others are.
_WIDE_GAP, _GAIN_PER_TERM, _LOW_GAIN = 1e-3, 3, 30
FEW = 512  # terms on a support; with more, a tight gap is mostly out of reach
_NEIGHBOURS, _NEIGHBOURS_SHARE = 15, 0.25  # of the support: beyond both, a gain comes from its being nearly full


def tight_gap(precision: torch.dtype, tol: float) -> float:
    """As near to a gap that settles the support as this precision gets, or the caller's `tol` if that is less."""
    return min(max(TIGHT, 8 * torch.finfo(precision).eps), tol)


class Checks(NamedTuple):
    """What the backward solve says of itself, for each item."""

    failure: np.ndarray  # the relative residual, where the iterations ran out
    gain: np.ndarray  # how much it amplified ḡ: about the reciprocal of the least eigenvalue that matters
    doubt: np.ndarray  # whether a tighter solve is called for

    def cleared(self, mask: np.ndarray, gain: np.ndarray) -> Checks:
        """With the items in `mask` solved exactly, at this gain."""
        return Checks(np.where(mask, 0, self.failure), np.where(mask, gain, self.gain), self.doubt & ~mask)


def assess(terms: Terms, z: Tensor, free: Tensor, gap: Tensor, movable: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """`gain` and `doubt`, from the solution z for a right-hand side of length one. Only `movable` items have doubt."""
    squares = terms.inner(z, z)
    gain = (total := squares.sum(1, keepdim=True)).sqrt()
    on_host = gain.cpu().numpy()[:, 0]
    if not (on_host > _LOW_GAIN).any():
        return on_host, np.zeros(len(z), bool)
    size, involved = free.sum(1, keepdim=True), 1 / (squares / total).square().sum(1, keepdim=True)
    least = torch.where(gap > _WIDE_GAP, (_GAIN_PER_TERM * size).clamp(_LOW_GAIN, HIGH_GAIN), HIGH_GAIN)
    local = involved <= (_NEIGHBOURS_SHARE * size).clamp(min=_NEIGHBOURS)
    loose = (gap > TIGHT) | (gap.dtype != torch.float64)
    return on_host, (movable & loose & (gain > least) & local & (size <= FEW)).cpu().numpy()[:, 0]
