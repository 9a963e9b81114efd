"""Checked k-space with its sampling pattern, as a flat batch of slices or volumes."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.convert import Shape, as_data, as_tensor, complex_dtype

_MANY_COILS = 64
_ROUNDOFF = 1e-6  # of the largest sample


@dataclass(frozen=True)
class Scan:
    """Items of k-space divided by their peaks, since the squares of a scanner's units can overflow."""

    kspace: Tensor  # (items, coils, *shape), zero where nothing was measured
    mask: Tensor  # (items, *shape), boolean
    peak: Tensor  # (items,)
    batch: Shape

    @property
    def shape(self) -> Shape:
        return tuple(self.mask.shape[1:])

    def unflatten(self, tensor: Tensor) -> Tensor:
        return tensor.reshape((*self.batch, *tensor.shape[1:]))

    def describe(self, item: int) -> str:
        """The item as errors name it."""
        return f"kspace[{', '.join(map(str, np.unravel_index(item, self.batch)))}]" if self.batch else "kspace"


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """`values`, with axes of size one appended until it has as many as `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def power(z: Tensor) -> Tensor:
    """|z|², several times faster than through the complex `abs`."""
    return torch.addcmul(z.real.square(), z.imag, z.imag)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re⟨a, b⟩ for each item, several times faster than through the complex product."""
    return torch.linalg.vecdot(*(torch.view_as_real(z).flatten(1) for z in (a, b)))


def normalised(z: Tensor) -> tuple[Tensor, Tensor]:
    """Each item over its largest real or imaginary part, and those divisors; 1 for an item of zeros."""
    peak = torch.view_as_real(z).flatten(1).abs().amax(1)
    peak = torch.where(peak > 0, peak, 1)
    return torch.view_as_complex(torch.view_as_real(z) / per_item(peak, z).unsqueeze(-1)), peak


def radius(shape: Shape, device: torch.device | None = None) -> Tensor:
    """Each point's distance from the centre of k-space, where the edge of every axis is at 1."""
    squares = [((torch.arange(n, device=device) - n // 2) * (2 / n)).square() for n in shape]
    return reduce(lambda total, axis: total.unsqueeze(-1) + axis, squares).sqrt()


def central(shape: Shape, size: int) -> Any:
    """The index of the `size` points an axis about the centre of k-space, or of all where there are fewer."""
    return (..., *(slice(max(n // 2 - size // 2, 0), n // 2 + (size + 1) // 2) for n in shape))


def centred_ifft(kspace: Tensor, ndim: int) -> Tensor:
    axes = tuple(range(-ndim, 0))
    return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(kspace, axes), dim=axes, norm="ortho"), axes)


def as_coil_data(value: Any, name: str, ndim: int) -> Tensor:
    """`value` as a complex tensor `(*batch, coils, *image)`."""
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 for slices or 3 for volumes, but is {ndim!r}")
    tensor = as_tensor(value, name)
    if tensor.ndim <= ndim or 0 in tensor.shape[-ndim - 1 :]:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, but needs (..., coils, {', '.join('DHW'[-ndim:])}), "
            "with an axis for the coils even if there is one"
        )
    if not tensor.is_complex() and tensor.shape[-1] == 2:
        raise ValueError(f"{name} is real and its last axis has size 2; join the two parts with torch.view_as_complex")
    coils, last = tensor.shape[-ndim - 1], tensor.shape[-1]
    if name == "kspace" and last <= _MANY_COILS < coils and ndim == 2:
        message = f"kspace is read as {coils} coils of {last} columns; if the coils are last, use movedim(-1, -3)"
        warnings.warn(message, stacklevel=2)
    return tensor.to(complex_dtype(tensor.dtype))


def check_finite(tensor: Tensor, name: str) -> None:
    if not tensor.sum().isfinite() and not (finite := tensor.isfinite()).all():
        where = tuple((~finite).nonzero()[0].tolist())
        raise ValueError(f"{name} must be finite, but is {tensor[where].item()} at index {where}")


def flat_items(tensor: Tensor, name: str, batch: Shape, item: Shape, device: torch.device) -> Tensor:
    """`tensor` broadcast to `(*batch, *item)`, with the batch flattened."""
    try:
        tensor = tensor.to(device).expand((*batch, *item))
    except RuntimeError:
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}, but must broadcast to {(*batch, *item)}") from None
    return tensor.reshape((math.prod(batch), *item))


def check_gaps(scan: Scan) -> None:
    """Warn of points that hold only round-off, between neighbours that hold signal, as undersampling leaves them.

    The nulls of a simulated box look the same, but are fewer, or reach the centre.
    """
    strength = power(scan.kspace).sum(1)
    faint = scan.mask & (strength < _ROUNDOFF**2 * per_item(strength.flatten(1).amax(1), strength))
    if not faint.any():
        return
    signal = strength * ~faint
    beside = reduce(torch.maximum, (signal.roll(1, axis) for axis in range(1, signal.ndim)))
    share = (faint & (1e6 * strength < beside)).flatten(1).sum(1) / math.prod(scan.shape)
    many = faint.flatten(1).sum(1) > 0.3 * scan.mask.flatten(1).sum(1)
    if (wrong := many & (share > 0.03) & ~faint[central(scan.shape, 12)].flatten(1).any(1)).any():
        warnings.warn(
            f"{scan.describe(int(wrong.nonzero()[0]))} has gaps that are nearly but not exactly zero, as after an "
            "FFT, and count as measured; if they are not, pass mask",
            stacklevel=2,
        )


def as_scan(kspace: Any, mask: Any, ndim: int) -> Scan:
    """A point counts as measured if `mask` keeps it and some coil is not zero there: zeros are padding."""
    data = as_coil_data(kspace, "kspace", ndim).detach()
    batch, item = tuple(data.shape[: -ndim - 1]), tuple(data.shape[-ndim - 1 :])
    if mask is not None:
        mask = as_data(mask, "mask").detach()
        if mask.ndim == data.ndim and mask.shape[-ndim - 1] == 1:
            mask = mask.squeeze(-ndim - 1)
        if mask.dtype != torch.bool and (other := (mask != 0) & (mask != 1)).any():
            raise ValueError(f"mask must hold booleans, or zeros and ones, but holds {mask[other][0].item()}")
        if mask.numel() and not mask.any():
            raise ValueError("mask keeps nothing; it must be true where k-space was measured")
        mask = flat_items(mask != 0, "mask", batch, item[1:], data.device)
        data = torch.where(mask.reshape(*batch, 1, *item[1:]), data, 0)
    check_finite(data, "kspace")
    data, peak = normalised(data.reshape(math.prod(batch), *item).contiguous())
    return Scan(data, data.bool().any(1), peak, batch)
