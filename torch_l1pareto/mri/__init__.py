"""Cartesian MRI: reconstruction with nothing to tune, coil maps, coil mixing and sampling patterns."""

from torch_l1pareto.mri.calibration import espirit
from torch_l1pareto.mri.coils import compress_coils, whiten
from torch_l1pareto.mri.masks import line_mask, poisson_disc_mask
from torch_l1pareto.mri.noise import estimate_noise

__all__ = [
    "compress_coils",
    "espirit",
    "estimate_noise",
    "line_mask",
    "poisson_disc_mask",
    "whiten",
]
