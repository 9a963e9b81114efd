"""Whether a solution on a working set builds a smooth shape from a comb of spikes, as the minimiser of a shape does.

Each term makes an echo, which is its part of Ax. The echoes of true spikes stand apart, and those of a comb overlap.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from torch_l1pareto.solver.working_columns import Columns

Array = np.ndarray

_PILED = 2  # the pile-up that few true spikes exceed; blurred shapes mostly give 2.3 to 25
_CROWDED = 1.4  # likewise the crowding: spikes mostly give under 1.25, and shapes over 1.55
_FAINT, _FAINTEST = 0.05, 0.01  # of the sum of the echoes' lengths: less than this is no shape


def is_shape(columns: Columns, x: Array) -> bool:
    """The test for the x of the gradient steps. Under a band limit, the teeth of its comb would hardly overlap."""
    return not columns.layout.is_flat and _crowding(columns, x, 1) > _CROWDED


def is_comb(columns: Columns, x: Array) -> bool:
    """The test for each round."""
    if not columns.layout.is_flat:
        return _crowding(columns, x, _FAINT) > _CROWDED
    echoes = _echoes(columns, x)
    return bool(np.square(echoes.sum(0)).sum() > _PILED * (echoes * echoes).sum())


def hides_comb(columns: Columns, x: Array) -> bool:
    """A stricter test, which also sees a faint shape beside bright spikes."""
    if not columns.layout.is_flat:
        return _crowding(columns, x, _FAINTEST) > _CROWDED
    echoes = _echoes(columns, x)
    overlaps = echoes @ echoes.T if isinstance(echoes, Array) else (echoes @ echoes.T).toarray()
    return _most(overlaps, np.diag(overlaps.diagonal()), _FAINTEST) > _PILED


def _echoes(columns: Columns, x: Array) -> Any:
    """Those of real entries that are not zero, as rows. Their pile-up is ‖Σ xⱼaⱼ‖² over Σ ‖xⱼaⱼ‖²."""
    return columns.rows[np.flatnonzero(x)].astype(float) * x[x != 0, None]


def _crowding(columns: Columns, x: Array, faintest: float) -> float:
    """For terms that have a phase or a direction, which can keep the echoes of a shape from adding up.

    It is Σ cᵢⱼeᵢeⱼ over Σ cᵢⱼ⁴eᵢeⱼ, for echoes of length e and the cosines c between the terms' columns, at any phase.
    So a spike that is split between two near twins counts as one, and many unlike columns count as a crowd.
    """
    used = np.flatnonzero(columns.moduli(x)[columns.owners])
    terms, owners = map(torch.from_numpy, np.unique(columns.owners[used], return_inverse=True))
    index, values = torch.from_numpy(used), torch.from_numpy(x[used])
    G = columns.overlaps().index_select(0, index).gather(1, index.expand(len(index), -1))

    def by_terms(M: torch.Tensor) -> Array:
        rows = M.new_zeros(len(terms), len(M)).index_add_(0, owners, M)
        return M.new_zeros(len(terms), len(terms)).index_add_(0, owners, rows.T.contiguous()).numpy()

    blocks, lengths = by_terms(G * G) ** 0.5, abs(by_terms(G * values * values[:, None]).diagonal()) ** 0.5
    cosines, products = blocks / np.outer(*[blocks.diagonal() ** 0.5] * 2), np.outer(lengths, lengths)
    return _most(cosines * products, np.square(np.square(cosines)) * products, faintest)


def _most(above: Array, below: Array, faintest: float) -> float:
    """The largest ratio of two sums over pairs of echoes, as the brightest are left out one by one."""
    order = above.diagonal().argsort()
    first, second = (
        (2 * np.tril(M[order][:, order], -1).sum(1) + M.diagonal()[order]).cumsum() for M in (above, below)
    )
    shares = np.sqrt(above.diagonal()[order]).cumsum()
    return float((first / second)[shares >= faintest * shares[-1:]].max(initial=1))
