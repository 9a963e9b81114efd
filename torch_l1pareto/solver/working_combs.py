"""Whether a solution on a working set builds a smooth shape from a comb of spikes, as the minimiser of a shape does.

Each term makes an echo, which is its part of Ax. The echoes of true spikes stand apart, and those of a comb overlap.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_l1pareto.solver.working_columns import Columns

Array = np.ndarray

_PILED = 2  # the pile-up that few true spikes exceed; blurred shapes mostly give 2.3 to 25
_CROWDED = 1.4  # likewise the crowding: spikes mostly give under 1.25, and shapes over 1.55
_ALIKE = 0.5  # a cosine; if no two columns have a smaller one, shapes give no more crowding than spikes
_FAINT, _FAINTEST = 0.05, 0.01  # of the sum of the echoes' lengths: less than this is no shape


def is_comb(columns: Columns, x: Array) -> bool:
    """The test for each round."""
    if not columns.layout.is_flat:
        return _Overlaps.of(columns, x).crowding(_FAINT) > _CROWDED
    echoes = _echoes(columns, x)
    return bool(np.square(echoes.sum(0)).sum() > _PILED * (echoes * echoes).sum())


def _is_shape(columns: Columns, x: Array) -> bool:
    """Under a band limit, the teeth of its comb would hardly overlap."""
    return not columns.layout.is_flat and _Overlaps.of(columns, x).crowding(1) > _CROWDED


def _may_be_shape(columns: Columns, x: Array) -> bool:
    overlaps = _Overlaps.of(columns, x)
    return bool(overlaps.cosines.min(initial=1) > _ALIKE) or overlaps.crowding(1) > _CROWDED


def _is_crowded(columns: Columns, x: Array) -> bool:
    return _Overlaps.of(columns, x).crowding(_FAINTEST) > _CROWDED


def _hides_comb(columns: Columns, x: Array) -> bool:
    """Unlike `is_comb`, this also sees a faint shape beside bright spikes."""
    if not columns.layout.is_flat:
        return _is_crowded(columns, x)
    echoes = _echoes(columns, x)
    overlaps = echoes @ echoes.T if isinstance(echoes, Array) else (echoes @ echoes.T).toarray()
    return _most(overlaps, np.diag(overlaps.diagonal()), _FAINTEST) > _PILED


class Screen(NamedTuple):
    """Further tests: for a shape in the x of the gradient steps, and for a comb in the solution."""

    start: Callable[[Columns, Array], bool] = lambda *_: False
    end: Callable[[Columns, Array], bool] = lambda *_: False


USUAL = Screen(_is_shape)
WARY = Screen(_may_be_shape, _is_crowded)  # where the gradient steps would prove a smooth x by themselves
LAST = Screen(_is_shape, _hides_comb)  # where they have failed to


def _echoes(columns: Columns, x: Array) -> Any:
    """Those of real entries that are not zero, as rows. Their pile-up is ‖Σ xⱼaⱼ‖² over Σ ‖xⱼaⱼ‖²."""
    return columns.rows[np.flatnonzero(x)].astype(float) * x[x != 0, None]


class _Overlaps(NamedTuple):
    """The cosines c between the columns of the support, at any phase, and the lengths e of its echoes."""

    cosines: Array
    lengths: Array

    @classmethod
    def of(cls, columns: Columns, x: Array) -> _Overlaps:
        used = np.flatnonzero(columns.moduli(x)[columns.owners])
        terms, owners = map(torch.from_numpy, np.unique(columns.owners[used], return_inverse=True))
        index, values = torch.from_numpy(used), torch.from_numpy(x[used])
        G = columns.overlaps().index_select(0, index).gather(1, index.expand(len(index), -1))

        def by_terms(M: torch.Tensor) -> Array:
            rows = M.new_zeros(len(terms), len(M)).index_add_(0, owners, M)
            return M.new_zeros(len(terms), len(terms)).index_add_(0, owners, rows.T.contiguous()).numpy()

        if columns.layout.is_flat:
            blocks, lengths = G.abs_().numpy(), (G.diagonal().sqrt() * values.abs()).numpy()
        else:
            blocks, lengths = by_terms(G * G) ** 0.5, abs(by_terms(G * values * values[:, None]).diagonal()) ** 0.5
        return cls(blocks / np.outer(*[blocks.diagonal() ** 0.5] * 2), lengths)

    def crowding(self, faintest: float) -> float:
        """Σ cᵢⱼeᵢeⱼ over Σ cᵢⱼ⁴eᵢeⱼ, which no sign, phase or direction can keep from adding up.

        A spike that is split between two near twins counts as one, and many unlike columns count as a crowd.
        """
        products = np.outer(self.lengths, self.lengths)
        return _most(self.cosines * products, np.square(np.square(self.cosines)) * products, faintest)


def _most(above: Array, below: Array, faintest: float) -> float:
    """The largest ratio of two sums over pairs of echoes, as the brightest are left out one by one."""
    if faintest == 1:
        return float(above.sum() / below.sum())
    order = above.diagonal().argsort()
    first, second = (
        (2 * np.tril(M[order][:, order], -1).sum(1) + M.diagonal()[order]).cumsum() for M in (above, below)
    )
    shares = np.sqrt(above.diagonal()[order]).cumsum()
    return float((first / second)[shares >= faintest * shares[-1:]].max(initial=1))
