"""The optimum over a support with given signs, from the Cholesky factor L of its columns' Gram matrix G."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.solver.forms import Bpdn, Form, Lasso

_DEPENDENT = 1e-11  # of a column's squared norm: what may be left of it outside the span of those before it
_STRIP = 192  # columns that are factored in at a time, which spares most of G's upper triangle


class Support:
    """Entries of one item's x, in double precision: their `index`, their values `x`, and their signed weights `s`.

    Dropping an entry costs the more the earlier it stands, so the doubtful ones should come last.
    """

    def __init__(self, b: Tensor, capacity: int) -> None:
        self.b, self.index = b, b.new_empty(0, dtype=torch.int64)
        self.x = self.s = b[:0]
        # NumPy asks for huge pages. L is the identity past its end, since torch would copy a corner of it to solve.
        self._columns, self._L = torch.from_numpy(np.empty((capacity, len(b)))), torch.from_numpy(np.eye(capacity))

    @property
    def room(self) -> int:
        return len(self._L) - len(self.index)

    def add(self, index: Tensor, x: Tensor, s: Tensor, columns: Tensor, scales: Tensor) -> bool:
        """Append entries, whose columns are to be multiplied by `scales`. False if those depend on each other."""
        old, new, C, L = len(self.index), len(self.index) + len(index), self._columns, self._L
        self.index, self.x, self.s = torch.cat([self.index, index]), torch.cat([self.x, x]), torch.cat([self.s, s])
        C[old:new].copy_(columns).mul_(scales[:, None])
        for start in range(old, new, _STRIP):
            strip = slice(start, min(start + _STRIP, new))
            overlaps = C[strip] @ C[: strip.stop].T
            left = torch.linalg.solve_triangular(L[:start, :start].T, overlaps[:, :start], upper=True, left=False)
            corner, failed = torch.linalg.cholesky_ex(overlaps[:, strip] - left @ left.T)
            if failed or not (corner.diagonal() ** 2 > _DEPENDENT * overlaps[:, strip].diagonal()).all():
                return False
            L[strip, :start], L[strip, strip] = left, corner
        return True

    def residual(self, x: Tensor) -> Tensor:
        return self.b - x @ self._columns[: len(x)]

    def descend(self, form: Form) -> float | None:
        """Go to the optimum, dropping all entries that change sign on the way. Returns λ, or None if none is left.

        That optimum is the least-squares fit less λG⁻¹s, and each form gives λ in closed form.
        """
        while k := len(self.index):
            L, sides = self._L, self.b.new_zeros((len(self._L), 2))
            sides[:k, 0], sides[:k, 1] = self._columns[:k] @ self.residual(self.x), self.s
            halfway = torch.linalg.solve_triangular(L, sides, upper=False)  # `cholesky_solve` would copy L
            change, d = torch.linalg.solve_triangular(L.T, halfway, upper=True)[:k].T
            lam = self._multiplier(form, self.x + change, d)
            self.x = self.x + change - lam * d
            if (kept := self.x * self.s > 0).all():
                return lam
            self._keep(kept)
        return None

    def _multiplier(self, form: Form, fit: Tensor, d: Tensor) -> float:
        if isinstance(form, Bpdn):
            rest = self.residual(fit)
            return float(((form.aim.item() ** 2 - rest @ rest).clamp(min=0) / (self.s @ d)).sqrt())
        if isinstance(form, Lasso):
            return float((self.s @ fit - form.parameter.item()).clamp(min=0) / (self.s @ d))
        return float(form.parameter.item())

    def _keep(self, kept: Tensor) -> None:
        first, L = int((~kept).nonzero()[0]), self._L
        moved = first + kept[first:].nonzero()[:, 0]
        rows, places = L[moved, : len(kept)], slice(first, first + len(moved))
        L[places, :first], self._columns[places] = rows[:, :first], self._columns[moved]
        L[places, places] = torch.linalg.cholesky_ex(rows[:, first:] @ rows[:, first:].T)[0]
        L[places.stop : len(kept)] = 0
        L.diagonal()[places.stop :] = 1
        self.index, self.x, self.s = self.index[kept], self.x[kept], self.s[kept]
