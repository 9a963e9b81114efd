"""How the rows of an operator that a mask has thinned relate to those of the whole one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, fft

from torch_l1pareto.linop.convert import Shape, gather_rows, scatter_rows

if TYPE_CHECKING:
    from torch_l1pareto.linop.base import LinearOp


def _along_lines(transform: Callable[[Tensor], Tensor], y: Tensor, lines: Tensor) -> Tensor:
    """An unscaled FFT made unitary. As it is scaled first, no partial sum exceeds a line's norm."""
    given = gather_rows(y, lines.flatten()).unflatten(-1, lines.shape).mul_(lines.shape[1] ** -0.5)
    return scatter_rows(transform(given).flatten(-2), lines.flatten(), y.shape[-1:])


@dataclass(frozen=True)
class Packing:
    """`A` keeps the rows `index`, `(*batch, points)`, in each plane of an operator onto `(planes, *shape)`.

    If those make up whole `lines`, then `A` leaves out the unitary FFT along these too, which changes no norm or inner
    product. `lines` has a row for each, with the places of its entries among the points, from frequency zero.
    """

    A: LinearOp
    index: Tensor
    shape: Shape
    lines: Tensor | None = None

    def gather(self, y: Tensor) -> Tensor:
        """The measured entries of `(*batch, planes, *shape)`."""
        return gather_rows(y.detach().flatten(-len(self.shape)), self.index.unsqueeze(-2))

    def from_points(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Measured entries as a vector in the range of `A`. An FFT for that is in the complex `dtype`."""
        return y if self.lines is None else _along_lines(partial(fft.ifft, norm="forward"), y.to(dtype), self.lines)

    def pack(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """`gather`, then `from_points`."""
        return self.from_points(self.gather(y), dtype)

    def unpack(self, y: Tensor) -> Tensor:
        """The reverse of `pack`."""
        points = y if self.lines is None else _along_lines(fft.fft, y, self.lines)
        return scatter_rows(points, self.index.unsqueeze(-2), self.shape)
