"""Where k-space departs from the SENSE model by more than noise, and what of that can be predicted.

Undersampling amplifies such errors as it does noise, but they are far from white. Those of the maps follow the signal,
and so gather at the centre of k-space. At its edge, the model's convolution with the maps' spectra wraps around, where
the scanner's does not.
"""

from __future__ import annotations

from functools import reduce

import torch
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.mri._scan import central, inner, per_item, power
from torch_l1pareto.mri._smoothing import blur, nearby_mean

_ORDINARY = 2.4  # times the median misfit; noise alone seldom exceeds it
_MOST_VARIANCE = 10.0  # beyond this the prior bends the fit, and that would pass for more error
_WIDE_GAPS = 0.2  # the share of k-space in wider gaps from which that limit holds in full
_WRAPPED = 0.5  # the share of the outermost points' power that counts as error; it falls by e with each point inwards
_DRIFT_WIDTH = 1 / 40  # the share of the field of view over which an error of the maps is about constant
_FAINT = 0.03  # the power, in an image of unit size, under which a region says little about its maps
_CENTRE = 8  # points an axis


def is_anchored(mask: Tensor) -> Tensor:
    """The items with a fully sampled centre. Without one, aliasing that is yet to be unfolded passes for an error."""
    return mask[central(mask.shape[1:], _CENTRE)].flatten(1).all(1)


def most_variance(mask: Tensor) -> Tensor:
    """Each item's limit on `variances`. Gaps of one point amplify nothing, so weights would only bias the fit."""
    wide = ~mask
    for axis in range(1, mask.ndim):
        wide = wide & ~(mask.roll(1, axis) & mask.roll(-1, axis))
    share = wide.flatten(1).sum(1) / mask.shape[1:].numel()
    return 1 + (_MOST_VARIANCE - 1) * (share / _WIDE_GAPS).clamp(max=1) * is_anchored(mask)


def wrapped_power(kspace: Tensor, mask: Tensor) -> Tensor:
    """The expected error at the edge of k-space. No residual shows it, since the unmeasured points absorb it."""
    profiles = [torch.exp(-torch.arange(n).to(kspace.real)) * (n > 1) for n in mask.shape[1:]]
    share = reduce(lambda total, axis: total.unsqueeze(-1) + axis, [p + p.flip(0) for p in profiles])
    return _WRAPPED * share * nearby_mean(power(kspace).mean(1), mask, 8)


def variances(misses: Tensor, wrapped: Tensor, mask: Tensor) -> Tensor:
    """Each point's variance over that of an ordinary one, from the mean power of its residual in the coils."""
    local = nearby_mean(misses, mask, 3)
    ordinary = per_item(_ORDINARY * torch.where(mask, local, torch.nan).flatten(1).nanmedian(1).values, mask)
    # The root allows for the part of a large residual that is the prior's doing.
    ratio = torch.maximum((local / ordinary) ** (2 / 3), wrapped / ordinary)
    return ratio.nan_to_num(1.0).clamp_min(1).minimum(per_item(most_variance(mask).to(ratio), mask))


def follow_drift(drift: Tensor, maps: Tensor, mask: Tensor, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """One step towards the smooth error of the maps that explains the `residual`, and the k-space that it explains.

    The drift stays orthogonal to the maps in each pixel, so the image keeps the shading and phase that they give it.
    """
    shape = x.shape[1:]
    fourier, widths = ops.Fourier(shape, centered=True), [n * _DRIFT_WIDTH for n in shape]
    explained = ops.Sense(drift, mask, ndim=len(shape))(x)
    rest, aliased = residual - explained, fourier.adjoint(fourier(x) * mask)[:, None]
    step = blur(fourier.adjoint(rest).mul_(aliased.conj()), widths).mul_(1 / (blur(power(aliased), widths) + _FAINT))
    pairs = zip(maps.unbind(1), step.unbind(1), strict=True)  # a sum over all coils at once would copy both
    along = sum(coil.conj() * change for coil, change in pairs) * (1 / power(maps).sum(1).clamp_min(1e-12))
    gained = ops.Sense(step.addcmul_(maps, along[:, None], value=-1), mask, ndim=len(shape))(x)
    length = inner(gained, rest) / inner(gained, gained)
    length = per_item(length.nan_to_num(0.0).clamp(0, 2) * is_anchored(mask), step)
    return step.mul_(length).add_(drift), gained.mul_(length).add_(explained)
