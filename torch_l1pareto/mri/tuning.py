"""Short trial reconstructions that find the noise level and fit the prior."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.mri._scan import per_item, power, radius
from torch_l1pareto.mri.prior import Penalty, Prior
from torch_l1pareto.solver.analysis import AnalysisSolution, pose_analysis, solve_analysis
from torch_l1pareto.solver.analysis_record import Analysis, PenalizedAnalysis
from torch_l1pareto.solver.options import Options

_ROUNDS, _STEPS = 6, 11  # at most so many trials, of so many iterations
_WITHHELD = 0.04  # the share of outer points on which a trial is tested
_LEAST_NOISE = 1e-3  # relative to the image; less changes nothing but the number of iterations
_STRENGTH = 0.4  # the one fitted constant of λ; the error changes little within a factor of 1.5


@dataclass(frozen=True)
class Trial:
    """A flat batch in units where the image is about one and the maps at most one, and the last solve's result."""

    kspace: Tensor
    mask: Tensor
    maps: Tensor
    support: Tensor  # the pixels that some coil sees
    gain: Tensor  # the maps' typical root sum of squares
    noise: Tensor
    x: Tensor
    residual: Tensor | None = None
    y: Tensor | None = None
    p: Tensor | None = None

    @property
    def lam(self) -> Tensor:
        """The λ for the weights of `Prior.fit`: a band of mean modulus m is cut at about s·√(s/m), for noise s."""
        return _STRENGTH * self.noise * (self.noise * self.gain).sqrt()

    def take(self, index: Tensor) -> Trial:
        return Trial(**{name: value[index] for name, value in vars(self).items()})

    def put(self, index: Tensor, part: Trial) -> Trial:
        return Trial(**{name: value.index_copy(0, index, vars(part)[name]) for name, value in vars(self).items()})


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
) -> AnalysisSolution:
    """Solve from the point (x, y, p), with no products spent on estimating norms."""
    transform, norm = prior.terms(penalty)
    request = pose_analysis(form, A, b, parameter, transform, norm, False, start[0])
    norms = norm_of_A, torch.full_like(norm_of_A, prior.norm_bound)
    return solve_analysis(replace(request, fit=replace(request.fit, y0=start[1]), p0=start[2], norms=norms), options)


def _mean(values: Tensor, where: Tensor) -> Tensor:
    return (values * where).flatten(1).sum(1) / where.flatten(1).sum(1).clamp_min(1)


def _round(trial: Trial, prior: Prior, outer: Tensor, withheld: Tensor, options: Options) -> Trial:
    """Reconstruct without the `withheld` points, and estimate the noise anew.

    A fit with leverage h misses the points that it saw by (1 − h) times what it misses unseen ones by, and the noise
    variance is the product of the two misses. That holds for any number of coils, and counts errors of the maps too.
    """
    ndim, seen = len(prior.shape), trial.mask & ~withheld
    penalty = prior.fit(trial.x, trial.support, trial.residual)
    A, b = ops.Sense(trial.maps, seen, ndim=ndim), trial.kspace * seen[:, None]
    start = trial.x, trial.y, trial.p
    solution = solve_sense(
        PenalizedAnalysis, A, b, trial.lam, torch.ones_like(trial.gain), prior, penalty, start, options
    )
    misses = power(trial.kspace - ops.Sense(trial.maps, trial.mask, ndim=ndim)(solution.x)).mean(1)
    optimism = _mean(misses.sqrt(), trial.mask & withheld) / _mean(misses.sqrt(), seen & outer)
    noise = (_mean(misses, seen) * optimism.nan_to_num(1.0, 1.0).clamp_min(1)).sqrt()
    noise = torch.maximum(noise, _LEAST_NOISE * trial.gain)
    return replace(trial, noise=noise, x=solution.x, residual=solution.residual, y=solution.dual, p=solution._p)


def tune(
    kspace: Tensor, mask: Tensor, maps: Tensor, gain: Tensor, noise: Tensor, prior: Prior, max_memory: float | None
) -> Trial:
    """Start from an upper estimate of the `noise`, and go on for as long as an item's estimate falls fast."""
    x = ops.Sense(maps, mask, ndim=len(prior.shape)).H(kspace) / per_item(gain**2, mask)
    trial = Trial(kspace, mask, maps, maps.bool().any(1), gain, torch.maximum(noise, _LEAST_NOISE * gain), x)
    # The centre stays: the image's contrast hangs on a few of its points.
    outer = radius(prior.shape, mask.device) > 0.2
    draws = torch.rand(prior.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    withheld = outer & (draws.to(mask.device) < _WITHHELD)
    options = Options(max_iter=_STEPS, max_memory=max_memory)
    trial, index = _round(trial, prior, outer, withheld, options), torch.arange(len(x), device=x.device)
    for _ in range(_ROUNDS - 1):
        before = trial if len(index) == len(x) else trial.take(index)
        after = _round(before, prior, outer, withheld, options)
        trial = after if before is trial else trial.put(index, after)
        index = index[after.noise < 0.8 * before.noise]
        if not len(index):
            break
    return trial
