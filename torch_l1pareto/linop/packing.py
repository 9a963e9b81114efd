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


def _along_lines(transform: Callable[[Tensor], Tensor], y: Tensor, line: int) -> Tensor:
    """An unscaled FFT made centred and unitary. As it is scaled first, no partial sum exceeds a line's norm."""
    lines = fft.ifftshift(y.unflatten(-1, (-1, line)), -1).mul_(line**-0.5)
    return fft.fftshift(transform(lines), -1).flatten(-2)


@dataclass(frozen=True)
class Packing:
    """`A` keeps the rows `index`, `(*batch, points)`, in each plane of an operator onto `(planes, *shape)`.

    If those are whole lines, each of `line` consecutive points, then `A` leaves out their centred, unitary FFT too.
    Norms and inner products are the same either way.
    """

    A: LinearOp
    index: Tensor
    shape: Shape
    line: int | None = None

    def gather(self, y: Tensor) -> Tensor:
        """The measured entries of `(*batch, planes, *shape)`."""
        return gather_rows(y.detach().flatten(-len(self.shape)), self.index.unsqueeze(-2))

    def from_points(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Measured entries as a vector in the range of `A`. An FFT for that is in the complex `dtype`."""
        return _along_lines(partial(fft.ifft, norm="forward"), y.to(dtype), self.line) if self.line else y

    def unpack(self, y: Tensor) -> Tensor:
        """The reverse of both."""
        points = _along_lines(fft.fft, y, self.line) if self.line else y
        return scatter_rows(points, self.index.unsqueeze(-2), self.shape)
