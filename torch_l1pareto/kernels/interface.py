"""What a method may ask of a device."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.numbers import ArrayNumbers, Mask, Numbers

Vector = Any  # contiguous (items, n), real or complex, in the array type of the kernels in use
Weights = Any  # None, or a real Vector of the same precision, with one row or a row for each item
Term = tuple[Numbers, Vector]  # the coefficient may be a constant

_SINGLE = {np.dtype(np.float32), np.dtype(np.complex64), torch.float32, torch.complex64}


def leeway(x: Vector) -> float:
    """By what factor round-off may leave ‖x‖ above the radius."""
    return 1 + (2e-7 if x.dtype in _SINGLE else 4e-15 + 5e-16 * x.shape[1] ** 0.5)


class Shrunk(NamedTuple):
    """A soft-thresholded vector."""

    x: Vector
    threshold: Numbers
    norm: Numbers  # Σ w|x|


class Step(NamedTuple):
    """A proximal gradient step from the extrapolated point z to x⁺."""

    x: Vector
    threshold: Numbers
    norm: Numbers
    length2: Numbers  # ‖x⁺ − z‖²
    alignment: Numbers  # Re⟨x⁺ − z, x⁺ − x⟩, negative when the momentum points uphill
    size2: Numbers  # ‖x⁺‖²


class Residual(NamedTuple):
    """r⁺ = b − Ax⁺ after a `Step`."""

    r: Vector
    norm2: Numbers
    along_b: Numbers  # Re⟨b, r⁺⟩
    change2: Numbers  # ‖A(x⁺ − z)‖²


class Ascent(NamedTuple):
    """r = b − Ax, and the point v that a dual step along it reaches."""

    r: Vector
    r_norm2: Numbers
    v: Vector
    v_norm2: Numbers
    along_b: Numbers  # Re⟨b, v⟩


class Kernels(ABC):
    """Operations on a batch of vectors, item by item. Sums run in double precision.

    None modifies an argument, but for one called `spent`, which nothing else may refer to.
    An implementation writes the abstract methods. The others are made of those, and it may fuse them.
    """

    xp: ArrayNumbers

    @abstractmethod
    def from_tensor(self, tensor: Tensor) -> Vector:
        """A contiguous tensor of shape `(items, n)` as a vector, sharing its memory."""

    @abstractmethod
    def to_tensor(self, vector: Vector) -> Tensor:
        """The inverse of `from_tensor`."""

    @abstractmethod
    def take(self, values: Vector | Numbers, index: np.ndarray) -> Vector | Numbers:
        """The items `index`."""

    @abstractmethod
    def concatenate(self, parts: Sequence[Vector | Numbers]) -> Vector | Numbers:
        """The items of all `parts`."""

    @abstractmethod
    def select(self, mask: Mask, a: Vector, b: Vector) -> Vector:
        """The items of `a` where `mask` is set, and of `b` elsewhere."""

    @abstractmethod
    def combine(self, *terms: Term) -> Vector:
        """Σ coefficient · vector, over one to four terms."""

    @abstractmethod
    def measure(self, u: Vector, v: Vector) -> tuple[Numbers, Numbers]:
        """‖u‖² and Re⟨u, v⟩."""

    @abstractmethod
    def dual_norm(self, g: Vector, weights: Weights) -> Numbers:
        """max |g|/w, and NaN if g holds one."""

    @abstractmethod
    def threshold(self, c: Vector, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Numbers:
        """The least θ ≥ 0 with Σ w·max(|c| − θw, 0) ≤ radius: the paper's Algorithm 2, without its heap.

        That sum is convex and piecewise linear in θ. Newton's method lands left of the root from anywhere, then climbs,
        and is exact once the count of entries above θw repeats. From a `guess`, kernels that cannot look at their
        numbers may stop short of the root.
        """

    @abstractmethod
    def shrink(self, c: Vector, weights: Weights, threshold: Numbers) -> Shrunk:
        """Soft thresholding (4.6) by θw. It keeps phases, which makes Algorithm 3 of Algorithm 2."""

    def one_norm(self, c: Vector, weights: Weights) -> Numbers:
        """Σ w|c|."""
        return self.shrink(c, weights, self.xp.full(c, 0)).norm

    def patch(self, mask: Mask, spent: Vector, b: Vector, held: Sequence[Vector] = ()) -> Vector:
        """As `select`, where the first vector may be overwritten unless it shares memory with one that is `held`."""
        return self.select(mask, spent, b)

    def update(self, spent: Term, *others: Term) -> Vector:
        """As `combine`, where the first vector may be overwritten."""
        return self.combine(spent, *others)

    def spendable(self, vector: Vector) -> Vector:
        """The vector, fit to be passed as `spent`: a copy, if these kernels overwrite those."""
        return vector

    def combine_measured(self, *terms: Term) -> tuple[Vector, Numbers]:
        """A combination and its squared two-norm."""
        u = self.combine(*terms)
        return u, self.measure(u, u)[0]

    def norm2(self, *terms: Term) -> Numbers:
        """The squared two-norm of a combination."""
        (factor, u), *others = terms
        return self.combine_measured(*terms)[1] if others else factor**2 * self.measure(u, u)[0]

    def compare(self, x: Vector, previous: Vector, g: Term, v: tuple[Term, ...]) -> Comparison:
        """The vectors must stay as they are while the result is in use."""
        return Comparison(self, x, previous, g, v)

    def multiply(self, v: Vector, factors: Weights) -> Vector:
        """Each entry times its factor."""
        return self.from_tensor(self.to_tensor(v) * self.to_tensor(factors))

    def clip(self, p: Vector, z: Vector, step: Numbers, weights: Weights, relaxation: float) -> Vector:
        """p, moved `relaxation` times the way to p + step·z with each modulus cut down to its weight."""
        c = self.combine((1.0, p), (step, z))
        excess = self.shrink(c, weights, self.xp.full(step, 1)).x
        return self.combine((relaxation, c), (-relaxation, excess), (1 - relaxation, p))

    def project(self, c: Vector, weights: Weights, radius: Numbers, guess: Numbers | None = None) -> Shrunk:
        """The nearest point to c with Σ w|x| ≤ radius."""
        return self.confine(self.shrink(c, weights, self.threshold(c, weights, radius, guess)), radius)

    def project_one(self, c: Vector, radius: float) -> tuple[Vector, float, float]:
        """`project` for one item without weights, in plain numbers."""
        x, threshold, norm = self.project(c, None, self.xp.full(c, radius))
        return x, float(threshold), float(norm)

    def confine(self, point: Any, radius: Numbers) -> Any:
        """Scale a `Shrunk` or `Step` onto the ball, if round-off in a large c left it outside."""
        outside = point.norm > radius * leeway(point.x)
        if not self.xp.maybe(outside):
            return point
        scale = self.xp.where(outside, radius / point.norm, 1.0)
        return point._replace(x=self.combine((scale, point.x)), norm=scale * point.norm)

    def step(
        self,
        x: tuple[Vector, Vector],
        g: tuple[Vector, Vector],
        momentum: Numbers,
        alpha: Numbers,
        weights: Weights,
        threshold: Numbers,
        radius: Numbers | None,
    ) -> Step:
        """Shrink z + αg(z), where z = x + momentum·(x − previous x) and g = Aᴴr. Pairs are (current, previous).

        With a `radius`, the point is projected, and `threshold` is only a guess.
        """
        c = self.gradient_point(x, g, momentum, alpha)
        new = self.shrink(c, weights, threshold) if radius is None else self.project(c, weights, radius, threshold)
        return self.describe_step(new, x, momentum)

    def gradient_point(
        self, x: tuple[Vector, Vector], g: tuple[Vector, Vector], momentum: Numbers, alpha: Numbers
    ) -> Vector:
        """The first half of `step`."""
        ahead = 1 + momentum
        return self.combine((ahead, x[0]), (-momentum, x[1]), (alpha * ahead, g[0]), (-alpha * momentum, g[1]))

    def describe_step(self, new: Shrunk, x: tuple[Vector, Vector], momentum: Numbers) -> Step:
        """The sums that end `step`."""
        move = self.combine((1.0, new.x), (-1.0, x[0]))
        length2, alignment = self.measure(self.combine((1.0, move), (-momentum, x[0]), (momentum, x[1])), move)
        return Step(*new, length2, alignment, self.measure(new.x, new.x)[0])

    def residual(self, b: Vector, Ax: Vector, r: tuple[Vector, Vector], momentum: Numbers) -> Residual:
        """The new residual, given the (current, previous) ones that `step` extrapolated."""
        new = self.combine((1.0, b), (-1.0, Ax))
        change2 = self.norm2((1.0, new), (-1 - momentum, r[0]), (momentum, r[1]))
        return Residual(new, *self.measure(new, b), change2)

    def ascend(self, b: Vector, Ax: Vector, length: Numbers, *start: Term) -> Ascent:
        """A dual step of this `length`, from a combination of one or two terms."""
        r, r_norm2 = self.combine_measured((1.0, b), (-1.0, Ax))
        v = self.combine((length, r), *start)
        return Ascent(r, r_norm2, v, *self.measure(v, b))

    def blend(
        self, spent: Term, others: tuple[Term, Term, Term], weights: Weights, threshold: Numbers
    ) -> tuple[Vector, Shrunk]:
        """A combination, and its soft thresholding."""
        c = self.combine(spent, *others)
        return c, self.shrink(c, weights, threshold)
