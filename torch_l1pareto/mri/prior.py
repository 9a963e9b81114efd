"""The penalty on the image: a transform, with weights that follow a rough reconstruction."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.linop import LinearOp
from torch_l1pareto.linop.convert import Shape
from torch_l1pareto.mri._scan import per_item, power
from torch_l1pareto.mri._smoothing import blur
from torch_l1pareto.norms import L1, GroupL1, Norm

PRIORS = ("wavelet", "tv")

_NEIGHBOURHOOD = 3.5  # pixels over which the moduli of coefficients are averaged
_MISFIT_WIDTH = 5.0  # and the residual's power
_PHASE_WIDTH = 1 / 32  # the share of the field of view over which the phase is


def _distrust(residual: Tensor) -> Tensor:
    """A factor for each pixel's weights. Where the maps are wrong the coils disagree, which counts as local noise."""
    coils, axes = residual.shape[1], tuple(range(2, residual.ndim))
    misfit = torch.fft.fftshift(power(torch.fft.ifftn(residual, dim=axes)).sum(1, keepdim=True), axes)
    mean = misfit.mean(axes, keepdim=True)
    variance = blur(misfit, [_MISFIT_WIDTH] * len(axes)) / torch.where(mean > 0, mean, 1)
    # The more of k-space is missing, the more of a misfit elsewhere is aliased into a pixel.
    missing = 1 - residual.bool().any(1, keepdim=True).to(misfit.dtype).mean(axes, keepdim=True)
    aliased = (2 * missing**2).clamp(max=1) + 0.01
    # λ goes as the variance to the power 3/4, but with few coils the residual is partly the prior's own doing.
    return torch.maximum(variance, aliased) ** (0.75 * (1 - 1 / coils))


@dataclass(frozen=True)
class Penalty:
    """What a prior makes of an image, for each item."""

    phase: Tensor  # undoes the image's smooth phase, which would cost coefficients
    weights: Tensor


class Prior:
    """Undecimated Haar wavelets, or isotropic total variation as a single band."""

    def __init__(self, name: str, shape: Shape) -> None:
        self.shape, self.isotropic = shape, name == "tv"
        self.transform: LinearOp
        if self.isotropic:
            self.transform, self.norm_bound = ops.FiniteDifference(shape), 2 * len(shape) ** 0.5
            self.band_weights = [0.5]
            return
        ndim = max(sum(n > 1 for n in shape), 2)  # a volume of one plane is a slice
        wavelet = ops.UndecimatedWavelet(shape, "haar", 3 if ndim == 2 else 2)
        self.transform, self.norm_bound = wavelet, 1.0
        # A band holds n = 2^(-d·level/2) of white noise's amplitude, and its weight goes as n·√n, like the noise's own
        # in λ. Aliasing is not white but strongest at coarse scales, so those get more. The mean is free.
        # A band of details along an axis of one point is empty, and any weight on it would only upset the step length.
        filled = [all(sizes) for sizes in itertools.product(*((True, n > 1 or max(shape) == 1) for n in shape))][1:]
        details = zip(wavelet.band_levels[1:], itertools.cycle(filled))
        self.band_weights = [0.0, *(some * 2 ** (0.8 * (n - 1) - 0.75 * ndim * n) for n, some in details)]

    def fit(self, image: Tensor, support: Tensor, residual: Tensor | None) -> Penalty:
        """The penalty for images like `image`, `(items, *shape)`; with its k-space `residual`, pixel by pixel.

        A band whose coefficients have mean modulus m gets a weight in proportion to 1/√m: halfway between one
        threshold for all bands and the 1/m of a Laplace prior, which lets too much aliasing into the strong bands.
        """
        ndim = len(self.shape)
        phase = torch.exp(-1j * blur(image, [n * _PHASE_WIDTH for n in self.shape]).angle())
        squares = power(self.transform(image * phase))
        moduli = (squares.sum(1, keepdim=True) if self.isotropic else squares).sqrt_()
        inside = support.flatten(1).to(moduli.dtype)
        means = (moduli.flatten(2) @ inside[:, :, None])[..., 0] / inside.sum(1, keepdim=True).clamp_min(1)
        means = per_item(means.clamp_min(1e-4), moduli)  # the image has unit size
        weights = per_item(moduli.new_tensor(self.band_weights)[None], moduli) * means.rsqrt()
        if residual is not None:
            # Large coefficients come in clusters, at edges, which should not be shrunk as hard as flat regions.
            weights = blur(moduli, [_NEIGHBOURHOOD] * ndim).div_(means).add_(2).reciprocal_().mul_(3 * weights)
            if residual.shape[1] > 1:
                weights *= _distrust(residual)
        return Penalty(phase, weights[:, 0] if self.isotropic else weights)

    def terms(self, penalty: Penalty) -> tuple[LinearOp, Norm]:
        """The transform and the norm of `bpdn_analysis`."""
        norm = GroupL1(dim=0, weights=penalty.weights) if self.isotropic else L1(penalty.weights)
        return self.transform @ ops.Diagonal(penalty.phase, ndim=len(self.shape)), norm
