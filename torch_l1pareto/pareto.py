"""The Pareto curve φ(τ) = min{‖Ax − b‖₂ : ‖x‖ ≤ τ}, from a few samples (section 6.4 of the paper)."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor

from torch_l1pareto.api import Keywords, bpdn, lasso, penalized, split_keywords
from torch_l1pareto.linop import as_operator, as_tensor
from torch_l1pareto.solver.solution import Solution, Status, signal_failure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMS: dict[str, Callable[..., Solution]] = {"sigma": bpdn, "tau": lasso, "lam": penalized}
_EXTRAPOLATIONS = {"linear": 0.0, "quadratic": 1.0}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParetoCurve:
    """Samples of φ in order of τ, each field of shape `(samples, *batch)`. Calling the curve interpolates them."""

    tau: Tensor
    residual_norm: Tensor
    slope: Tensor  # φ′(τ)
    status: Tensor
    n_products: Tensor
    x: Tensor  # (samples, *batch, *in_shape)

    @property
    def lam(self) -> Tensor:
        """The λ for which `penalized` gives each sample."""
        return -self.slope * self.residual_norm

    def __call__(self, tau: Any, *, extrapolation: str | float = 0.5) -> Tensor:
        """The estimate of φ at `tau`, which broadcasts against the batch.

        Past the last sample, a "linear" `extrapolation` follows the tangent, and so never lies above φ; a "quadratic"
        one bends to touch zero; a number from 0 to 1 is the quadratic's share in a blend of the two.
        """
        share = _EXTRAPOLATIONS.get(extrapolation) if isinstance(extrapolation, str) else extrapolation
        if not (isinstance(share, numbers.Real) and 0 <= share <= 1):
            raise ValueError(f"extrapolation must be 'linear', 'quadratic' or from 0 to 1, but is {extrapolation!r}")
        tau = as_tensor(tau, "tau").to(self.tau.dtype).to(self.tau.device)
        if (tau < 0).any():
            raise ValueError(f"tau must be non-negative, but has {tau.min().item():g}")
        try:
            tau = tau.expand(torch.broadcast_shapes(tau.shape, self.tau.shape[1:]))
        except RuntimeError:
            raise ValueError(
                f"tau has shape {tuple(tau.shape)}, but must broadcast against the batch {tuple(self.tau.shape[1:])}"
            ) from None
        left = (self.tau.movedim(0, -1)[..., 1:] <= tau.unsqueeze(-1)).sum(-1, keepdim=True)

        def at_left(values: Tensor) -> Tensor:
            values = torch.cat([values, values.new_ones((len(self.tau) - len(values), *values.shape[1:]))])
            return values.movedim(0, -1).expand(*tau.shape, -1).gather(-1, left).squeeze(-1)

        width, secant, p, q = map(at_left, self._intervals())
        phi, distance = at_left(self.residual_norm), tau - at_left(self.tau)
        # A cubic with both end slopes is convex just if neither departs from the secant twice as much as the other.
        # Failing that, the quadratic with the nearer slope keeps the whole curve convex.
        cubic, nearer, t = (p <= 2 * q) & (q <= 2 * p), torch.minimum(p, q), distance / width
        inside = phi + distance * (secant - (1 - t) * torch.where(cubic, p * (1 - t) + q * t, nearer))

        fall = (-self.slope[-1] * distance / phi).nan_to_num(0.0)
        beyond = phi * torch.lerp((1 - fall).clamp(min=0), (1 - fall / 2).clamp(min=0) ** 2, float(share))
        return torch.where(tau >= self.tau[-1], beyond, inside)

    def _intervals(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each interval's width and secant, and by how much the slopes at its ends lie below and above the secant."""
        width = self.tau.diff(dim=0)
        secant = torch.where(width > 0, self.residual_norm.diff(dim=0) / width, self.slope[1:])
        return width, secant, (secant - self.slope[:-1]).clamp(min=0), (self.slope[1:] - secant).clamp(min=0)

    def _reach(self) -> Tensor:
        """How far past the last sample its tangent meets zero. Nothing is to be gained past a least-squares fit."""
        ended = (self.status[-1] == Status.INFEASIBLE) | (self.slope[-1] >= 1e-4 * self.slope[0])
        return torch.where(ended, 0.0, -self.residual_norm[-1] / self.slope[-1])

    def _least_known(self) -> Tensor:
        """The τ with the most room for φ, which lies between the samples' tangents and their chords."""
        width, _, p, q = self._intervals()
        crossing = (q / (p + q)).nan_to_num(0.5)
        reach = self._reach()
        room = torch.cat([width * p * crossing, (self.residual_norm[-1] / 4 * (reach > 0)).unsqueeze(0)])
        places = self.tau + torch.cat([width * crossing, reach.unsqueeze(0)])
        return places.gather(0, room.argmax(0, keepdim=True))[0]

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw every item's samples, interpolant and (dashed) extrapolation. `style` goes to matplotlib's `plot`."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots()[1]
        grid = torch.linspace(0, 1, 200).to(self.tau).reshape(-1, *(1,) * (self.tau.ndim - 1))
        inside, beyond = grid * self.tau[-1], self.tau[-1] + 2 * grid * self._reach()
        parts = (inside, self(inside), beyond, self(beyond), self.tau, self.residual_norm)
        for item in zip(*(part.reshape(len(part), -1).T.numpy(force=True) for part in parts), strict=True):
            (line,) = ax.plot(*item[:2], **style)
            ax.plot(*item[2:4], "--", color=line.get_color())
            ax.plot(*item[4:], "o", color=line.get_color(), markersize=4)
        ax.set(xlabel="norm of the solution, τ", ylabel="norm of the residual")
        return ax

    def __repr__(self) -> str:
        batch = f", batch {tuple(self.tau.shape[1:])}" if self.tau.ndim > 1 else ""
        return f"ParetoCurve({len(self.tau)} samples{batch}, {int(self.n_products.sum())} products)"


def _flattened(solution: Solution) -> Solution:
    """A Lasso that fits b exactly needs no dual point, and so has found no slope. The curve is flat there."""
    blank = ~solution.dual.reshape(*solution.tau.shape, -1).any(-1)
    return dataclasses.replace(
        solution, lam=solution.lam.masked_fill(blank & solution.converged & (solution.tau > 0), 0)
    )


def _assemble(solutions: list[Solution], batch_ndim: int) -> ParetoCurve:
    """The curve through `solutions`, each one sample or a stack of them. The first is that of τ = 0."""

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(s, name)[None if s.tau.ndim == batch_ndim else ...] for s in solutions])

    tau, order = joined("tau").sort(dim=0, stable=True)
    phi, lam, status, n_products, x = (
        values.take_along_dim(order.reshape(order.shape + (1,) * (values.ndim - order.ndim)), 0)
        for values in map(joined, ("residual_norm", "lam", "status", "n_products", "x"))
    )
    return ParetoCurve(tau, phi, torch.where(phi > 0, -lam / phi, 0.0), status, n_products, x)


def _given_values(points: Any, origin: Solution) -> Tensor:
    """`points` as `(samples, *batch)`."""
    values, batch = as_tensor(points, "points"), tuple(origin.tau.shape)
    if values.is_complex() or not values.ndim or not len(values) or tuple(values.shape[1:]) not in ((), batch):
        raise ValueError(
            f"points must be a positive count, or real values of shape (samples,) or (samples, *batch) for the batch "
            f"{batch}, but is {points if values.ndim == 0 else f'{values.dtype} of shape {tuple(values.shape)}'}"
        )
    values = values.to(origin.tau.dtype).to(origin.tau.device)
    return values if values.ndim > 1 else values.reshape(-1, *(1,) * len(batch)).expand(-1, *batch)


def _report(curve: ParetoCurve, on_failure: str) -> None:
    """A σ that is out of reach is no failure here: its sample shows where the curve flattens."""
    fine = (Status.CONVERGED, Status.INFEASIBLE, Status.STOPPED)
    if failed := [Status(code) for code in curve.status.flatten().tolist() if code not in fine]:
        where = f"{len(failed)} of {curve.status.numel()} samples of the Pareto curve"
        signal_failure(f"{where} are not proved. {failed[0].name}: {failed[0].message}", on_failure)


@torch.no_grad()
def pareto_curve(
    A: Any,
    b: Any,
    points: Any = 10,
    by: str = "sigma",
    *,
    refine: int = 0,
    batched: bool = False,
    **keywords: Unpack[Keywords],
) -> ParetoCurve:
    """Sample the trade-off between ‖x‖ and ‖Ax − b‖₂. No gradients flow through the result.

    `by` is "sigma", "tau" or "lam". A count of `points` is spread evenly from x = 0, the first sample, to a
    `points`-th of the first σ or λ; by "tau", to the same end as by "sigma". `points` may also be the values
    themselves, `(samples,)` or `(samples, *batch)`, to which the sample x = 0 is added.

    `refine` further samples go, one by one, where the curve is least certain. Each solve starts from the one before,
    unless `batched` makes one batch of the `points`, which suits a GPU. The other keywords are those of `bpdn`, with
    `gap_tol` ten times `tol` by default, since the slopes come from the dual points.

    >>> curve = pareto_curve([[1, 0], [0, 1]], [3, 4])
    >>> round(curve(5).item(), 2)
    1.41
    """
    if by not in _FORMS:
        raise ValueError(f"by must be 'sigma', 'tau' or 'lam', but is {by!r}")
    if not (isinstance(refine, numbers.Integral) and refine >= 0):
        raise ValueError(f"refine must be a non-negative integer, but is {refine!r}")
    A, b, options = as_operator(A), as_tensor(b, "b"), split_keywords(keywords)[-1]
    settings = {**keywords, "gap_tol": options.gap_tol or min(10 * options.tol, 0.1), "on_failure": "ignore"}
    start = settings.pop("x0", None)

    def sample(kind: str, value: Any, x0: Any) -> Solution:
        solution = _FORMS[kind](A, b, value, x0=x0, **settings)
        return _flattened(solution) if kind == "tau" and solution.tau.numel() else solution

    origin = sample("tau", 0.0, None)
    solutions, counted = [origin], isinstance(points, numbers.Integral) and int(points) > 0
    if counted:
        shares = _given_values(torch.arange(points, 0, -1, dtype=torch.float64) / points, origin)[1:]
        values = shares * (origin.lam.where(origin.lam > 0, 1.0) if by == "lam" else origin.residual_norm)
        if by == "tau" and points > 1:
            solutions.append(sample("sigma", values[-1], start))
            values = solutions[-1].tau * (1 - shares[:-1]) * (points / (points - 1))
    else:
        values = _given_values(points, origin).sort(dim=0, descending=by != "tau").values

    for done, value in enumerate([values] if batched and len(values) else values, 1):
        solutions.append(start := sample(by, value, start))
        if (start.status == Status.STOPPED).any():
            refine = 0
            break
        if counted and not batched and (start.status == Status.INFEASIBLE).all():
            refine += len(values) - done  # a smaller σ would find the same least-squares fit again
            break
    curve = _assemble(solutions, origin.tau.ndim)
    for _ in range(refine):
        tau = curve._least_known()
        nearest = (curve.tau - tau).abs().argmin(0, keepdim=True)
        x0 = curve.x.take_along_dim(nearest.reshape(nearest.shape + (1,) * len(A.in_shape)), 0)[0]
        solutions.append(sample("tau", tau, x0))
        curve = _assemble(solutions, origin.tau.ndim)
    _report(curve, options.on_failure)
    return curve
