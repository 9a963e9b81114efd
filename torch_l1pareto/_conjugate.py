"""Batched conjugate gradients for systems that may be singular, in the variant that minimises the residual."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver.driver import _READ_EVERY
from torch_l1pareto.solver.items import PerItem

_LONGEST = 10


class Outcome(PerItem):
    """z, the squared residual that it leaves, and 1 where that is all that the system or the item's limit allows."""

    def __init__(self, z: Vector, residual2: Numbers, solved: Numbers) -> None:
        self.z, self.residual2, self.solved = z, residual2, solved


class _ConjugateResiduals(PerItem):
    """Plain conjugate gradients diverge where the right-hand side has a part in the null space. These settle."""

    def __init__(self, kernels: Kernels, system: Any, rhs: Vector, tol: float, flat: float, limit: Numbers) -> None:
        self.kernels, self.system, self.tol, self.flat, self.steps_left = kernels, system, tol, flat, limit
        self.z = self.d = self.Kd = kernels.combine((0.0, rhs))
        self.r, self.r2 = rhs, kernels.measure(rhs, rhs)[0]
        self.energy = self.scale2 = kernels.xp.full(self.r2, 1)  # ⟨r, Kr⟩, and an estimate of ‖K‖²
        self.running = self.r2 > tol**2

    def step(self) -> None:
        kernels, xp = self.kernels, self.kernels.xp
        Kr, Kr2, energy = self.system.apply(self.r)
        self.scale2 = xp.maximum(Kr2 / self.r2, self.scale2)
        running = self.running & (Kr2 > self.flat**2 * self.scale2 * self.r2)  # or else r is in the null space
        beta = xp.where(running, energy / self.energy, 0.0)
        self.d = kernels.combine((1.0, self.r), (beta, self.d))
        self.Kd, Kd2 = kernels.combine_measured((1.0, Kr), (beta, self.Kd))
        alpha = xp.where(running, energy / Kd2, 0.0)
        self.z, z2 = kernels.combine_measured((1.0, self.z), (alpha, self.d))
        self.r, self.r2 = kernels.combine_measured((1.0, self.r), (-alpha, self.Kd))
        self.energy, self.steps_left = energy, xp.where(running, self.steps_left - 1, self.steps_left)
        self.running = running & (self.r2 > self.tol**2) & self._is_short(z2) & (self.steps_left > 0)

    def _is_short(self, z2: Numbers) -> Mask:
        """Only eigenvalues that count as zero can make z longer, and round-off would soon make it longer still."""
        return z2 * self.flat**2 < _LONGEST**2

    def outcome(self) -> Outcome:
        kernels, xp = self.kernels, self.kernels.xp
        # z is a polynomial in K times the right-hand side, so its part in the null space is a multiple of the final r.
        # Where z grew too long first, r is not in that space, and taking a multiple of it away would spoil the rest.
        z2, along = kernels.measure(self.z, self.r)
        singular = ~self.running & (self.r2 > self.tol**2) & (self.steps_left > 0) & self._is_short(z2)
        excess = xp.where(singular, along / self.r2, 0.0)
        return Outcome(kernels.combine((1.0, self.z), (-excess, self.r)), self.r2, xp.where(self.running, 0.0, 1.0))


def least_squares(
    kernels: Kernels, system: Any, rhs: Vector, tol: float, flat: float, max_iter: int, limit: Numbers
) -> Outcome:
    """z = K⁺·rhs to a residual of `tol`, for a semi-definite K whose diagonal is near one, and ‖rhs‖ ≤ 1.

    `system` is a `PerItem` whose `apply(v)` returns Kv, ‖Kv‖² and ⟨v, Kv⟩. Eigenvalues under `flat`·‖K‖ count as zero.
    An item is content with what `limit` steps give, which leave out most of the eigenvalues under ‖K‖/limit².
    """
    state, xp = _ConjugateResiduals(kernels, system, rhs, tol, flat, limit), kernels.xp
    index, finished, done, wasted = np.arange(len(rhs)), [], 0, 0
    while done < max_iter and (running := xp.read(state.running)).any():
        stride = min(1 if xp.on_host else _READ_EVERY, int(max_iter) - done)
        wasted += stride * (len(index) - int(running.sum()))
        if 2 * wasted >= len(index):  # about what cutting the batch costs
            keep, drop = np.flatnonzero(running), np.flatnonzero(~running)
            finished.append((index[drop], state.outcome().take(kernels, drop)))
            state, index, wasted = state.take(kernels, keep), index[keep], 0
        for _ in range(stride):
            state.step()
        done += stride
    return Outcome.merge(kernels, [*finished, (index, state.outcome())])
