"""`Sense` without the points that its mask zeroes, for the length of a solve."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, fft

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, gather_rows, scatter_rows, with_precision
from torch_l1pareto.linop.host import ArrayMap, as_complex, to_array
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.operators._common import last_axes

if TYPE_CHECKING:
    from torch_l1pareto.operators.sense import Sense

_WORTH_PACKING = 0.75  # the largest share of k-space for which a solve keeps the measured points alone


def _sorted_points(measured: Tensor, shape: Shape, readout: int, points: int) -> Tensor:
    """The measured points, line after line. An item with fewer is filled up with others."""
    batch = measured.shape[: -len(shape)]
    missing = ~measured.movedim(readout - len(shape), -1).reshape(*batch, -1)
    if missing.is_cpu:  # where NumPy sorts a batch of masks several times faster
        order = torch.from_numpy(missing.numpy().argsort(kind="stable"))
    else:
        order = missing.to(torch.uint8).argsort(stable=True)
    places = torch.arange(math.prod(shape), device=order.device).reshape(shape).movedim(readout, -1)
    return places.flatten()[order[..., :points]]


class PackedSense(PlannedOp):
    """Onto `(coils, points)`: the points `index` of the flattened k-space, times `weights`."""

    maps: Tensor
    weights: Tensor
    index: Tensor

    def __init__(self, sense: Sense, mask: Tensor, index: Tensor, readout: int | None) -> None:
        """`mask` has the image's shape. The host's kernels run only if the index follows lines along a `readout`."""
        super().__init__(sense.in_shape, (sense.out_shape[0], index.shape[-1]))
        self._item_ndim = {"maps": len(sense.out_shape), "weights": 1, "index": 1}
        self._before, self._after, self._readout = sense._before, sense._after, readout
        self._register("maps", sense.maps.detach())
        self._register("weights", mask.flatten(-len(self.in_shape)).gather(-1, index))
        self._register("index", index.to(self.maps.device))

    @classmethod
    def of(cls, sense: Sense) -> PackedSense | None:
        """None where that does not pay. On a device, counting the points waits for it."""
        shape, device, readout = sense.in_shape, sense.maps.device, None
        if device.type == "mps":  # which gathers complex numbers only in recent versions of torch
            return None
        mask = sense.mask.detach().expand(sense.mask.shape[: -len(shape)] + shape)
        measured = mask.bool()
        points = int(measured.flatten(-len(shape)).count_nonzero(-1).max())
        if not 0 < points <= _WORTH_PACKING * math.prod(shape):
            return None
        if sense._runs_on_host(device):
            from torch_l1pareto.operators._packed_encoding import readout_of

            readout = readout_of(measured.numpy(), len(shape))
        index = _sorted_points(measured, shape, len(shape) - 1 if readout is None else readout, points)
        return cls(sense, mask, index, readout)

    def _widest(self) -> int:
        return self.out_shape[0] * math.prod(self.in_shape)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        shape, axes, index = self.in_shape, last_axes(len(self.in_shape)), self.index.unsqueeze(-2)
        maps = with_precision(self.maps, dtype) * self._before.to(dtype, device)
        weights = with_precision(self.weights, dtype, device).unsqueeze(-2) * self._after.to(dtype, device).take(index)
        conjugate_maps, conjugate_weights = maps.conj().resolve_conj(), weights.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            spectrum = fft.fftn(x.unsqueeze(axes[0] - 1) * maps, dim=axes, norm="ortho")
            return gather_rows(spectrum.flatten(axes[0]), index) * weights

        def adjoint(y: Tensor) -> Tensor:
            spectrum = scatter_rows(y * conjugate_weights, index, shape)
            return (fft.ifftn(spectrum, dim=axes, norm="ortho") * conjugate_maps).sum(axes[0] - 1)

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if self._readout is None:
            return None
        from torch_l1pareto.operators._packed_encoding import PackedEncoding

        maps, index = as_complex(to_array(self.maps), dtype), self.index.numpy()
        weights = to_array(self.weights) * self._after.array.take(index)
        encoding = PackedEncoding(maps, weights, index, len(self.in_shape), self._readout)
        return encoding.forward, encoding.adjoint
