"""The norms that a solve can minimise or bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.linop.convert import Shape, as_data, as_tensor, real_dtype

_BISECTIONS = 60


def _per_item(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(-1, *(1,) * (like.ndim - 1))


class Norm(torch.nn.Module):
    """A norm or gauge (section 2.3 of the paper). A subclass writes `value`, `dual` and `project`.

    Every method takes `x` of shape `(items, *in_shape)`, with exactly one batch axis; numbers have shape `(items,)`.
    """

    def value(self, x: Tensor) -> Tensor:
        """‖x‖."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x)")

    def dual(self, g: Tensor) -> Tensor:
        """The largest Re⟨g, x⟩ over ‖x‖ ≤ 1."""
        raise NotImplementedError(f"{type(self).__name__} must define dual(g)")

    def project(self, x: Tensor, tau: Tensor) -> Tensor:
        """The nearest point to x of norm at most `tau`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x, tau)")

    def shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        """The minimiser of ½‖u − x‖₂² + threshold·‖u‖. Override it where there is a formula.

        It is the projection u for which `dual(x − u)` is the threshold, found here by bisection on the radius.
        """
        low = torch.zeros_like(threshold)
        high = torch.linalg.vector_norm(x.flatten(1), dim=1) ** 2 / (4 * threshold)  # as threshold·‖u‖ = ⟨x − u, u⟩
        high = torch.minimum(high, self.value(x)).nan_to_num(0.0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self.dual(x - self.project(x, middle)) > threshold
            low, high = torch.where(short, middle, low), torch.where(short, high, middle)
        return self.project(x, low)


class _WeightedSum(Norm):
    """Σ wᵢmᵢ(x) over some moduli m, so that projection is the one-norm's, applied to m."""

    weights: Tensor | None

    def __init__(self, weights: Any = None) -> None:
        super().__init__()
        if isinstance(weights, torch.nn.Parameter):
            self.register_parameter("weights", weights)
        else:
            self.register_buffer("weights", None if weights is None else as_tensor(weights, "weights"))
        if self.weights is not None and self.weights.is_complex():
            raise TypeError(f"weights must be real, but have dtype {self.weights.dtype}")

    def _moduli(self, x: Tensor) -> Tensor:
        """The terms of the sum, `(items, *_weight_shape)`."""
        raise NotImplementedError

    def _spread(self, values: Tensor, shape: Shape) -> Tensor:
        """A value for each modulus, made to broadcast against `(items, *shape)`."""
        return values

    def _weight_shape(self, shape: Shape) -> Shape:
        """The shape of one item's moduli, and so of its weights."""
        return shape

    def _weights_like(self, moduli: Tensor) -> Tensor | float:
        return 1.0 if self.weights is None else self.weights.to(moduli.dtype)

    def value(self, x: Tensor) -> Tensor:
        moduli = self._moduli(x)
        return (moduli * self._weights_like(moduli)).reshape(len(x), -1).sum(1)

    def dual(self, g: Tensor) -> Tensor:
        moduli = self._moduli(g)
        return (moduli / self._weights_like(moduli)).reshape(len(g), -1).amax(1)

    def shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        moduli = self._moduli(x)
        kept = (moduli - _per_item(threshold, moduli) * self._weights_like(moduli)).clamp(min=0)
        factor = (kept / moduli.masked_fill(kept == 0, 1)).to(moduli.dtype)
        return x * self._spread(factor, tuple(x.shape[1:]))

    def project(self, x: Tensor, tau: Tensor) -> Tensor:
        with torch.no_grad(), np.errstate(all="ignore"):
            moduli = self._moduli(x)
            kernels = kernels_for(x.device, len(x))

            def rows(values: Tensor) -> Any:
                return kernels.from_tensor(values.to(moduli.dtype).expand_as(moduli).reshape(len(x), -1).contiguous())

            weights = None if self.weights is None else rows(self.weights.detach())
            radius = kernels.xp.from_tensor(tau.detach().expand(len(x)))
            return self.shrink(x, kernels.xp.to_tensor(kernels.threshold(rows(moduli), weights, radius)))


class L1(_WeightedSum):
    """Σ wᵢ|xᵢ|, real or complex. The `weights` broadcast against `(*batch, *in_shape)`."""

    def _moduli(self, x: Tensor) -> Tensor:
        return x.abs()


class NonNegativeL1(_WeightedSum):
    """Σ wᵢxᵢ over x ≥ 0, and infinite elsewhere. The unknown is real, whatever the data."""

    def _moduli(self, x: Tensor) -> Tensor:
        return x.real.clamp(min=0)

    def value(self, x: Tensor) -> Tensor:
        outside = (x.real < 0) | (x != x.real)
        return super().value(x).masked_fill(outside.reshape(len(x), -1).any(1), math.inf)

    def shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        return super().shrink(x.real, threshold).abs().to(x.dtype)  # abs clears the sign of -0.0


class GroupL1(_WeightedSum):
    """Σ wⱼ‖x_j‖₂ over groups of entries, which then vanish together.

    With `dim`, the two-norm runs along those axes of `in_shape` (multiple measurement vectors, or isotropic total
    variation), and the `weights` broadcast against the remaining axes. With `groups`, an integer label for each entry
    of `in_shape`, the `weights` are one for each distinct label, in increasing order.
    """

    groups: Tensor | None

    def __init__(self, dim: int | Sequence[int] | None = None, groups: Any = None, weights: Any = None) -> None:
        super().__init__(weights)
        if (dim is None) == (groups is None):
            raise ValueError("GroupL1 needs exactly one of dim and groups")
        self.dim = () if dim is None else tuple(int(d) for d in np.atleast_1d(dim))
        labels = None if groups is None else as_data(groups, "groups")
        if labels is not None and (labels.is_floating_point() or labels.is_complex()):
            raise TypeError(f"groups must be integer labels, but have dtype {labels.dtype}")
        # Labels are renumbered from zero, so that they index the moduli.
        distinct, index = (torch.empty(0), None) if labels is None else torch.unique(labels, return_inverse=True)
        self._count = len(distinct)
        self.register_buffer("groups", index)
        self.register_load_state_dict_post_hook(_recount)

    def _axes(self, shape: Shape) -> tuple[int, ...]:
        axes = tuple(sorted({d % len(shape) for d in self.dim if -len(shape) <= d < len(shape)}))
        if not axes or len(axes) != len(self.dim):
            raise ValueError(
                f"GroupL1 has dim={self.dim}, but needs distinct axes of the unknown, whose shape is {shape}. "
                "Batch axes cannot be grouped: give the operator that axis, for example with FunctionOp"
            )
        return axes

    def _weight_shape(self, shape: Shape) -> Shape:
        if self.groups is None:
            axes = self._axes(shape)
            return tuple(size for axis, size in enumerate(shape) if axis not in axes)
        if self.groups.shape not in (shape, (math.prod(shape),)):
            raise ValueError(f"groups has shape {tuple(self.groups.shape)}, but the unknown has shape {shape}")
        return (self._count,)

    def _moduli(self, x: Tensor) -> Tensor:
        # Squaring the parts is several times faster than a complex abs or a strided vector_norm.
        squares = x.real.square() + x.imag.square() if x.is_complex() else x.square()
        if self.groups is None:
            sums = squares.sum([axis + 1 for axis in self._axes(tuple(x.shape[1:]))])
        else:
            sums = x.new_zeros((len(x), self._count), dtype=real_dtype(x.dtype))
            sums = sums.index_add(1, self.groups.to(x.device).flatten(), squares.flatten(1))
        if not sums.requires_grad:
            return sums.sqrt()
        return sums.masked_fill(sums == 0, 1).sqrt() * (sums != 0)  # the root's slope at zero would give NaN

    def _spread(self, values: Tensor, shape: Shape) -> Tensor:
        if self.groups is not None:
            return values[:, self.groups.to(values.device).reshape(shape)]
        axes = self._axes(shape)
        return values.reshape(len(values), *(1 if axis in axes else size for axis, size in enumerate(shape)))

    def extra_repr(self) -> str:
        return f"dim={self.dim}" if self.groups is None else f"{self._count} groups"


def _recount(norm: GroupL1, _: Any) -> None:
    if norm.groups is not None:
        norm._count = int(norm.groups.max()) + 1
