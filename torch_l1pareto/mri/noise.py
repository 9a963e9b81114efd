"""The noise level of k-space."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.analysis import ordinary, undifferentiated
from torch_l1pareto.mri._scan import as_scan, power, radius

_OUTER_SHARE = 0.1


def outer_noise(kspace: Tensor, mask: Tensor) -> Tensor:
    """`estimate_noise` for a flat batch."""
    distance = radius(tuple(mask.shape[1:]), mask.device).flatten()
    levels = kspace.real.new_zeros(len(kspace))
    for item, (data, measured) in enumerate(zip(kspace.flatten(2), mask.flatten(1), strict=True)):
        points = measured.nonzero()[:, 0]
        if len(points):
            outer = points[distance[points].topk(math.ceil(_OUTER_SHARE * len(points)), sorted=False).indices]
            # |z|² of complex Gaussian noise has median ln 2 times its mean; the median ignores spikes and streaks.
            levels[item] = torch.sqrt(power(data[:, outer]).median(1).values.mean() / math.log(2))
    return levels


@ordinary
def estimate_noise(kspace: Any, mask: Any = None, *, ndim: int = 2) -> Tensor:
    """The standard deviation of one complex sample's noise, for each item of `(*batch, coils, *image)`.

    It is read from the outermost tenth of the measured points. What signal is left there counts as noise, so it errs
    on the high side; `reconstruct` starts from it and returns a closer estimate as `noise_level`.
    """
    scan = as_scan(kspace, mask, ndim)
    return undifferentiated("estimate_noise", scan.unflatten(outer_noise(scan.kspace, scan.mask) * scan.peak), [kspace])
