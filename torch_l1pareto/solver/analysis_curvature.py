"""The norms of A and L, which set the analysis form's steps, and a metric that keeps one singular value of A out."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Term, Vector
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.linop.probes import _random
from torch_l1pareto.solver.deflation import least_suspect
from torch_l1pareto.solver.items import PerItem
from torch_l1pareto.solver.products import Products

_POWER_STEPS = 8  # the method corrects a norm that this many steps leave too low
_MARGIN = 1.15
_OUTSIZED = 8  # the largest eigenvalue of AᴴA over the next, from which a `Damping` saves more than it costs


class Damping(PerItem):
    """M = I − βaaᵀ, for a unit vector a. Steps in x are multiplied by it, and so lengths of x measured with M⁻¹."""

    def __init__(self, a: Vector, beta: Numbers) -> None:
        self.a, self.beta = a, beta

    def along(self, kernels: Kernels, *terms: Term) -> Numbers:
        """The component along a of their sum."""
        return sum(factor * kernels.measure(self.a, vector)[1] for factor, vector in terms)

    def correction(self, kernels: Kernels, *terms: Term) -> Term:
        """What M adds to their sum."""
        return -self.beta * self.along(kernels, *terms), self.a

    def stretch(self, kernels: Kernels, new: Vector, old: Vector) -> Numbers:
        """What M⁻¹ adds to the squared length of a move."""
        return self.beta / (1 - self.beta) * self.along(kernels, (1.0, new), (-1.0, old)) ** 2


class _Spectrum(NamedTuple):
    """For one operator, or for each item's: the squared norm with a margin, under the metric of any a and β."""

    square: Tensor
    a: Tensor | None = None
    beta: Tensor | None = None


def _power(products: Products, like: Tensor, start: Tensor, without: Vector | None) -> tuple[Vector, Numbers, Numbers]:
    """The first right singular vector that is orthogonal to `without`, its value squared, and the mean square."""
    kernels, xp = products.kernels, products.kernels.xp
    probed, like = products.for_probes(like, 2 * _POWER_STEPS)

    def unit(vector: Vector, across: Vector | None) -> tuple[Vector, Numbers]:
        if across is not None:
            vector = kernels.combine((1.0, vector), (-kernels.measure(across, vector)[1], across))
        norm = kernels.measure(vector, vector)[0] ** 0.5
        return kernels.combine((xp.where(norm > 0, 1 / norm, 0.0), vector)), norm

    x, gains = unit(kernels.from_tensor(start.repeat(len(like), 1)), without)[0], []
    for _ in range(_POWER_STEPS):
        y, gain = unit(probed.forward(x), None)
        x, largest = unit(probed.adjoint(y), without)
        gains.append(gain)
    return x, largest**2, gains[0] ** 2


def _spectrum(products: Products, like: Tensor, start: Callable[[], Tensor], may_damp: bool) -> _Spectrum:
    kernels, xp = products.kernels, products.kernels.xp
    a, first, mean = _power(products, like, start(), None)
    plain = xp.where(first > 0, _MARGIN * first, 1.0)
    trace, rows = mean * like.shape[1], math.prod(products.A.out_shape)
    if may_damp and xp.maybe(suspect := first > least_suspect(trace, rows)):
        second, eps = _power(products, like, start(), a)[1], torch.finfo(like.dtype).eps
        if xp.maybe(wanted := suspect & (first > _OUTSIZED * second) & (second > eps * first)):
            second = xp.maximum(second, max(100 * eps, 1e-10) * first)  # a smaller 1 − β is lost in the round-off of a
            square, beta = xp.where(wanted, _MARGIN * second, plain), xp.where(wanted, 1 - second / first, 0.0)
            return _Spectrum(xp.to_tensor(square), kernels.to_tensor(a), xp.to_tensor(beta))
    return _Spectrum(xp.to_tensor(plain))


def curvatures(A: Products, L: Products, x: Vector, may_damp: bool) -> tuple[tuple[Numbers, ...], Damping | None]:
    """‖A‖² and ‖L‖² for each item. With a `Damping`, the first is that of AM^½."""
    kernels, like = A.kernels, A.kernels.to_tensor(x)
    start = cache(partial(_random, (1, like.shape[1]), like.dtype, like.device, 0))  # a later chunk may need none
    of_A = A.once("curvature", partial(_spectrum, A, like, start, may_damp))
    of_L = L.once("curvature", partial(_spectrum, L, like, start, False))

    def numbers(values: Tensor) -> Numbers:
        return kernels.xp.from_tensor(values.expand(len(like)).contiguous())

    squares = numbers(of_A.square), numbers(of_L.square)
    if of_A.a is None or of_A.beta is None:
        return squares, None
    return squares, Damping(kernels.from_tensor(of_A.a.expand_as(like).contiguous()), numbers(of_A.beta))
