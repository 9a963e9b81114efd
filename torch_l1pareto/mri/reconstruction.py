"""From undersampled k-space to an image."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.analysis import ordinary, undifferentiated_fields
from torch_l1pareto.kernels.precision import full_precision
from torch_l1pareto.linop.convert import as_tensor
from torch_l1pareto.mri._scan import (
    Scan,
    as_coil_data,
    as_scan,
    check_finite,
    check_gaps,
    flat_items,
    normalised,
    per_item,
    power,
)
from torch_l1pareto.mri.calibration import estimate_maps
from torch_l1pareto.mri.coils import check_dead_coils, mix, principal_coils, whitening
from torch_l1pareto.mri.noise import outer_noise
from torch_l1pareto.mri.prior import PRIORS, Penalty, Prior
from torch_l1pareto.mri.shading import shading
from torch_l1pareto.mri.tuning import solve_sense, tune
from torch_l1pareto.operators._common import as_count, one_of
from torch_l1pareto.solver.analysis import AnalysisSolution, pose_analysis, solve_analysis
from torch_l1pareto.solver.analysis_record import Analysis, PenalizedAnalysis
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import check_sign
from torch_l1pareto.solver.solution import Progress, Solution, Status, report_failures, signal_failure

_State = TypeVar("_State", Solution, Progress)


@dataclass(frozen=True, eq=False, repr=False)
class Reconstruction:
    """What `reconstruct` returns. Numbers have the batch's shape, and the units of the k-space."""

    image: Tensor  # (*batch, *image), complex; zero where no coil sees
    sigma: Tensor  # the bound on the residual's norm that the image was solved for
    maps: Tensor  # (*batch, coils, *image), for the coils that were given
    solution: Solution
    noise_level: Tensor  # the standard deviation of one sample's noise, errors of the maps included

    def __repr__(self) -> str:
        return f"Reconstruction(image: {tuple(self.image.shape)}, {self.solution!r})"


def _options(keywords: dict[str, Any]) -> Options:
    names = [field.name for field in fields(Options)]
    if unknown := keywords.keys() - names:
        raise TypeError(f"unexpected keyword {min(unknown)!r}; the solver's keywords are {', '.join(names)}")
    options = Options(**{"max_iter": 500, **keywords})
    return replace(options, gap_tol=options.gap_tol or min(100 * options.tol, 0.1))


def _given_maps(maps: Any, scan: Scan) -> Tensor:
    item, ndim = tuple(scan.kspace.shape[1:]), len(scan.shape)
    maps = as_coil_data(maps, "maps", ndim).detach()
    if maps.shape[-ndim - 1 :] != item:
        raise ValueError(f"maps has shape {tuple(maps.shape)}, but kspace needs (..., {', '.join(map(str, item))})")
    check_finite(maps, "maps")
    return flat_items(maps.to(scan.kspace.dtype), "maps", scan.batch, item, scan.kspace.device)


def _given_sigma(sigma: Any, scan: Scan) -> Tensor:
    sigma = as_tensor(sigma, "sigma").detach()
    if sigma.is_complex():
        raise TypeError(f"sigma must be real, but has dtype {sigma.dtype}")
    check_sign(sigma, "sigma", 0, zero=True)
    return scan.unflatten(flat_items(sigma.to(scan.peak.dtype), "sigma", scan.batch, (), scan.peak.device))


def _virtual_coils(scan: Scan, maps: Tensor | None, noise: Any, coils: int | None) -> tuple[Scan, Tensor, Tensor]:
    """The scan and the maps after whitening and compression, and the maps of the real coils."""
    ndim, count = len(scan.shape), scan.kspace.shape[1]
    matrix: Any = None if noise is None else whitening(noise, count)[0]
    inverse: Any = None
    check_dead_coils(scan, maps, noise)
    if matrix is not None:
        matrix, inverse = matrix.to(scan.kspace), matrix.inverse().to(scan.kspace)
        scan = replace(scan, kspace=mix(matrix, scan.kspace, ndim))
    if coils is not None and as_count(coils, "coils", 1) < count:
        kept = principal_coils(scan.kspace, coils)
        matrix, inverse = (kept, kept.mH) if matrix is None else (kept @ matrix, inverse @ kept.mH)
        scan = replace(scan, kspace=mix(kept, scan.kspace, ndim))
    if maps is not None:
        return scan, maps if matrix is None else mix(matrix, maps, ndim), maps
    virtual = estimate_maps(scan)
    if inverse is None:
        return scan, virtual, virtual
    # Unit maps of the real coils keep the image's shading what it would be without the mixing.
    maps = mix(inverse, virtual, ndim)
    length = power(maps).sum(1, keepdim=True).sqrt()
    length = torch.where(length > 0, length, 1)
    return scan, virtual / length, maps / length


class _Job:
    """The final solve, in the caller's units and batch shape. Its unknown is the image times any `shading`."""

    def __init__(self, scan: Scan, maps: Tensor, prior: Prior, options: Options) -> None:
        self.scan, self.prior, self.options = scan, prior, options
        unit_maps, peak = normalised(maps.contiguous())
        squares = power(unit_maps).sum(1)
        self.shading = factors = shading(scan, unit_maps, squares)
        if factors is not None:
            maps, unit_maps, squares = maps / factors[:, None], unit_maps / factors[:, None], squares / factors**2
        squares = squares.flatten(1)
        top = squares.amax(1)
        if (blind := (top == 0) & scan.mask.flatten(1).any(1)).any():
            raise ValueError(f"the maps of {scan.describe(int(blind.nonzero()[0]))} are zero everywhere")
        gain = torch.where(top > 0, squares.sum(1) / (top * (squares > 0).sum(1)), 1).sqrt()
        top = torch.where(top > 0, top, 1).sqrt()
        size = (power(scan.kspace).flatten(1).sum(1) / math.prod(scan.shape)).sqrt() / gain
        size = torch.where(size > 0, size, 1)
        kspace = scan.kspace * per_item(1 / size, maps)
        noise = outer_noise(kspace, scan.mask)
        unit_maps = unit_maps * per_item(1 / top, maps)
        self.tuning = tune(kspace, scan.mask, unit_maps, gain, noise, prior, options.max_memory)
        self.gain, self.data_unit, self.map_unit = gain, scan.peak * size, peak * top
        self.penalty = Penalty(scan.unflatten(self.tuning.phase), scan.unflatten(self.tuning.weights))
        self.A = ops.Sense(scan.unflatten(maps), scan.unflatten(scan.mask), ndim=len(scan.shape))
        self.b = self.scaled(scan.kspace, scan.peak)

    def unshaded(self, state: _State) -> _State:
        """A solution or an iterate, with the x that belongs to the caller's maps."""
        return state if self.shading is None else replace(state, x=state.x / self.scan.unflatten(self.shading))

    def scaled(self, tensor: Any, unit: Tensor) -> Tensor:
        return self.scan.unflatten(tensor * per_item(unit, tensor))

    def solve(self, sigma: Tensor | None, options: Options) -> AnalysisSolution:
        """Without a σ, the penalized form: its λ need only be right to a factor, where σ must be to a few per cent."""
        trial, scan = self.tuning, self.scan
        start = self.scaled(trial.x, self.data_unit / self.map_unit), self.scaled(trial.y, 1 / self.map_unit)
        lam = scan.unflatten(trial.lam * self.data_unit * self.map_unit)
        form, parameter = (PenalizedAnalysis, lam) if sigma is None else (Analysis, sigma)
        point = (*start, scan.unflatten(trial.p))  # type: ignore[arg-type]
        terms = self.prior, self.penalty
        return solve_sense(
            form, self.A, self.b, parameter, self.map_unit, *terms, point, options, tilt=self.tilt(sigma)
        )

    def tilt(self, sigma: Tensor | None) -> Tensor | None:
        """The tilt moves the image in proportion to λ, which soars once σ passes the estimate. So there it fades."""
        tilt = self.tuning.tilt
        if tilt is not None and sigma is not None:
            nearness = (1.03 * self.tuning.sigma * self.data_unit / sigma.flatten()).nan_to_num(1.0).clamp(max=1)
            tilt = tilt * per_item(nearness**12, tilt)
        return None if tilt is None else self.scan.unflatten(tilt)

    def out_of_reach(self, sigma: Tensor, solution: Solution) -> Tensor:
        """The items that missed their σ, or met it only by amplifying noise."""
        trial, status, sigma = self.tuning, solution.status.flatten(), sigma.flatten()
        x = solution.x.reshape(trial.x.shape) * per_item(self.map_unit / self.data_unit, trial.x)
        moved = (power(x - trial.x) * trial.support).flatten(1).mean(1).sqrt()
        tight = sigma / self.data_unit < trial.sigma
        noisy = moved > (2 * trial.noise / self.gain).clamp_min(0.05)
        missed = (status != Status.CONVERGED) & (solution.residual_norm.flatten() > 1.001 * sigma)
        return self.scan.unflatten(tight & (missed | noisy) & (status != Status.STOPPED))

    def run(self, sigma: Tensor | None) -> tuple[Solution, Tensor]:
        """The solution, and the σ that it solves for."""
        callback = self.options.callback
        options = replace(self.options, callback=callback and (lambda progress: callback(self.unshaded(progress))))
        solution = self.solve(sigma, options)
        if sigma is None:
            return solution, solution.residual_norm.clone()
        if not (failed := self.out_of_reach(sigma, solution)).any():
            return solution, sigma.clone()
        safe = self.solve(None, replace(self.options, callback=None, history=False))
        first = int(failed.flatten().nonzero()[0])
        asked, used = sigma.flatten()[first], safe.residual_norm.flatten()[first]
        count = f" and {int(failed.sum()) - 1} more" if failed.sum() > 1 else ""
        signal_failure(
            f"sigma={asked:.4g} is too small for {self.scan.describe(first)}{count}: it cannot be met, or only by "
            f"amplifying noise. Using sigma={used:.4g}, estimated from the data",
            "warn",
        )
        merged: dict[str, Any] = {
            name: torch.where(per_item(failed, value), vars(safe)[name], value)
            for name, value in vars(solution).items()
            if isinstance(value, Tensor)
        }
        return replace(solution, **merged), torch.where(failed, safe.residual_norm, sigma)


@ordinary
def reconstruct(
    kspace: Any,
    mask: Any = None,
    maps: Any = None,
    sigma: Any = None,
    *,
    ndim: int = 2,
    noise: Any = None,
    coils: int | None = None,
    prior: str = "wavelet",
    **keywords: Any,
) -> Reconstruction:
    """The image of least weighted ‖Lx‖₁ that explains centred Cartesian `kspace`, `(*batch, coils, *image)`, within σ.

    Arguments:
        mask: which points were measured; it broadcasts against `(*batch, *image)`. Points that are zero in every coil
            never count, so zero-filled k-space needs no mask.
        maps: coil maps that broadcast against the batch; by default from `espirit`.
        sigma: the bound on the norm of each item's residual; by default estimated from the data. One that cannot be
            met, or only by amplifying noise, is replaced by the estimate, with a `ConvergenceWarning`.
        ndim: 2 for slices, 3 for volumes.
        noise: the samples of a noise scan, `(coils, samples)`, by whose covariance the coils are whitened.
        coils: compress to at most this many virtual coils first.
        prior: "wavelet" for undecimated Haar wavelets, or "tv" for isotropic total variation.
        keywords: `tol`, `gap_tol` (by default 100·tol), `max_iter` (500), `on_failure`, `callback`, `progress` and
            `history`, for the final solve, and `max_memory` for every solve; see `bpdn`.

    Each item gets the answer that it would get alone. The result is not differentiable.
    """
    options, inputs = _options(keywords), [kspace, maps, sigma, noise]
    scan = as_scan(kspace, mask, ndim)
    chosen = Prior(one_of(prior, "prior", *PRIORS), scan.shape)
    maps, sigma = (
        None if maps is None else _given_maps(maps, scan),
        None if sigma is None else _given_sigma(sigma, scan),
    )
    with torch.no_grad(), full_precision(scan.peak.device), torch.autocast(scan.peak.device.type, enabled=False):
        if 0 in scan.batch:
            return _empty(scan, chosen, options)
        if mask is None:
            check_gaps(scan)
        scan, virtual_maps, maps = _virtual_coils(scan, maps, noise, coils)
        job = _Job(scan, virtual_maps, chosen, options)
        solution, sigma = job.run(sigma)
        solution = job.unshaded(solution)
        image = solution.x * scan.unflatten(job.tuning.support)
        level = job.scaled(job.tuning.noise * scan.mask.flatten(1).any(1), job.data_unit)
    solution = undifferentiated_fields("reconstruct", solution, inputs)
    report_failures(solution, options.on_failure, resumable=False)
    return undifferentiated_fields(
        "reconstruct", Reconstruction(image, sigma, scan.unflatten(maps), solution, level), inputs
    )


def _empty(scan: Scan, prior: Prior, options: Options) -> Reconstruction:
    b = scan.unflatten(scan.kspace)
    A = ops.Sense(b.new_ones(scan.kspace.shape[1:]), ndim=len(scan.shape))
    solution = solve_analysis(pose_analysis(Analysis, A, b, 0.0, prior.transform, None, False, None), options)
    return Reconstruction(solution.x, solution.residual_norm, b, solution, solution.residual_norm)
