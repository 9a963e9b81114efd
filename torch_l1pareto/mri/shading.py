"""Evening out coil maps whose root sum of squares varies, as that of real loops does a hundredfold.

The brightest pixel would set the step length for all. What the short trials then leave unfitted passes for noise.
"""

from __future__ import annotations

from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.mri._scan import Scan, per_item, power

# Within these multiples of its value on the object, a root sum of squares stays, lest its roughness enter the image.
_LOW, _HIGH = 0.5, 1.2
_LEAST = 0.6  # factor; where maps fade out, the prior must keep the image quiet


def shading(scan: Scan, maps: Tensor, squares: Tensor) -> Tensor | None:
    """Positive divisors `(items, *shape)` for `maps`, given their sum of `squares`; None if all are one."""
    top = per_item(squares.flatten(1).amax(1), squares)
    if not ((squares > 0) & (_HIGH**2 * squares < top)).any():
        return None
    squares = squares.clamp_min(1e-20)
    signal = power(ops.Sense(maps, scan.mask, ndim=len(scan.shape)).H(scan.kspace)) / squares
    typical = ((signal * squares.log()).flatten(1).sum(1) / signal.flatten(1).sum(1)).exp()
    ratio = (squares / per_item(typical, squares)).sqrt().nan_to_num(1.0)  # an empty item has no object
    return (ratio / ratio.clamp(_LOW, _HIGH)).clamp_min(_LEAST)
