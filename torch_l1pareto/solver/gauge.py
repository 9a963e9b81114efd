"""A norm as the methods see it: over flat batches of vectors, and fused with the step where the kernels can."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Shrunk, Step, Term, Vector, Weights
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.linop.convert import Shape, with_precision
from torch_l1pareto.linop.state import shallow_copy
from torch_l1pareto.norms import L1, GroupL1, Norm, _WeightedSum
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.request import weights_batch

Pair = tuple[Vector, Vector]


class Gauge(PerItem):
    """The weighted one-norm, which the kernels know."""

    def __init__(self, kernels: Kernels, weights: Weights) -> None:
        self.kernels, self.weights = kernels, weights

    def value(self, x: Vector) -> Numbers:
        return self.kernels.shrink(x, self.weights, self.kernels.xp.full(x, 0)).norm

    def dual(self, g: Vector) -> Numbers:
        return self.kernels.dual_norm(g, self.weights)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        return self.kernels.shrink(c, self.weights, threshold)

    def project(self, c: Vector, radius: Numbers) -> Shrunk:
        return self.kernels.project(c, self.weights, radius)

    def clip(self, p: Vector, z: Vector, step: Numbers) -> Vector:
        """As `Kernels.clip`."""
        return self.kernels.clip(p, z, step, self.weights)

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        """As `Kernels.step`."""
        return self.kernels.step(x, g, momentum, alpha, self.weights, threshold, radius)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        """As `Kernels.blend`."""
        return self.kernels.blend(spent, others, self.weights, threshold)

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        shared = self.weights is None or len(self.weights) == 1
        return self if shared else self.replace(weights=kernels.take(self.weights, index))


class NormGauge(Gauge):
    """Any other norm, through its own methods."""

    def __init__(self, kernels: Kernels, weights: Weights, norm: Norm, shape: Shape) -> None:
        super().__init__(kernels, weights)
        self.norm, self.shape = norm, shape
        if isinstance(norm, _WeightedSum) and weights is not None:
            self.norm = shallow_copy(norm)
            self.norm._parameters.pop("weights", None)
            self.norm._buffers["weights"] = kernels.to_tensor(weights).reshape(-1, *norm._weight_shape(shape))

    def _shaped(self, x: Vector) -> Tensor:
        return self.kernels.to_tensor(x).reshape(-1, *self.shape)

    def _numbers(self, values: Tensor, like: Vector) -> Numbers:
        if values.shape != (len(like),):
            name = type(self.norm).__name__
            raise ValueError(
                f"{name} returned shape {tuple(values.shape)}, but needs one number an item: ({len(like)},)"
            )
        return self.kernels.xp.from_tensor(values.detach())

    def _mapped(self, method: str, c: Vector, numbers: Numbers) -> Vector:
        tensor = self._shaped(c)
        result = getattr(self.norm, method)(tensor, self.kernels.xp.to_tensor(numbers).to(tensor.real.dtype))
        return self.kernels.from_tensor(result.detach().to(tensor.dtype).reshape(len(c), -1).contiguous())

    def value(self, x: Vector) -> Numbers:
        return self._numbers(self.norm.value(self._shaped(x)), x)

    def dual(self, g: Vector) -> Numbers:
        return self._numbers(self.norm.dual(self._shaped(g)), g)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        x = self._mapped("shrink", c, threshold)
        return Shrunk(x, threshold, self.value(x))

    def project(self, c: Vector, radius: Numbers) -> Shrunk:
        x = self._mapped("project", c, radius)
        threshold = self.dual(self.kernels.combine((1.0, c), (-1.0, x)))
        return self.kernels.confine(Shrunk(x, threshold, self.value(x)), radius)

    def clip(self, p: Vector, z: Vector, step: Numbers) -> Vector:
        c = self.kernels.combine((1.0, p), (step, z))
        if type(self.norm) is GroupL1:  # isotropic total variation spends most of its time here
            tensor = self._shaped(c)
            moduli = self.norm._moduli(tensor)
            factor = (self.norm._weights_like(moduli) / moduli).nan_to_num_(1.0).clamp_(max=1)
            return self.kernels.from_tensor((tensor * self.norm._spread(factor, self.shape)).reshape(len(c), -1))
        return self.kernels.combine((1.0, c), (-1.0, self._mapped("shrink", c, self.kernels.xp.full(step, 1))))

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        c = self.kernels.gradient_point(x, g, momentum, alpha)
        new = self.shrink(c, threshold) if radius is None else self.project(c, radius)
        return self.kernels.describe_step(new, x, momentum)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        c = self.kernels.combine(spent, *others)
        return c, self.shrink(c, threshold)

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        return type(self)(kernels, super().take(kernels, index).weights, self.norm, self.shape)


def gauge_of(
    kernels: Kernels, norm: Norm | None, shape: Shape, batch: Shape, precision: torch.dtype, device: torch.device
) -> Gauge:
    """The gauge of `norm` on vectors of `shape`, with its weights laid out for `batch`."""
    weights = None
    if isinstance(norm, _WeightedSum) and norm.weights is not None:
        item = norm._weight_shape(shape)
        rows = batch if math.prod(weights_batch(norm, shape)) > 1 else (1,) * len(batch)
        tensor = with_precision(norm.weights.detach(), precision, device).expand(*rows, *item)
        weights = kernels.from_tensor(tensor.reshape(-1, math.prod(item)).contiguous())
    return Gauge(kernels, weights) if norm is None or type(norm) is L1 else NormGauge(kernels, weights, norm, shape)
