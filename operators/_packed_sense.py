"""`Sense` without the points that its mask zeroes, for the length of a solve."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, fft

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, gather_rows, real_dtype, scatter_rows, with_precision
from torch_l1pareto.linop.host import ArrayMap, as_complex, to_array
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.linop.planned import PlannedOp
from torch_l1pareto.linop.round_trip import RoundTrip, offering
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


def _survey(mask: Tensor, ndim: int) -> tuple[int, list[int]]:
    """The most points of any item, and the axes along which the mask is constant. A device is waited for once."""
    points = mask.flatten(-ndim).count_nonzero(-1).max()
    varies = [(mask != mask.narrow(axis, 0, 1)).any() for axis in last_axes(ndim)]
    most, *flags = torch.stack([points, *varies]).tolist()
    return most, [axis for axis in range(ndim) if not flags[axis] and mask.shape[axis - ndim] > 1]


def _in_strips(lines: int, n: int, width: int, device: torch.device) -> Tensor:
    """Where each entry of some lines goes, if the first `width` of every line come first, and so on."""
    line, position = torch.arange(lines, device=device)[:, None], torch.arange(n, device=device)
    start = position - position % width
    return start * lines + line * (n - start).clamp(max=width) + position - start


def packing_of(sense: Sense, dtype: torch.dtype, pointwise: bool) -> Packing | None:
    """`Sense._measured`."""
    shape, device, readout, strip = sense.in_shape, sense.maps.device, None, max(sense.in_shape)
    if device.type == "mps":  # which gathers complex numbers only in recent versions of torch
        return None
    mask = sense.mask.detach().expand(sense.mask.shape[: -len(shape)] + shape)
    (points, constant), measured = _survey(mask, len(shape)), mask.bool()
    if sense._runs_on_host(device):
        from torch_l1pareto.operators._packed_encoding import VECTOR, readout_of

        readout, strip = readout_of(measured.numpy(), len(shape)), VECTOR // dtype.itemsize
    along = max(reversed(constant), key=shape.__getitem__, default=len(shape) - 1) if readout is None else readout
    whole = along in constant and dtype.is_complex and not pointwise
    if not 0 < points <= (1 if whole else _WORTH_PACKING) * math.prod(shape):
        return None
    index, lines = _sorted_points(measured, shape, along, points), None
    if whole:
        lines = _in_strips(points // shape[along], shape[along], strip, index.device)
        index, lines = scatter_rows(index, lines.flatten(), (points,)), fft.ifftshift(lines, 1).to(device)
    A = PackedSense(sense, mask, index, along, whole, None if readout is None else real_dtype(dtype))
    return Packing(A, A.index, shape, lines)


class PackedSense(PlannedOp):
    """Onto `(coils, points)`: the points `index` of the flattened k-space, times `weights`.

    The index follows lines along the axis `readout`. If it has `whole` lines, each with one weight, then that axis is
    not transformed, and for the host's kernels the index goes strip by strip.
    """

    maps: Tensor
    weights: Tensor
    index: Tensor

    def __init__(
        self, sense: Sense, mask: Tensor, index: Tensor, readout: int, whole: bool, compiled: torch.dtype | None
    ) -> None:
        """`mask` has the image's shape. `compiled` is the precision in which the host's kernels can take the index."""
        super().__init__(sense.in_shape, (sense.out_shape[0], index.shape[-1]))
        self._item_ndim = {"maps": len(sense.out_shape), "weights": 1, "index": 1}
        self._before, self._after = sense._before, sense._after
        self._readout, self._whole, self._compiled = readout, whole, compiled
        self._register("maps", sense.maps.detach())
        self._register("weights", mask.flatten(-len(self.in_shape)).gather(-1, index))
        self._register("index", index.to(self.maps.device))
        # One plan serves all chunks. With a batch, the shallow copies of `_select` would inherit other items' plans.
        self._plans: dict[torch.dtype, tuple[ArrayMap, ArrayMap]] | None = None if self.batch_shape else {}

    def _ramps(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """The centring on either side of the FFT: for the image, and for the points."""
        before, after, axis = self._before.to(dtype, device), self._after.to(dtype, device), self._readout
        if self._whole:  # at these places, the readout's own factor is one
            before, after = before.narrow(axis, 0, 1), after.narrow(axis, self.in_shape[axis] // 2, 1)
        return before, after.expand(self.in_shape).take(self.index)

    def _widest(self) -> int:
        return self.out_shape[0] * math.prod(self.in_shape)

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        ndim, index, (before, after) = len(self.in_shape), self.index.unsqueeze(-2), self._ramps(dtype, device)
        # Torch copies for an FFT that skips a later axis, so the one that is left out goes first.
        skipped, axes = (self._readout - ndim, last_axes(ndim - 1)) if self._whole else (-ndim, last_axes(ndim))
        maps = (with_precision(self.maps, dtype) * before).movedim(skipped, -ndim).contiguous()
        shape = tuple(maps.shape[-ndim:])
        if skipped != -ndim:
            index = torch.arange(math.prod(shape), device=device).view(shape).movedim(0, skipped).take(index)
        weights = (with_precision(self.weights, dtype, device) * after).unsqueeze(-2)
        conjugate_maps, conjugate_weights = maps.conj().resolve_conj(), weights.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            images = x.movedim(skipped, -ndim).contiguous().unsqueeze(-ndim - 1) * maps
            return gather_rows(fft.fftn(images, dim=axes, norm="ortho").flatten(-ndim), index) * weights

        def adjoint(y: Tensor) -> Tensor:
            images = fft.ifftn(scatter_rows(y * conjugate_weights, index, shape), dim=axes, norm="ortho")
            return (images * conjugate_maps).sum(-ndim - 1).movedim(-ndim, skipped)

        return forward, adjoint

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        if dtype != self._compiled:
            return None
        if self._plans is None:
            return self._encoding(dtype)
        return self._plans.get(dtype) or self._plans.setdefault(dtype, self._encoding(dtype))

    def _encoding(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap]:
        from torch_l1pareto.operators._packed_encoding import PackedEncoding

        maps, index = as_complex(to_array(self.maps), dtype), self.index.numpy()
        weights = to_array(self.weights) * self._ramps(dtype, self.index.device)[1].numpy()
        encoding = PackedEncoding(maps, weights, index, len(self.in_shape), self._readout, self._whole)
        forward = offering(encoding.forward, RoundTrip(encoding.through)) if self._whole else encoding.forward
        return forward, encoding.adjoint
