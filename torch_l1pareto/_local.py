"""The backward solve for exact spikes under a local operator, by a factor of their Gram matrix in double precision.

Neighbouring columns of a blur are nearly dependent. Iterating then takes thousands of products, and in single precision
does not get there. But their Gram matrix is sparse, and takes few products, however many spikes there are. As under a
QR factor, the gradient counts only if the optimum over the support is the minimiser.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._banded import Band
from torch_l1pareto._support import NEAR, Exact, Posed, Solved, factor_budget
from torch_l1pareto.norms import NonNegativeL1
from torch_l1pareto.solver.forms import Lasso, Penalized
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.working_columns import zero_x
from torch_l1pareto.solver.working_local_overlaps import overlaps
from torch_l1pareto.solver.working_local_probes import Probes, is_light

Array = np.ndarray

_HELD = 48  # bytes for each entry of the Gram matrix beside its band
_PROBES = 1000  # the most
_FAINT = 4  # times the error of the probes: an overlap that counts as zero
_FACTORS = 4  # the most, as entries are dropped
_ROUNDOFF, _SLACK = 100, 1e-7  # units of it in Aᴴb, and the share of λ, by which a correlation may exceed λ
_REFINEMENTS, _REFINED = 6, 1e-5  # the most, and the relative change that ends them

# Half of what a factor costs.
_FEWEST, _NEIGHBOUR = 20, 3  # steps for its products: in any case, and for each entry in an average window
_CALLS, _FLOP = 1e6, 0.02  # about nanoseconds: of Python, and for each of kw², with k entries in a band of width w
_STEP_CALLS, _PASSES = 1e5, 6  # beside those of a step: of Python, and for each entry of x


def _probes(posed: Posed, item: int) -> tuple[Probes, Array] | None:
    """Those of one item and its support, if its operator is local and gives products in double precision."""
    one, index = posed.products.take(posed.system.kernels, np.array([item])), np.flatnonzero(posed.system.scale[item])
    if not (len(index) and one.is_cut and (one.x_dtype == torch.float64 or is_light(one.A))):
        return None
    return (probes, index) if (probes := Probes(one)).find_window(index) else None


def patience(posed: Posed, among: Tensor) -> float | None:
    """The steps that cost about half as much as a factor, for the first item `among` these; or None if it has none."""
    system, (items, n) = posed.system, posed.g_bar.shape
    if not (system.u is None and type(system.normal) is np.ndarray and (among := among & posed.free.any(1)).any()):
        return None
    if (found := _probes(posed, int(among.nonzero()[0]))) is None:
        return None
    probes, index = found
    density = len(index) / n
    width = density * np.ravel_multi_index(tuple(probes.window // 2), probes.shape)
    factor = (_CALLS + _FLOP * len(index) * width**2) / (_STEP_CALLS / items + _PASSES * n)
    return float(_FEWEST + _NEIGHBOUR * density * probes.window.prod() + factor)


def _dot(u: Array, v: Array) -> float:
    """A NumPy number, by which dividing never raises. BLAS would leave threads spinning."""
    return (u * v).sum()  # type: ignore[no-any-return]


def _share(part: Array, whole: Array) -> float:
    return float(abs(part).max() / abs(whole).max()) if part.any() else 0.0


class _Support:
    """One item's columns at the entries `index`, and their Gram matrix. The vectors are arrays in double precision."""

    def __init__(self, request: Request, products: Products, index: Array, band: Band) -> None:
        self._request, self._products, self.index, self._band = request, products, index, band

    def _forward(self, v: Array) -> Array:
        whole = zero_x(self._products)
        whole[0, self.index] = v
        return self._products.forward(whole)[0]  # type: ignore[no-any-return]

    def _adjoint(self, y: Array) -> Array:
        return self._products.adjoint(y[None])[0]  # type: ignore[no-any-return]

    def settle(self, b: Array, x: Array, s: Array, parameter: float) -> tuple[Array, float] | None:
        """The optimum and its λ, without any entry whose sign would change. The band is left factored for the rest.

        Round-off can leave x a neighbour too many, whose gradient would be huge. None if that optimum is not about x.
        """
        form, band, kept = self._request.form, self._band, np.ones(len(x), bool)
        target = parameter if form is Lasso else _dot(s, x)
        for _ in range(_FACTORS):
            if not (kept.any() and band.factor(kept)):
                return None
            fit, v = x * kept + band.solve(self._adjoint(b - self._forward(x * kept))[self.index]), band.solve(s)
            lam = parameter if form is Penalized else (_dot(s, fit) - target) / _dot(s, v)
            optimum = fit - lam * v
            if not (wrong := kept & (optimum * s <= 0)).any():
                return (optimum, lam) if lam > 0 and abs(optimum - x).sum() < NEAR * abs(x).sum() else None
            kept &= ~wrong
        return None

    def none_enters(self, b: Array, x: Array, limits: Array, eps: float) -> bool:
        """Whether Aᴴr is within its `limits` where x is zero, but for the round-off of the solve."""
        g, roundoff = self._adjoint(b - self._forward(x)), _ROUNDOFF * eps * abs(self._adjoint(b)).max()
        within = (g if isinstance(self._request.norm, NonNegativeL1) else abs(g)) <= (1 + _SLACK) * limits + roundoff
        within[self.index[x != 0]] = True
        return bool(within.all())

    def pull(self, x_bar: Array, r_bar: Array, normal: Array, tol: float) -> tuple[Array, Array, float] | None:
        """p, Ap and q, corrected by fresh products. None if that fails, as for dependent columns or a wrong window."""
        band, normal = self._band, normal * self._band.kept
        left = side = (x_bar - self._adjoint(r_bar)[self.index]) * band.kept
        v, p, q = band.solve(normal), np.zeros_like(side), 0.0
        for _ in range(_REFINEMENTS):
            step = band.solve(left)
            along = _dot(normal, step) / _dot(normal, v) if normal.any() else 0.0
            step -= along * v
            p, q = p + step, q + along
            left = (side - q * normal - self._adjoint(Ap := self._forward(p))[self.index]) * band.kept
            if (change := _share(step, p)) < _REFINED:
                break
        return (p, Ap, q) if change <= tol and _share(left, side) <= tol else None


def _support(request: Request, posed: Posed, item: int, budget: float) -> _Support | None:
    """None unless the operator suits, and the Gram matrix and its factor are small enough."""
    if (suited := _probes(posed, item)) is None:
        return None
    probes, index = suited
    if (found := overlaps(probes, index, 0, budget / _HELD, lambda count: count <= _PROBES)) is None:
        return None
    gram, entries = found[0], found[0].nnz
    faint = _FAINT * probes.error * np.median(gram.diagonal())
    gram.data[abs(gram.data) < faint] = 0  # a window wraps around even if A does not, which would widen the band
    gram.eliminate_zeros()
    band = Band(gram)
    fits = _HELD * entries + 8 * band.size * band.width <= budget
    return _Support(request, probes.products, index, band) if fits else None


def _solve_item(request: Request, posed: Posed, item: int, tol: float, budget: float, solved: Solved) -> bool:
    """Fill in the item's row of `solved`, if it can be found."""
    if (support := _support(request, posed, item, budget)) is None:
        return False
    rows = (t[item].to(torch.promote_types(t.dtype, torch.float64)) for t in (*posed.given, posed.weights))
    b, (parameter,), _, r_bar, x, s, x_bar, w = (row.numpy(force=True) for row in rows)
    index, bound, eps = support.index, bool(posed.bound[item]), torch.finfo(posed.lam.dtype).eps
    if (settled := support.settle(b, x[index], s[index], parameter)) is None:
        return False
    optimum, lam = settled
    if not support.none_enters(b, optimum, lam * w, eps):
        return False
    if (found := support.pull(x_bar[index], r_bar, s[index] * bound, max(tol, _REFINED))) is None:
        return False
    solved.p.numpy()[item, index], solved.Ap.numpy()[item], solved.q.numpy()[item] = found
    solved.lam[item] = lam
    return True


def solve_local(request: Request, posed: Posed, among: Tensor, tol: float, budget: float | None) -> Exact:
    """For the items `among` these, which must have a λ. Without one, no sign would show a column too many."""
    p, Ap, q, lam = map(torch.zeros_like, (posed.given.x, posed.given.b, posed.lam, posed.lam))
    solved, holds = Solved(p, Ap, q, lam, posed.bound), torch.zeros_like(among)
    with np.errstate(all="ignore"):
        for item in among.nonzero()[:, 0].tolist():
            holds[item] = _solve_item(request, posed, item, tol, factor_budget(budget), solved)
    return solved, holds
