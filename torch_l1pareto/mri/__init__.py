"""Cartesian MRI: reconstruction with nothing to tune, coil maps, coil mixing and sampling patterns."""

from torch_l1pareto.mri.calibration import espirit
from torch_l1pareto.mri.coils import compress_coils, whiten
from torch_l1pareto.mri.masks import line_mask, poisson_disc_mask
from torch_l1pareto.mri.noise import estimate_noise
from torch_l1pareto.mri.reconstruction import Reconstruction, reconstruct

__all__ = [
    "Reconstruction",
    "compress_coils",
    "espirit",
    "estimate_noise",
    "line_mask",
    "poisson_disc_mask",
    "reconstruct",
    "whiten",
]
