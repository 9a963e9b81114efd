"""Short trial reconstructions that find the noise level and the errors of the model, and fit the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.linop.runs import RECYCLED
from torch_l1pareto.mri._scan import per_item, power, radius
from torch_l1pareto.mri.mismatch import follow_drift, variances, wrapped_power
from torch_l1pareto.mri.prior import Penalty, Prior
from torch_l1pareto.solver.analysis import AnalysisSolution, pose_analysis, solve_analysis
from torch_l1pareto.solver.analysis_record import Analysis, PenalizedAnalysis
from torch_l1pareto.solver.options import Options

_ROUNDS, _STEPS = 6, 11  # at most so many trials, of so many iterations
_LAST_STEPS, _LAST_GAP = 100, 1e-2  # where the one on all points stops
_WITHHELD = 0.04  # the share of outer points on which a trial is tested
_LEAST_NOISE = 1e-3  # relative to the image; less changes nothing but the number of iterations
_STRENGTH = 0.35  # the one fitted constant of λ; the error changes little within a factor of 1.5


@dataclass(frozen=True)
class Trial:
    """A flat batch in units where the image is about one and the maps at most one, and the last solve's result."""

    kspace: Tensor
    mask: Tensor
    maps: Tensor
    support: Tensor  # the pixels that some coil sees
    gain: Tensor  # the maps' typical root sum of squares
    noise: Tensor  # of an ordinary point
    x: Tensor
    residual: Tensor | None = None  # of the points that were seen, over their relative standard deviations
    y: Tensor | None = None
    p: Tensor | None = None
    # The errors of the model, which only several coils can show; see `mismatch`.
    wrapped: Tensor | None = None
    variances: Tensor | None = None
    drift: Tensor | None = None
    explained: Tensor | None = None

    @property
    def lam(self) -> Tensor:
        """The λ for the weights of `Prior.fit`: a band of mean modulus m is cut at about s·√(s/m), for noise s."""
        return _STRENGTH * self.noise * (self.noise * self.gain).sqrt()

    def sense(self, mask: Tensor) -> ops.Sense:
        return ops.Sense(self.maps, mask, ndim=mask.ndim - 1)

    def take(self, index: Tensor) -> Trial:
        return replace(self, **{name: value[index] for name, value in vars(self).items() if value is not None})

    def put(self, index: Tensor, part: Trial) -> Trial:
        rows = {name: value for name, value in vars(part).items() if value is not None}
        return replace(self, **{name: vars(self)[name].index_copy(0, index, value) for name, value in rows.items()})


class Tuning(NamedTuple):
    """What the final solve needs. With the linear term Re⟨tilt, x⟩, its plain fit has the last trial's solution."""

    x: Tensor
    y: Tensor | None
    p: Tensor | None
    support: Tensor
    noise: Tensor
    lam: Tensor
    phase: Tensor
    weights: Tensor
    sigma: Tensor  # the norm of the trial's plain residual
    tilt: Tensor | None


def solve_sense(
    form: type[Analysis],
    A: ops.Sense,
    b: Tensor,
    parameter: Tensor,
    norm_of_A: Tensor,
    prior: Prior,
    penalty: Penalty,
    start: tuple[Tensor, Tensor | None, Tensor | None],
    options: Options,
    **terms: Tensor | None,
) -> AnalysisSolution:
    """Solve from the point (x, y, p), with no products spent on estimating norms. `terms` go into the request."""
    transform, norm = prior.terms(penalty)
    request = pose_analysis(form, A, b, parameter, transform, norm, False, start[0])
    known: dict[str, Any] = {"norms": (norm_of_A, torch.full_like(norm_of_A, prior.norm_bound)), **terms}
    return solve_analysis(replace(request, fit=replace(request.fit, y0=start[1]), p0=start[2], **known), options)


def _solve(trial: Trial, prior: Prior, penalty: Penalty, seen: Tensor, options: Options) -> tuple[Trial, Tensor]:
    """Go on with the weighted fit to the corrected points that are `seen`. Also returns the residual of those."""
    keep = seen[:, None]
    b = trial.kspace * keep if trial.explained is None else (trial.kspace - trial.explained).mul_(keep)
    start, one = (trial.x, trial.y, trial.p), torch.ones_like(trial.gain)
    solution = solve_sense(
        PenalizedAnalysis, trial.sense(seen), b, trial.lam, one, prior, penalty, start, options,
        variances=None if trial.variances is None else trial.variances[:, None],
    )  # fmt: skip
    return replace(trial, x=solution.x, y=solution.dual, p=solution._p), solution.residual


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).flatten(1).sum(1) / where.flatten(1).sum(1).clamp_min(1)


def _outcome(trial: Trial, penalty: Penalty, residual: Tensor, tilt: Tensor | None) -> Tuning:
    point, sigma = (trial.x, trial.y, trial.p), power(residual).flatten(1).sum(1).sqrt()
    return Tuning(*point, trial.support, trial.noise, trial.lam, penalty.phase, penalty.weights, sigma, tilt)


def _round(trial: Trial, prior: Prior, outer: Tensor, withheld: Tensor, options: Options) -> Trial:
    """Reconstruct without the `withheld` points, and estimate the errors anew.

    A fit with leverage h misses the points that it saw by (1 − h) times what it misses unseen ones by, and the noise
    variance is the product of the two misses. The drift is left in the misses, as the maps' other errors are of its
    size. With one coil, the miss of the points that were seen is all the prior's shrinkage, and falls with λ whatever
    the noise. So the fuller its k-space, and the better it predicts, the more the unseen points count alone. Those
    also miss by the texture, so that never raises the last estimate.
    """
    seen = trial.mask & ~withheld
    trial = _solve(trial, prior, prior.fit(trial.x, trial.support, trial.residual), seen, options)[0]
    residual = trial.sense(trial.mask)(-trial.x).add_(trial.kspace)
    misses, weights = power(residual).mean(1), seen
    if trial.wrapped is not None:
        assert trial.y is not None and trial.drift is not None
        found = variances(misses, trial.wrapped, trial.mask)
        trial.y.mul_(((1 if trial.variances is None else trial.variances) / found)[:, None])
        if trial.residual is not None:  # the first trial leaves aliasing, which a drift would explain and so preserve
            drift, explained = follow_drift(trial.drift, trial.maps, trial.mask, trial.x, residual)
            trial = replace(trial, drift=drift, explained=explained)
        trial = replace(trial, variances=found)
        misses, weights = misses / found, seen * found.rsqrt()
    optimism = _mean(misses.sqrt(), trial.mask & withheld) / _mean(misses.sqrt(), seen & outer)
    optimism = optimism.nan_to_num(1.0, 1.0).clamp_min(1)
    noise = (_mean(misses, seen) * optimism).sqrt()
    if trial.wrapped is None:
        unseen = noise * optimism ** (trial.mask.flatten(1).to(noise.dtype).mean(1) / 2)
        noise = torch.maximum(noise, torch.minimum(unseen, trial.noise))
    noise = torch.maximum(noise, _LEAST_NOISE * trial.gain)
    return replace(trial, noise=noise, residual=residual.mul_(weights[:, None]))


def _rounds(trial: Trial, prior: Prior, options: Options) -> Trial:
    """Go on for as long as an item's estimate of the noise falls."""
    device = trial.mask.device
    # The centre stays: the image's contrast hangs on a few of its points.
    outer = radius(prior.shape, device) > 0.2
    draws = torch.rand(prior.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    withheld = outer & (draws.to(device) < _WITHHELD)
    trial, index = _round(trial, prior, outer, withheld, options), torch.arange(len(trial.x), device=device)
    for _ in range(_ROUNDS - 1):
        before = trial if len(index) == len(trial.x) else trial.take(index)
        after = _round(before, prior, outer, withheld, options)
        trial = after if before is trial else trial.put(index, after)
        index = index[after.noise < 0.95 * before.noise]
        if not len(index):
            break
    return trial


def _settle(trial: Trial, prior: Prior, penalty: Penalty, options: Options) -> Tuning:
    """Solve the weighted and corrected problem on all points, and find the tilt that stands for both changes."""
    trial, misfit = _solve(replace(trial, residual=None, drift=None), prior, penalty, trial.mask, options)
    assert trial.y is not None and trial.variances is not None and trial.explained is not None
    residual = trial.explained + misfit
    # How far the plain fit's multiplier exceeds this one's.
    excess = misfit.mul_(-1 / trial.variances[:, None]).add_(residual).mul_(per_item(1 / trial.lam, residual))
    trial = replace(trial, y=trial.y.add_(excess), explained=None)
    return _outcome(trial, penalty, residual, trial.sense(trial.mask).H(excess))


def _tune_at_once(
    kspace: Tensor, mask: Tensor, maps: Tensor, gain: Tensor, noise: Tensor, prior: Prior, max_memory: float | None
) -> Tuning:
    x = ops.Sense(maps, mask, ndim=len(prior.shape)).H(kspace) / per_item(gain**2, mask)
    trial = Trial(kspace, mask, maps, maps.bool().any(1), gain, torch.maximum(noise, _LEAST_NOISE * gain), x)
    if kspace.shape[1] > 1:
        trial = replace(trial, wrapped=wrapped_power(kspace, mask), drift=torch.zeros_like(maps))
    trial = _rounds(trial, prior, Options(max_iter=_STEPS, max_memory=max_memory))
    assert trial.residual is not None
    penalty = prior.fit(trial.x, trial.support, trial.residual)
    if trial.wrapped is None:
        return _outcome(trial, penalty, trial.residual, None)
    return _settle(trial, prior, penalty, Options(max_iter=_LAST_STEPS, gap_tol=_LAST_GAP, max_memory=max_memory))


def tune(
    kspace: Tensor, mask: Tensor, maps: Tensor, gain: Tensor, noise: Tensor, prior: Prior, max_memory: float | None
) -> Tuning:
    """Start from an upper estimate of the `noise`. A CPU takes a large batch in runs."""
    size = max(kspace.shape[1], prior.transform.out_shape[0]) * mask[0].numel() * kspace.element_size()
    count = -(-len(kspace) // max(RECYCLED // size, 1)) if kspace.is_cpu else 1
    runs = (tensor.tensor_split(count) for tensor in (kspace, mask, maps, gain, noise))
    parts: list[Any] = list(map(partial(_tune_at_once, prior=prior, max_memory=max_memory), *runs))
    if count == 1:
        return parts[0]
    return Tuning._make(None if field[0] is None else torch.cat(field) for field in zip(*parts, strict=True))
