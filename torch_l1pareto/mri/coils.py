"""Linear combinations of coils: noise whitening and compression."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.linop.convert import as_tensor
from torch_l1pareto.mri._scan import Scan, as_coil_data, as_scan, check_finite, normalised
from torch_l1pareto.operators._common import as_count

# A combination of coils with less than this share of the largest noise variance is dead, and is not amplified further.
_DEAD = 1e-6


def mix(matrix: Tensor, data: Tensor, ndim: int) -> Tensor:
    """Apply `matrix` along the coil axis of `data`."""
    return (matrix.to(data) @ data.flatten(-ndim)).unflatten(-1, data.shape[-ndim:])


def whitening(noise: Any, coils: int) -> tuple[Tensor, float]:
    """The matrix that gives every coil the mean noise variance and no correlation, and that variance's root."""
    samples = as_tensor(noise, "noise").detach().cpu().to(torch.complex128)
    if samples.ndim != 2 or samples.shape[0] != coils or samples.shape[1] < coils:
        raise ValueError(f"noise has shape {tuple(samples.shape)}, but needs ({coils} coils, at least {coils} samples)")
    check_finite(samples, "noise")
    variances, axes = torch.linalg.eigh(samples @ samples.mH / samples.shape[1])
    mean = variances.mean().item()
    if mean == 0:
        return torch.eye(coils, dtype=samples.dtype), 0.0
    return (axes * (mean / variances.clamp_min(_DEAD * variances[-1])).sqrt()) @ axes.mH, mean**0.5


def check_dead_coils(scan: Scan, maps: Tensor | None, noise: Any) -> None:
    """Warn of a coil that is zero in the data but not in the maps, or in the noise scan alone. Either ruins the fit."""
    if maps is None and noise is None:
        return
    live = scan.kspace.bool().flatten(2).any(2).cpu()
    faults = {}
    if maps is not None:
        peaks = torch.view_as_real(maps).abs().flatten(2).amax(2).cpu()
        sensitive = peaks > _DEAD**0.5 * peaks.amax(1, keepdim=True)
        faults["kspace but not in maps"] = sensitive & ~live & live.any(1, keepdim=True)
    if noise is not None and (heard := as_tensor(noise, "noise").bool().any(-1).cpu()).any():
        faults["noise but not in kspace"] = live & ~heard
    for where, wrong in faults.items():
        if wrong.any():
            warnings.warn(f"coil {int(wrong.nonzero()[0, 1])} is zero in {where}; leave that coil out", stacklevel=2)


def whiten(kspace: Any, noise: Any, *, ndim: int = 2) -> Tensor:
    """Mix the coils of `(*batch, coils, *image)` so that noise like `noise`, `(coils, samples)`, has unit covariance.

    Coil maps are whitened by the same call. A noise scan of zeros changes nothing.
    """
    data = as_coil_data(kspace, "kspace", ndim)
    matrix, level = whitening(noise, data.shape[-ndim - 1])
    return mix(matrix / (level or 1), data, ndim)


def principal_coils(kspace: Tensor, coils: int) -> Tensor:
    """For `(items, all coils, ...)`, the matrices with `coils` orthonormal rows that keep the most energy."""
    samples = normalised(kspace)[0].flatten(2)
    axes = torch.linalg.eigh(samples @ samples.mH).eigenvectors.flip(-1)[..., :coils]
    # An eigenvector's phase is the library's choice, and would show in the image: make its largest entry positive.
    return (axes * axes.gather(1, axes.abs().argmax(1, keepdim=True)).sgn().conj()).mH.resolve_conj()


def compress_coils(kspace: Any, coils: int, *, ndim: int = 2) -> Tensor:
    """The `coils` strongest principal components of each item of `(*batch, coils, *image)`, or all if it has fewer.

    White noise stays white, and keeps its level.
    """
    data, scan = as_coil_data(kspace, "kspace", ndim), as_scan(kspace, None, ndim)
    return mix(scan.unflatten(principal_coils(scan.kspace, as_count(coils, "coils", 1))), data, ndim)
