"""Photographs that PyWavelets ships, a head phantom, and simulated coils."""

from __future__ import annotations

from collections.abc import Sequence

import pywt.data
import torch
from torch import Tensor

from torch_l1pareto.linop.convert import as_shape
from torch_l1pareto.operators._common import as_count, one_of

# Shepp and Logan's head with Toft's contrast: intensity, half-axes, centre (x right, y up), rotation in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def _as_plane(size: int | Sequence[int]) -> tuple[int, int]:
    shape = as_shape(size, "size")
    if len(shape) not in (1, 2):
        raise ValueError(f"size must be one number or (height, width), but is {shape}")
    return shape[0], shape[-1]


def _positions(size: int | Sequence[int]) -> Tensor:
    """The pixels' centres as x + iy in the square [-1, 1]², with row 0 on top."""
    y, x = ((2 * torch.arange(n, dtype=torch.float64) + 1) / n - 1 for n in _as_plane(size))
    return x - 1j * y[:, None]


def sample_image(name: str = "camera", size: int | Sequence[int] = 256) -> Tensor:
    """PyWavelets' photograph `"camera"`, `"ascent"` or `"aero"`, resampled to `size`, as float32 in [0, 1]."""
    image = torch.tensor(getattr(pywt.data, one_of(name, "name", "camera", "ascent", "aero"))() / 255.0)
    resized = torch.nn.functional.interpolate(image[None, None], _as_plane(size), mode="bilinear", antialias=True)
    return resized[0, 0].clamp(0, 1).float()


def phantom(size: int | Sequence[int] = 256) -> Tensor:
    """The modified Shepp-Logan head phantom, as float32 in [0, 1]."""
    z = _positions(size)
    image = torch.zeros_like(z.real)
    for intensity, a, b, x, y, degrees in _ELLIPSES:
        local = (z - complex(x, y)) / 1j ** (degrees / 90)
        image[(local.real / a) ** 2 + (local.imag / b) ** 2 <= 1] += intensity
    return image.clamp(0, 1).float()


def coil_maps(coils: int = 8, size: int | Sequence[int] = 256) -> Tensor:
    """Smooth complex64 sensitivities `(coils, H, W)` of a ring of coils, whose squared moduli sum to one."""
    turns = torch.arange(as_count(coils, "coils", 1), dtype=torch.float64)[:, None, None] / coils
    direction = torch.exp(2j * torch.pi * turns)
    maps = direction / (1.5 * direction - _positions(size))  # the field of a wire just outside the corners
    return (maps / torch.linalg.vector_norm(maps, dim=0)).to(torch.complex64)
