"""Whether a solution on a working set builds a smooth shape from a comb of spikes, as the minimiser of a shape does.

Each term makes an echo, which is its part of Ax. The echoes of true spikes stand apart, and those of a comb overlap.
x has a number for each column, and `blur` is the same for the x of the gradient steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch

from torch_l1pareto.solver.working_columns import Columns
from torch_l1pareto.solver.working_local_gram import LocalGram

Array = np.ndarray

_PILED = 2  # the pile-up that few true spikes exceed; blurred shapes mostly give 2.3 to 25
_CROWDED = 1.4  # likewise the crowding: spikes mostly give under 1.25, and shapes over 1.55
_FAINT, _FAINTEST = 0.05, 0.01  # of the sum of the echoes' lengths: less than this is no shape
_MIDWAY = 0.04  # of the norm: so much is lost between teeth only if shapes are split, or many spikes close
_KEPT = 0.9  # of its blur: a term that keeps less is no tooth
_TALL = 2  # times its blur: what a term has beyond that makes x spikier
_TOOTH = 0.1  # of its neighbour: a smaller one is noise


def _has_phases(columns: Columns | LocalGram) -> TypeGuard[Columns]:
    return not columns.layout.is_flat


def _is_comb(columns: Columns, x: Array) -> bool:
    """The pile-up of real entries is ‖Σ xⱼaⱼ‖² over Σ ‖xⱼaⱼ‖²."""
    if _has_phases(columns):
        return _crowding(columns, x, _FAINT) > _CROWDED
    echoes = columns.echoes(x)
    return bool(np.square(echoes.sum(0)).sum() > _PILED * (echoes * echoes).sum())


def _is_shape(columns: Columns, blur: Array) -> bool:
    """Under a band limit, the teeth of its comb would hardly overlap."""
    return _crowding(columns, blur, 1) > _CROWDED


def _is_shape_with_phases(columns: Columns | LocalGram, blur: Array) -> bool:
    return _has_phases(columns) and _is_shape(columns, blur)


def _hides_comb(columns: Columns | LocalGram, x: Array, blur: Array) -> bool:
    """Unlike `_is_comb`, this sees a faint shape beside bright spikes, and passes an x no spikier than its blur."""
    from scipy.sparse import diags_array

    moduli = columns.moduli(x)
    if np.maximum(moduli - _TALL * columns.moduli(blur), 0).sum() < _FAINTEST * moduli.sum():
        return False
    if _has_phases(columns):
        return _crowding(columns, x, _FAINTEST) > _CROWDED
    overlaps = columns.echo_overlaps(x)
    return _most(overlaps, diags_array(overlaps.diagonal(), format="csr"), _FAINTEST) > _PILED


def _may_be_comb(columns: Columns, x: Array, blur: Array) -> bool:
    return _crowding(columns, x, _FAINTEST) > _CROWDED or _midway(columns, x, blur) > _MIDWAY


class Screen(NamedTuple):
    """Tests, for the first columns, for the solution, and after each round."""

    start: Callable[[Any, Array], bool] = lambda *_: False
    end: Callable[[Any, Array, Array], bool] = lambda *_: False
    each: Callable[[Any, Array], bool] | None = None
    always_crowding: bool = False  # for real entries too, which takes their Gram matrix

    @property
    def gives_up(self) -> bool:
        """At the first sign of a comb, in any round."""
        return self.each is not None


USUAL = Screen(_is_shape_with_phases, each=_is_comb)
WARY = Screen(_is_shape, _may_be_comb, _is_comb, always_crowding=True)  # gradient steps may yet prove a smooth x
LAST = Screen(_is_shape_with_phases, _hides_comb)  # they have failed to


def _overlaps(columns: Columns, x: Array, chosen: Array) -> tuple[Array, Array]:
    """For the `chosen` terms: the cosines between their columns, at any phase, and the lengths of their echoes."""
    used = np.flatnonzero(chosen[columns.owners])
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
    return blocks / np.outer(*[blocks.diagonal() ** 0.5] * 2), lengths


def _crowding(columns: Columns, x: Array, faintest: float) -> float:
    """Σ cᵢⱼeᵢeⱼ over Σ cᵢⱼ⁴eᵢeⱼ, for cosines c and echoes of length e. No sign or phase keeps that from adding up.

    A spike that is split between two near twins counts as one, and many unlike columns count as a crowd.
    """
    cosines, lengths = _overlaps(columns, x, columns.moduli(x) > 0)
    products = np.outer(lengths, lengths)
    return _most(cosines * products, np.square(np.square(cosines)) * products, faintest)


def _most(above: Any, below: Any, faintest: float) -> float:
    """The largest ratio of two sums over pairs of echoes, as the brightest are left out one by one."""
    if faintest == 1:
        return float(above.sum() / below.sum())
    order = above.diagonal().argsort()
    first, second = (_corner_sums(M[order][:, order]) for M in (above, below))
    shares = np.sqrt(above.diagonal()[order]).cumsum()
    return float((first / second)[shares >= faintest * shares[-1:]].max(initial=1))


def _corner_sums(M: Any) -> Array:
    """Those of the leading squares of a symmetric matrix, which may be sparse."""
    from scipy.sparse import tril

    lower = np.tril(M, -1) if isinstance(M, Array) else tril(M, -1)
    return np.cumsum(2 * lower.sum(1) + M.diagonal())


def _midway(columns: Columns, x: Array, blur: Array) -> float:
    """What the blur loses in the middle third between two teeth of x, as a share of x.

    A blurred spike gathers towards its centre, and even a narrow shape away from it. Distances are of unit columns.
    """
    after, before = columns.moduli(x), columns.moduli(blur)
    chosen = after + before > 0
    after, before = after[chosen], before[chosen]
    teeth = np.flatnonzero(after > _KEPT * before)
    if not len(teeth):
        return 0
    squares = 1 - _overlaps(columns, x, chosen)[0][:, teeth]  # of the distances to each tooth, halved
    nearest = teeth[squares.argmin(1)]
    # A second tooth must be nearer than it is to the nearest, and under twice as far as that.
    within = np.minimum(squares[nearest], 2**2 * squares.min(1, keepdims=True))
    between = (squares < within) & (after[teeth] > _TOOTH * after[nearest, None])
    return float((before - after)[between.any(1)].sum() / after.sum())
