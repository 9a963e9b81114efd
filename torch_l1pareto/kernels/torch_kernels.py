"""The kernels in plain torch, for any device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Shrunk, Term
from torch_l1pareto.kernels.numbers import TensorNumbers, upload

# Each Newton pass quarters the product of excess and slope, so this many are exact for any input that fits in memory.
COLD_PASSES = 48
WARM_PASSES = 8


def real_view(vector: Tensor) -> Tensor:
    """Real and imaginary parts side by side, where linear operations need not know the difference."""
    return torch.view_as_real(vector).flatten(-2) if vector.is_complex() else vector


class TorchKernels(Kernels):
    """With `on_host` false, nothing here waits for the device."""

    xp: TensorNumbers

    def __init__(self, device: torch.device, *, on_host: bool, double: bool = True) -> None:
        self.xp = TensorNumbers(device, torch.float64 if double else torch.float32, on_host)

    def from_tensor(self, tensor: Tensor) -> Tensor:
        return tensor

    def to_tensor(self, vector: Tensor) -> Tensor:
        return vector

    def take(self, values: Tensor, index: np.ndarray) -> Tensor:
        return values[upload(index, values.device)]

    def concatenate(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(parts))

    def select(self, mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
        if not self.xp.maybe(~mask):
            return a
        return torch.where(mask.unsqueeze(1), a, b) if self.xp.maybe(mask) else b

    def combine(self, *terms: Term) -> Tensor:
        total: Tensor | None = None
        for coefficient, vector in terms:
            parts = real_view(vector)
            if isinstance(coefficient, Tensor):
                column = coefficient.to(parts.dtype).unsqueeze(1)
                total = parts * column if total is None else total.addcmul_(parts, column)
            else:
                total = parts * coefficient if total is None else total.add_(parts, alpha=coefficient)
        assert total is not None
        return torch.view_as_complex(total.unflatten(1, (-1, 2))) if terms[0][1].is_complex() else total

    def measure(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        wide = real_view(u).to(self.xp.dtype)
        norm2 = torch.linalg.vecdot(wide, wide)
        return norm2, norm2 if v is u else (wide * real_view(v)).sum(1)

    def dual_norm(self, g: Tensor, weights: Tensor | None) -> Tensor:
        return (g.abs() if weights is None else g.abs() / weights).amax(1).to(self.xp.dtype)

    def threshold(self, c: Tensor, weights: Tensor | None, radius: Tensor, guess: Tensor | None = None) -> Tensor:
        moduli = c.abs().to(self.xp.dtype)
        w = None if weights is None else weights.to(self.xp.dtype)
        ratio, mass, slope = (moduli, moduli, 1.0) if w is None else (moduli / w, moduli * w, w * w)
        theta = torch.zeros_like(radius) if guess is None else guess
        for done in range(COLD_PASSES if guess is None or self.xp.on_host else WARM_PASSES):
            above = ratio > theta.unsqueeze(1)
            root = ((mass * above).sum(1) - radius) / (slope * above).sum(1, dtype=theta.dtype)
            # Only a guess can lie right of the root. With nothing above θ, root is NaN or -inf.
            floor = theta if done else torch.zeros_like(theta)
            climbed = root > floor
            theta = torch.where(climbed, root, floor)
            if done and not self.xp.maybe(climbed):
                break
        return theta

    def shrink(self, c: Tensor, weights: Tensor | None, threshold: Tensor) -> Shrunk:
        moduli = c.abs()
        cut = threshold.unsqueeze(1) if weights is None else threshold.unsqueeze(1) * weights
        kept = (moduli - cut).clamp_(min=0).to(moduli.dtype)
        if c.is_complex():
            x = torch.view_as_complex(torch.view_as_real(c) * (kept / moduli).masked_fill_(kept == 0, 0).unsqueeze(2))
        else:
            x = kept.copysign(c)
        return Shrunk(x, threshold, (kept if weights is None else kept * weights).sum(1, dtype=self.xp.dtype))
