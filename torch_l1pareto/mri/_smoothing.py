"""Periodic local averages over the last axes."""

from __future__ import annotations

import math
from functools import reduce

import torch
from torch import Tensor

from torch_l1pareto import operators as ops


def blur(images: Tensor, widths: list[float]) -> Tensor:
    """A Gaussian blur with these standard deviations in pixels. Real images must not be negative."""
    shape, axes = images.shape[-len(widths) :], tuple(range(-len(widths), 0))
    frequencies = [torch.fft.fftfreq(n).to(images.real) * width for n, width in zip(shape, widths, strict=True)]
    response = reduce(lambda a, b: a[..., None] * b, [torch.exp(-2 * (math.pi * f) ** 2) for f in frequencies])
    if images.is_complex():
        fourier = ops.Fourier(shape)
        return fourier.adjoint(fourier(images).mul_(response * (response > 1e-12)))  # denormal numbers are slow
    spectrum = torch.fft.rfftn(images, dim=axes)
    return torch.fft.irfftn(spectrum * response[..., : spectrum.shape[-1]], shape, axes).clamp_min_(0)


def nearby_mean(values: Tensor, mask: Tensor, reach: int) -> Tensor:
    """The binomial mean of `(items, *shape)` over the points of `mask` within `reach`.

    It sums directly, as the power of k-space spans more digits than an FFT keeps.
    """
    sums = torch.stack([values * mask, mask.to(values.dtype)])
    for axis in range(2, sums.ndim):
        for shift in reach * (1, -1):
            sums = sums + sums.roll(shift, axis)
    return sums[0] / sums[1].clamp_min(1)
