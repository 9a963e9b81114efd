"""Whether a solution on a working set builds a smooth shape from a comb of spikes, as the minimiser of a shape does.

Each term makes an echo, which is its part of Ax. The echoes of true spikes stand apart, and those of a comb overlap.
x has a number for each column, and `blur` is the same for the x of the gradient steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch

from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.working_columns import Columns
from torch_l1pareto.solver.working_local_gram import LocalGram
from torch_l1pareto.solver.working_local_probes import Probes

Array = np.ndarray

_PILED = 2  # the pile-up that few true spikes exceed; blurred shapes mostly give 2.3 to 25
_CROWDED = 1.4  # likewise the crowding: spikes mostly give under 1.25, and shapes over 1.55
_FAINT, _FAINTEST = 0.05, 0.01  # of the sum of the echoes' lengths: less than this is no shape
_MIDWAY = 0.04  # of the norm: so much is lost between teeth only if shapes are split, or many spikes close
_KEPT = 0.9  # of its blur: a term that keeps less is no tooth
_TALL = 2  # times its blur: what a term has beyond that makes x spikier
_TOOTH = 0.1  # of its neighbour: a smaller one is noise
_LEVEL = 0.05  # of its top: what all of a plateau reaches
_BLURRED, _NARROWEST = 0.5, 3  # its least side, in resolution cells and in entries: a blurred spike can fill less
_CLEAR = 3  # times the noise in one measurement


def _has_phases(columns: Columns | LocalGram) -> TypeGuard[Columns]:
    return not columns.layout.is_flat


def has_plateau(problem: Problem, moduli: Array, probes: Probes, cells: float) -> bool:
    """Whether the x of the gradient steps is about level in any box with a diagonal of so many resolution cells.

    BPDN's steps leave a dust of tiny entries, so there the box's echo must also stand out from the noise.
    """
    from scipy.ndimage import maximum_filter, minimum_filter

    blurred = probes.lobe > 1 if probes.lobe.max() > 1 else probes.window > 1  # not channels with a little crosstalk
    share = max(cells / max(int(blurred.sum()), 1) ** 0.5, _BLURRED)
    sides = np.where(blurred, np.maximum(np.ceil(share * probes.lobe).astype(int), _NARROWEST), 1)
    grid, form = problem.products.original(moduli[None]).reshape(probes.shape), problem.form
    noise = problem.kernels.xp.read(form.parameter).item() / problem.b.size**0.5 if isinstance(form, Bpdn) else 0
    clear = (floor := minimum_filter(grid, sides)) > _CLEAR * noise / (sides.prod() * probes.column_norm)
    return bool(clear.any() and (floor > _LEVEL * maximum_filter(grid, sides))[clear].any())


def _is_comb(columns: Columns | LocalGram, x: Array) -> bool:
    """The pile-up of real entries is ‖Σ xⱼaⱼ‖² over Σ ‖xⱼaⱼ‖²."""
    if _has_phases(columns):
        return _crowding(columns, x, _FAINT) > _CROWDED
    together, apart = columns.energies(x)
    return together > _PILED * apart


def _is_shape(columns: Columns | LocalGram, blur: Array) -> bool:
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


def _may_be_comb(columns: Columns | LocalGram, x: Array, blur: Array) -> bool:
    if isinstance(columns, LocalGram):  # which still holds the rims of the blur; they would pass for splitting
        blur = blur * columns.useful
    return _crowding(columns, x, _FAINTEST) > _CROWDED or _midway(columns, x, blur) > _MIDWAY


class Screen(NamedTuple):
    """Tests, for the first columns, for the solution, and after each round."""

    start: Callable[[Any, Array], bool] = lambda *_: False
    end: Callable[[Any, Array, Array], bool] = lambda *_: False
    each: Callable[[Any, Array], bool] | None = None
    always_crowding: bool = False  # for real entries too, which takes their Gram matrix
    plateau: float | None = None  # resolution cells: an x that is level across so many gets no local finish

    @property
    def gives_up(self) -> bool:
        """At the first sign of a comb, in any round."""
        return self.each is not None


USUAL = Screen(_is_shape_with_phases, each=_is_comb, plateau=1)
# Gradient steps may yet prove a smooth x.
WARY = Screen(_is_shape, _may_be_comb, _is_comb, always_crowding=True, plateau=0.5)
LAST = Screen(_is_shape_with_phases, _hides_comb)  # they have failed to


def _overlaps(columns: Columns | LocalGram, x: Array, chosen: Array) -> tuple[Any, Array]:
    """For the `chosen` terms: the cosines between their columns, at any phase, and the lengths of their echoes."""
    if isinstance(columns, LocalGram):
        norms = np.sqrt(columns.squares)
        return abs(columns.echo_overlaps(chosen / norms)), (norms * abs(x))[chosen]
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


def _crowding(columns: Columns | LocalGram, x: Array, faintest: float) -> float:
    """Σ cᵢⱼeᵢeⱼ over Σ cᵢⱼ⁴eᵢeⱼ, for cosines c and echoes of length e. No sign or phase keeps that from adding up.

    A spike that is split between two near twins counts as one, and many unlike columns count as a crowd.
    """
    cosines, lengths = _overlaps(columns, x, columns.moduli(x) > 0)
    above, squares = cosines * lengths * lengths[:, None], cosines * cosines
    return _most(above, above * squares * cosines, faintest)


def _most(above: Any, below: Any, faintest: float) -> float:
    """The largest ratio of two sums over pairs of echoes, as the brightest are left out one by one."""
    if faintest == 1:
        return float(above.sum() / below.sum())
    order = above.diagonal().argsort()
    first, second = (_corner_sums(M, order) for M in (above, below))
    shares = np.sqrt(above.diagonal()[order]).cumsum()
    return float((first / second)[shares >= faintest * shares[-1:]].max(initial=1))


def _corner_sums(M: Any, order: Array) -> Array:
    """Those of the leading squares of a symmetric matrix in this order. It may be sparse."""
    from scipy.sparse import tril

    M = (M if isinstance(M, Array) else M.tocsr())[order][:, order]
    lower = np.tril(M, -1) if isinstance(M, Array) else tril(M, -1)
    return np.cumsum(2 * lower.sum(1) + M.diagonal())


def _midway(columns: Columns | LocalGram, x: Array, blur: Array) -> float:
    """What the blur loses in the middle third between two teeth of x, as a share of x.

    A blurred spike gathers towards its centre, and even a narrow shape away from it. Distances are of unit columns.
    """
    from scipy.sparse import coo_array

    after, before = columns.moduli(x), columns.moduli(blur)
    chosen = after + before > 0
    after, before = after[chosen], before[chosen]
    teeth = np.flatnonzero(after > _KEPT * before)
    if not len(teeth):
        return 0
    cosines = _overlaps(columns, x, chosen)[0]
    pairs = coo_array(cosines[:, teeth])  # of an entry and a tooth
    entry, tooth, squares = pairs.row, teeth[pairs.col], 1 - pairs.data  # of their distances, halved
    least, nearest = np.ones(len(after)), np.full(len(after), teeth[-1])
    np.minimum.at(least, entry, squares)
    np.minimum.at(nearest, entry[closest := squares == least[entry]], tooth[closest])
    # A second tooth must be under twice as far as the nearest, and nearer than it is to that.
    if not (second := (squares < 2**2 * least[entry]) & (after[tooth] > _TOOTH * after[nearest[entry]])).any():
        return 0
    entry, tooth, squares = entry[second], tooth[second], squares[second]
    between = np.unique(entry[squares < 1 - cosines[nearest[entry], tooth]])
    return float((before - after)[between].sum() / after.sum())
