"""The kernels as fused Triton programs: the default for CUDA tensors. Nothing here waits for the device."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from triton.runtime import JITFunction

from torch_l1pareto.kernels import triton_linear, triton_norm
from torch_l1pareto.kernels.interface import Residual, Shrunk, Step, Term
from torch_l1pareto.kernels.torch_kernels import WARM_PASSES, TorchKernels, real_view

INTERPRETED = not isinstance(triton_norm.shrink, JITFunction)  # TRITON_INTERPRET was set when Triton was imported

Pair = tuple[Tensor, Tensor]

_TILE = 512  # entries that a program holds at a time
_BLOCKS = (32, 128, _TILE)  # the widths of a tile: few, as each is compiled separately
_PROGRAMS = 1024  # enough to occupy the largest GPUs
_SHORTEST_PIECE = 8 * _TILE


class Layout(NamedTuple):
    """How programs share a batch; see `triton_tiles`."""

    items: int
    n: int
    pieces: int
    span: int
    rows: int
    block: int


def _ceil(a: int, b: int) -> int:
    return -(-a // b)


@lru_cache(maxsize=256)
def layout_of(items: int, n: int, whole: bool = False) -> Layout:
    """Rows are split only as far as it takes to occupy the device, and not at all if they must be `whole`."""
    block = next((block for block in _BLOCKS if block >= n), _TILE)
    wanted = 1 if whole else min(_ceil(_PROGRAMS, items), n // _SHORTEST_PIECE, triton_norm.MAX_PIECES.value)
    span = _ceil(n, max(wanted, 1) * block) * block
    return Layout(items, n, _ceil(n, span), span, _TILE // block, block)


def _real_layout(vector: Tensor) -> Layout:
    return layout_of(len(vector), vector.shape[1] * (1 + vector.is_complex()))


def _flat(vector: Tensor | None) -> Tensor | None:
    return None if vector is None else real_view(vector.contiguous())


def _empty_like(vector: Tensor) -> Tensor:
    return torch.empty_like(vector, memory_format=torch.contiguous_format)


def _weight_arguments(weights: Tensor | None) -> tuple[Tensor | None, int]:
    return _flat(weights), int(weights is not None and len(weights) > 1)


class TritonKernels(TorchKernels):
    def __init__(self, device: torch.device) -> None:
        super().__init__(device, on_host=False)
        self._signs: dict[tuple[float, int], Tensor] = {}

    def _launch(self, program: Any, layout: Layout, *arguments: Any, **kind: float) -> None:
        grid = (_ceil(layout.items, layout.rows) * layout.pieces,)
        with torch.cuda.device_of(arguments[0]):  # Triton launches on the current device, wherever the tensors are
            program[grid](*arguments, *layout, **kind)

    def _numbers(self, values: Tensor | float, items: int) -> Tensor:
        """A contiguous number for each item. A constant passed by value would be rounded to single precision."""
        if isinstance(values, Tensor):
            ready = values.dtype == torch.float64 and values.shape == (items,)
            return (values if ready else values.double().expand(items)).contiguous()
        numbers = self._signs.get((values, items))
        if numbers is None:
            numbers = torch.full((items,), values, dtype=torch.float64, device=self.xp.device)
            if abs(values) == 1:
                self._signs[values, items] = numbers
        return numbers

    def _table(self, count: int, layout: Layout) -> Tensor:
        return torch.empty((count, layout.items, layout.pieces), dtype=torch.float64, device=self.xp.device)

    def _summed(self, count: int, program: Any, layout: Layout, *arguments: Any, **kind: bool) -> tuple[Tensor, ...]:
        """Launch a program that makes `count` sums, and add up their pieces."""
        sums = self._table(count, layout)
        self._launch(program, layout, *arguments, sums, **kind)
        return (sums.sum(2) if layout.pieces > 1 else sums.squeeze(2)).unbind()

    def _combination(self, terms: Sequence[Term]) -> tuple[Tensor, Layout, list[Any]]:
        out = _empty_like(terms[0][1])
        arguments: list[Any] = [real_view(out)]
        for coefficient, vector in terms:
            arguments += self._numbers(coefficient, len(out)), _flat(vector)
        return out, _real_layout(out), arguments + [None] * (9 - len(arguments))

    def combine(self, *terms: Term) -> Tensor:
        out, layout, arguments = self._combination(terms)
        self._launch(triton_linear.combine, layout, *arguments, None)
        return out

    def combine_measured(self, *terms: Term) -> tuple[Tensor, Tensor]:
        out, layout, arguments = self._combination(terms)
        return out, self._summed(1, triton_linear.combine, layout, *arguments)[0]

    def measure(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        norm2, along = self._summed(2, triton_linear.measure, _real_layout(u), _flat(u), _flat(v))
        return norm2, along

    def gradient_point(self, x: Pair, g: Pair, momentum: Tensor, alpha: Tensor) -> Tensor:
        out = _empty_like(x[0])
        numbers = self._numbers(momentum, len(out)), self._numbers(alpha, len(out))
        self._launch(triton_linear.gradient_point, _real_layout(out), *map(_flat, (out, *x, *g)), *numbers)
        return out

    def residual(self, b: Tensor, Ax: Tensor, r: Pair, momentum: Tensor) -> Residual:
        out = _empty_like(b)
        arguments = *map(_flat, (out, b, Ax, *r)), self._numbers(momentum, len(b))
        return Residual(out, *self._summed(3, triton_linear.residual, _real_layout(b), *arguments))

    def dual_norm(self, g: Tensor, weights: Tensor | None) -> Tensor:
        layout = layout_of(*g.shape)
        largest = self._table(1, layout)
        arguments = _flat(g), *_weight_arguments(weights), largest
        self._launch(triton_norm.dual_norm, layout, *arguments, COMPLEX=g.is_complex())
        return largest[0].amax(1) if layout.pieces > 1 else largest.flatten()

    def threshold(self, c: Tensor, weights: Tensor | None, radius: Tensor, guess: Tensor | None = None) -> Tensor:
        """Exact from any guess: passes over a long row's pieces do the work, and one program finishes what is left."""
        layout, kind, before = layout_of(*c.shape), c.is_complex(), None
        start = self._numbers(0.0 if guess is None else guess, len(c))
        arguments = _flat(c), *_weight_arguments(weights), self._numbers(radius, len(c)), start
        passes = 0 if layout.pieces == 1 else WARM_PASSES * (2 if guess is None else 1)
        if passes:
            before, after = self._table(3, layout), self._table(3, layout)
            for done in range(passes):
                self._launch(triton_norm.newton_pass, layout, *arguments, done, before, after, COMPLEX=kind)
                before, after = after, before
        theta, whole = torch.empty_like(start), layout_of(*c.shape, True)
        self._launch(triton_norm.threshold, whole, theta, *arguments, passes, before, layout.pieces, COMPLEX=kind)
        return theta

    def _shrink(
        self, c: Tensor, weights: Tensor | None, threshold: Tensor, x: tuple[Any, Any], momentum: Tensor | None
    ) -> tuple[Tensor, ...]:
        out, beta = _empty_like(c), None if momentum is None else self._numbers(momentum, len(c))
        arguments = _flat(out), _flat(c), *_weight_arguments(weights), self._numbers(threshold, len(c)), *map(_flat, x)
        count, layout = 1 if momentum is None else 4, layout_of(*c.shape)
        return (
            out,
            threshold,
            *self._summed(count, triton_norm.shrink, layout, *arguments, beta, COMPLEX=c.is_complex()),
        )

    def shrink(self, c: Tensor, weights: Tensor | None, threshold: Tensor) -> Shrunk:
        return Shrunk(*self._shrink(c, weights, threshold, (None, None), None))

    def clip(self, p: Tensor, z: Tensor, step: Tensor, weights: Tensor | None, relaxation: float) -> Tensor:
        out = _empty_like(p)
        arguments = *map(_flat, (out, p, z)), self._numbers(step, len(p)), *_weight_arguments(weights)
        self._launch(triton_norm.clip, layout_of(*p.shape), *arguments, COMPLEX=p.is_complex(), RELAXATION=relaxation)
        return out

    def step(
        self,
        x: Pair,
        g: Pair,
        momentum: Tensor,
        alpha: Tensor,
        weights: Tensor | None,
        threshold: Tensor,
        radius: Tensor | None,
    ) -> Step:
        c = self.gradient_point(x, g, momentum, alpha)
        theta = threshold if radius is None else self.threshold(c, weights, radius, threshold)
        step = Step(*self._shrink(c, weights, theta, x, momentum))
        return step if radius is None else self.confine(step, radius)
