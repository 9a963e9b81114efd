"""The multi-coil Cartesian MRI encoding."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from torch_l1pareto.linop.algebra import OwnGram, chain
from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import Shape, as_data, broadcast_batches, real_dtype, with_precision
from torch_l1pareto.linop.host import ArrayMap, as_complex, is_plain, on_host, to_array
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.linop.planned import Constant, PlannedOp
from torch_l1pareto.operators._common import last_axes
from torch_l1pareto.operators._packed_sense import packing_of


def _without_coil_axis(mask: Shape, maps: Shape, ndim: int) -> Shape:
    """The shape of a mask `(*batch, *image)` that may have come as `(*batch, 1, *image)`."""
    if len(mask) >= max(len(maps), ndim + 2) and mask[-ndim - 1] == 1:
        return mask[: -ndim - 1] + mask[-ndim:]
    return mask


def _fits(mask: Shape, maps: Shape, ndim: int) -> bool:
    mask = _without_coil_axis(mask, maps, ndim)
    try:
        broadcast_batches(mask[:-ndim], maps[: -ndim - 1])
        return len(maps) > ndim and broadcast_batches(mask[-ndim:], maps[-ndim:]) == maps[-ndim:]
    except ValueError:
        return False


def _infer_ndim(mask: Shape, maps: Shape) -> int:
    """3 if the mask has the shape of a volume of the maps, else 2."""
    if len(maps) < 4 or mask[-3:] != maps[-3:] or maps[-3] == 1 or not _fits(mask, maps, 3):
        return 2
    if _fits(mask, maps, 2):
        raise ValueError(
            f"maps {maps} and mask {mask} could be a batch of slices or a volume; pass ndim=2 or ndim=3 to say which"
        )
    return 3


def _centring(n: int, start: int) -> np.ndarray:
    """exp(2πi·c·(j - start)/n) for c = n // 2. Such a ramp on either side of an FFT stands for a shift by c."""
    turns = (n // 2) * (np.arange(n) - start) % n
    return np.exp(2j * np.pi * turns / n) if n % 2 else np.where(turns, -1.0, 1.0)


class Sense(PlannedOp):
    """An image to the centred k-space `(coils, *image)` of its coil images, times `mask`; the FFT is unitary.

    `maps` is `(*batch, coils, *image)`. `mask` is `(*batch, *image)`, boolean or real weights, and may have size 1 on
    an image axis; None keeps everything. `ndim`, 2 or 3, is the number of image axes. It defaults to 2, unless the mask
    has the shape of the maps' last three axes.
    """

    _data = ("maps",)
    _recorded_from = 2**15
    maps: Tensor
    mask: Tensor

    def __init__(self, maps: Any, mask: Any = None, *, ndim: int | None = None) -> None:
        maps = as_data(maps, "maps")
        mask = torch.ones(1, dtype=torch.bool, device=maps.device) if mask is None else as_data(mask, "mask")
        maps_shape, mask_shape = tuple(maps.shape), tuple(mask.shape)
        if ndim is None:
            ndim = _infer_ndim(mask_shape, maps_shape)
        if ndim not in (2, 3):
            raise ValueError(f"ndim must be 2 or 3, but is {ndim!r}")
        if maps.ndim <= ndim or 0 in maps_shape[-ndim - 1 :]:
            raise ValueError(f"maps has shape {maps_shape}, but needs (..., coils, {', '.join('DHW'[-ndim:])})")
        if not _fits(mask_shape, maps_shape, ndim):
            raise ValueError(
                f"mask has shape {mask_shape}, but must broadcast with the batch {maps_shape[: -ndim - 1]} "
                f"and the image {maps_shape[-ndim:]} of maps (ndim={ndim})"
            )
        image = maps_shape[-ndim:]
        super().__init__(image, maps_shape[-ndim - 1 :])
        self._item_ndim = {"maps": ndim + 1, "mask": ndim}
        self._register("maps", maps)
        self._register(
            "mask", mask if _without_coil_axis(mask_shape, maps_shape, ndim) == mask_shape else mask.squeeze(-ndim - 1)
        )
        self._before = Constant(reduce(np.multiply.outer, [_centring(n, 0) for n in image]))
        self._after = Constant(reduce(np.multiply.outer, [_centring(n, n // 2) for n in image]))

    def _factors(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
        """The maps with the centring folded in, and the mask with an axis for the coils."""
        ndim = len(self.in_shape)
        mask = with_precision(self.mask, dtype, device)
        mask = mask.reshape((1,) * (ndim - mask.ndim) + mask.shape).unsqueeze(-ndim - 1)
        return with_precision(self.maps, dtype, device) * self._before.to(dtype, device), mask

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        axes = last_axes(len(self.in_shape))
        maps, mask = self._factors(dtype, device)
        mask = mask * self._after.to(dtype, device)
        conjugate_maps, conjugate_mask = maps.conj().resolve_conj(), mask.conj().resolve_conj()

        def forward(x: Tensor) -> Tensor:
            return fft.fftn(x.unsqueeze(axes[0] - 1) * maps, dim=axes, norm="ortho") * mask

        def adjoint(y: Tensor) -> Tensor:
            return (fft.ifftn(y * conjugate_mask, dim=axes, norm="ortho") * conjugate_maps).sum(axes[0] - 1)

        return forward, adjoint

    def _torch_gram(self, dtype: torch.dtype, device: torch.device) -> Map:
        maps, mask = self._factors(dtype, device)
        conjugate_maps, weights = maps.conj().resolve_conj(), (mask * mask.conj()).real
        ndim = len(self.in_shape)
        # Along an axis on which the mask is constant, the FFT and its inverse cancel.
        axes = [axis for axis in last_axes(ndim) if mask.shape[axis] > 1] or [-1]

        def gram(x: Tensor) -> Tensor:
            spectrum = fft.fftn(x.unsqueeze(-ndim - 1) * maps, dim=axes)
            return (fft.ifftn(spectrum * weights, dim=axes) * conjugate_maps).sum(-ndim - 1)

        return gram

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        from torch_l1pareto.operators._fft_kernels import Encoding, suits

        if not suits(self.in_shape):
            return None
        ndim = len(self.in_shape)
        maps, mask = (to_array(with_precision(tensor, dtype)) for tensor in (self.maps, self.mask))
        mask = np.broadcast_to(mask, mask.shape[:-ndim] + self.in_shape).astype(np.result_type(mask, 1j), order="C")
        encoding = Encoding(as_complex(maps, dtype), mask, ndim)
        return encoding.forward, encoding.adjoint

    def _measured(self, dtype: torch.dtype, pointwise: bool = False) -> Packing | None:
        return packing_of(self, dtype, pointwise)

    @property
    def gram(self) -> LinearOp:
        return _SenseGram(self)

    def _plan_gram(self, dtype: torch.dtype, device: torch.device) -> Map:
        if self._runs_on_host(device) and (plan := self._host_plan(dtype)):
            return chain([on_host(side) for side in plan])
        return self._torch_gram(dtype, device)

    def extra_repr(self) -> str:
        return f"{self.out_shape[0]} coils, {self.in_shape}"


class _SenseGram(OwnGram):
    """AᴴA with one product by the mask, and no FFT along an axis on which that is constant."""

    _declares_batch = True
    operand: Sense

    def forward(self, x: Tensor) -> Tensor:
        x = self.operand._promoted(x)
        if self.operand._runs_on_host(x.device) and is_plain(x):
            return self.operand.adjoint(self.operand.forward(x))
        return self.operand._torch_gram(real_dtype(x.dtype), x.device)(x)

    _plan = OwnGram._plan
