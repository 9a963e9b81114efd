"""Evening out coil maps whose root sum of squares varies, as that of real loops does a hundredfold.

The brightest pixel would set the step length for all. What the short trials then leave unfitted passes for noise. But
what is divided out of the maps enters the image that the prior sees, so moderate variation stays.
"""

from __future__ import annotations

from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.mri._scan import Scan, per_item, power
from torch_l1pareto.mri._smoothing import nearby_mean

# Multiples of the root sum of squares on the object: the peak from which maps are evened out, and the range left.
_GLARING, _LOW, _HIGH = 2.5, 0.5, 1.2
_LEAST = 0.6  # divisor; where maps fade out, the prior must keep the image quiet


def shading(scan: Scan, maps: Tensor, squares: Tensor) -> Tensor | None:
    """Positive divisors `(items, *shape)` for `maps`, given their sum of `squares`; None if all are one."""
    seen, top = squares > 0, per_item(squares.flatten(1).amax(1), squares)
    if not (seen & (_GLARING**2 * squares < top)).any():
        return None
    squares = squares.clamp_min(1e-20)
    signal = power(ops.Sense(maps, scan.mask, ndim=len(scan.shape)).H(scan.kspace)) / squares
    typical = ((signal * squares.log()).flatten(1).sum(1) / signal.flatten(1).sum(1)).exp()
    ratio = (squares / per_item(typical, squares)).sqrt().nan_to_num(1.0)  # an empty item has no object
    if not (glaring := nearby_mean(ratio, seen, 2).flatten(1).amax(1) > _GLARING).any():
        return None
    return (ratio / ratio.clamp(_LOW, _HIGH)).clamp_min(_LEAST).where(seen & per_item(glaring, seen), 1)
