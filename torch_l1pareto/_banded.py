"""The Cholesky factor of a sparse matrix as a band. Unlike a general sparse factor's, its size is known beforehand."""

from __future__ import annotations

from typing import Any

import numpy as np

Array = np.ndarray


class Band:
    """A symmetric matrix in CSR, in the order that keeps its entries nearer to the diagonal: its own, or RCM."""

    def __init__(self, matrix: Any) -> None:
        from scipy.sparse import tril
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        self._lower, self.size = tril(matrix), matrix.shape[0]
        self._places = min(
            np.arange(self.size), reverse_cuthill_mckee(self._lower.tocsr()).argsort(), key=self._width_at
        )
        self.width, self.kept = self._width_at(self._places), np.zeros(self.size, bool)

    def _width_at(self, places: Array) -> int:
        return int(abs(places[self._lower.row] - places[self._lower.col]).max()) + 1

    def factor(self, kept: Array) -> bool:
        """Factor the `kept` rows and columns. Returns whether they are positive definite."""
        from scipy.linalg.lapack import dpbtrf

        lower, self.kept, self._L = self._lower, kept, np.empty(0)  # lest two factors be held
        band, i, j = np.zeros((self.size, self.width)).T, self._places[lower.row], self._places[lower.col]
        band[abs(i - j), np.minimum(i, j)] = lower.data * (kept[lower.row] & kept[lower.col])
        band[0, self._places[~kept]] = 1
        self._L, failed = dpbtrf(band, lower=True, overwrite_ab=True)
        return not failed

    def solve(self, side: Array) -> Array:
        """The solution on the kept rows, and zero on the others."""
        from scipy.linalg.lapack import dpbtrs

        ordered = np.empty(self.size)
        ordered[self._places] = side * self.kept
        return dpbtrs(self._L, ordered, lower=True, overwrite_b=True)[0][self._places]  # type: ignore[no-any-return]
