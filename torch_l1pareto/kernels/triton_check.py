"""The trial that the Triton kernels must pass on a device before they are chosen for it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.torch_kernels import TorchKernels

# Dtype, shape and rows of weights: few, as each is compiled, but with both layouts, precisions and kinds of number.
_TRIALS = ((torch.float32, (5, 100), 0), (torch.complex128, (2, 9000), 2))


def exercise(kernels: TorchKernels, dtype: torch.dtype, shape: tuple[int, int], weight_rows: int) -> dict[str, Any]:
    """What every fused operation returns on fixed random data."""
    generator, device = torch.Generator().manual_seed(0), kernels.xp.device
    x0, x1, g0, g1 = torch.randn((4, *shape), dtype=dtype, generator=generator, device="cpu").to(device)
    share = torch.linspace(0.1, 0.9, shape[0], dtype=kernels.xp.dtype, device=device)
    weights, radius = g1[:weight_rows].abs() + 0.5 if weight_rows else None, share * shape[1] / 2
    return {
        "combine": kernels.combine_measured((1.0, x0), (share, x1), (-0.3, g0), (-share, g1)),
        "measure": kernels.measure(x0, x0 + x1),
        "residual": kernels.residual(x0, x1, (g0, g1), share),
        "dual_norm": (kernels.dual_norm(g0, weights),),
        "clip": (kernels.clip(x0, x1, share, weights, 1.5),),
        "project": kernels.project(x0, weights, radius),
        "step": kernels.step((x0, x1), (g0, g1), share, share / 2, weights, share, radius),
    }


def disagreements(kernels: TorchKernels, dtype: torch.dtype, shape: tuple[int, int], weight_rows: int) -> Iterator[str]:
    """The operations whose results differ from those of the torch kernels by more than round-off."""
    reference = TorchKernels(kernels.xp.device, on_host=True)  # which iterates to the end from any guess
    found, expected = (exercise(each, dtype, shape, weight_rows) for each in (kernels, reference))

    def close(a: Tensor, b: Tensor) -> bool:
        alike = a.shape == b.shape and a.dtype == b.dtype
        return alike and bool((a - b).abs().max() <= 200 * torch.finfo(dtype).eps * b.abs().max())

    return (name for name in found if not all(map(close, found[name], expected[name])))


@torch.no_grad()
@np.errstate(all="ignore")  # for Triton's interpreter
def compare_with_torch(kernels: TorchKernels) -> None:
    """Raise unless the kernels agree with the torch kernels."""
    for dtype, shape, weight_rows in _TRIALS:
        if wrong := ", ".join(disagreements(kernels, dtype, shape, weight_rows)):
            raise ArithmeticError(f"they disagree with torch on {wrong} in {dtype}")
