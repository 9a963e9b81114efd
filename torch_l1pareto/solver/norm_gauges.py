"""The gauges of norms other than the one-norm, and which gauge a norm gets."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Shrunk, Step, Term, Vector, Weights
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.convert import Shape, with_precision
from torch_l1pareto.linop.state import shallow_copy
from torch_l1pareto.norms import L1, GroupL1, NonNegativeL1, Norm, _WeightedSum
from torch_l1pareto.solver.gauge import Gauge, Pair
from torch_l1pareto.solver.request import weights_batch


class NormGauge(Gauge):
    """Any other norm, through its own methods."""

    stacked: bool | None = None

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

    def project(self, c: Vector, radius: Numbers, guess: Numbers | None = None) -> Shrunk:
        x = self._mapped("project", c, radius)
        threshold = self.dual(self.kernels.combine((1.0, c), (-1.0, x)))
        return self.kernels.confine(Shrunk(x, threshold, self.value(x)), radius)

    def clip(self, p: Vector, z: Vector, step: Numbers, relaxation: float) -> Vector:
        c = self.kernels.combine((1.0, p), (step, z))
        excess = self._mapped("shrink", c, self.kernels.xp.full(step, 1))
        return self.kernels.combine((relaxation, c), (-relaxation, excess), (1 - relaxation, p))

    def step(self, x: Pair, g: Pair, momentum: Numbers, alpha: Numbers, threshold: Numbers, radius: Numbers) -> Step:
        c = self.kernels.gradient_point(x, g, momentum, alpha)
        new = self.shrink(c, threshold) if radius is None else self.project(c, radius, threshold)
        return self.kernels.describe_step(new, x, momentum)

    def blend(self, spent: Term, others: tuple[Term, Term, Term], threshold: Numbers) -> tuple[Vector, Shrunk]:
        c = self.kernels.combine(spent, *others)
        return c, self.shrink(c, threshold)

    def reweighted(self, weights: Weights) -> Self:
        return type(self)(self.kernels, weights, self.norm, self.shape)


class ModulusGauge(NormGauge):
    """A weighted one-norm of some moduli of x. The kernels work on those, and x follows them."""

    def moduli(self, c: Vector) -> Vector:
        raise NotImplementedError

    def _resized(self, c: Vector, spent: Vector, wanted: Vector) -> Vector:
        """c with the moduli `wanted` in place of its own, which may be overwritten."""
        raise NotImplementedError

    def dual(self, g: Vector) -> Numbers:
        return self.kernels.dual_norm(self.moduli(g), self.weights)

    def shrink(self, c: Vector, threshold: Numbers) -> Shrunk:
        moduli = self.moduli(c)
        kept, _, norm = self.kernels.shrink(moduli, self.weights, threshold)
        return Shrunk(self._resized(c, moduli, kept), threshold, norm)

    def project(self, c: Vector, radius: Numbers, guess: Numbers | None = None) -> Shrunk:
        moduli = self.moduli(c)
        kept, threshold, norm = self.kernels.project(moduli, self.weights, radius, guess)
        return Shrunk(self._resized(c, moduli, kept), threshold, norm)


class NonNegativeGauge(ModulusGauge):
    def moduli(self, c: Vector) -> Vector:
        return c.clamp(min=0) if isinstance(c, Tensor) else entrywise.positive_part(c)

    def _resized(self, c: Vector, spent: Vector, wanted: Vector) -> Vector:
        return wanted


class GroupGauge(ModulusGauge):
    norm: GroupL1

    @cached_property
    def stacked(self) -> bool | None:  # type: ignore[override]
        return True if self.norm.groups is None and self.norm._axes(self.shape) == (0,) else None

    @cached_property
    def _compiled(self) -> Any:
        from torch_l1pareto.kernels import numba_groups

        if self.norm.groups is None:
            return numba_groups.along_axes(self.shape, self.norm._axes(self.shape))
        (count,), labels = self.norm._weight_shape(self.shape), self.norm.groups.numpy(force=True)
        if labels.min() < 0 or labels.max() >= count:
            raise ValueError("the groups of a GroupL1 were changed after it was built; build a new one")
        return numba_groups.Labelled(labels, count)

    def moduli(self, c: Vector) -> Vector:
        if isinstance(c, Tensor):
            return self.norm._moduli(self._shaped(c)).reshape(len(c), -1).contiguous()
        return self._compiled.moduli(c)

    def _resized(self, c: Vector, spent: Vector, wanted: Vector) -> Vector:
        if isinstance(c, Tensor):
            factors = (wanted / spent).masked_fill_(wanted == 0, 0).view(-1, *self.norm._weight_shape(self.shape))
            return (self._shaped(c) * self.norm._spread(factors, self.shape)).reshape(len(c), -1)
        return self._compiled.resize(c, spent, wanted)

    def value(self, x: Vector) -> Numbers:
        return Gauge.value(self, self.moduli(x))

    def clip(self, p: Vector, z: Vector, step: Numbers, relaxation: float) -> Vector:
        if not isinstance(p, Tensor) and hasattr(self._compiled, "clip"):
            return self._compiled.clip(p, z, self.kernels.xp.read(step), self.weights, relaxation)
        c = self.kernels.combine((1.0, p), (step, z))
        moduli = self.moduli(c)
        clipped = self._resized(c, moduli, moduli.clip(max=1.0 if self.weights is None else self.weights))
        return self.kernels.update((relaxation, clipped), (1 - relaxation, p))


# A subclass of a built-in norm may have changed any of its methods, and so counts as any other norm.
_GAUGES: dict[type, type[NormGauge]] = {NonNegativeL1: NonNegativeGauge, GroupL1: GroupGauge}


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
    if norm is None or type(norm) is L1:
        return Gauge(kernels, weights)
    return _GAUGES.get(type(norm), NormGauge)(kernels, weights, norm, shape)
