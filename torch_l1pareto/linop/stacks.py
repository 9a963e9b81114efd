"""Block operators: side by side, one above the other, and along the diagonal."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.adapters import as_operator
from torch_l1pareto.linop.algebra import Combination
from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import Shape, broadcast_batches
from torch_l1pareto.linop.host import array_maps, on_host


def _blockwise(
    maps: Sequence[Any], split: Sequence[Shape] | None, join: Sequence[Shape] | None, xp: Any = torch
) -> Any:
    """Apply `maps` to pieces of the shapes `split` (or all to the whole); concatenate (or sum) the results."""
    if xp is torch and (arrays := array_maps(maps)):
        return on_host(_blockwise(arrays, split, join, np))
    add, concatenate = (
        (torch.add, partial(torch.cat, dim=-1)) if xp is torch else (entrywise.add, entrywise.concatenate)
    )
    ends = list(accumulate(map(math.prod, split or ()), initial=0))
    pieces = [(f, (..., slice(*ends[i : i + 2])), split[i]) for i, f in enumerate(maps)] if split else []

    def apply(x: Any) -> Any:
        if split is None:
            results = [f(x) for f in maps]
        else:
            results = [f(x[at] if len(shape) == 1 else x[at].reshape(x.shape[:-1] + shape)) for f, at, shape in pieces]
        if join is None:
            return reduce(add, results)
        flat = [
            r if len(shape) == 1 else r.reshape(*r.shape[: r.ndim - len(shape)], math.prod(shape))
            for r, shape in zip(results, join, strict=True)
        ]
        if len({r.shape[:-1] for r in flat}) > 1:  # some parts have a batch of their own
            batch = broadcast_batches(*(r.shape[:-1] for r in flat))
            flat = [xp.broadcast_to(r, (*batch, r.shape[-1])) for r in flat]
        return concatenate(flat)

    return apply


class Stack(Combination):
    """Blocks whose inputs, outputs or both are flattened and concatenated."""

    _declares_batch = True

    def __init__(self, name: str, blocks: Sequence[Any]) -> None:
        if len(blocks) == 1 and isinstance(blocks[0], Iterable) and not hasattr(blocks[0], "shape"):
            blocks = list(blocks[0])
        parts = [as_operator(block) for block in blocks]
        if not parts:
            raise ValueError(f"{name} needs at least one operator")

        def side(shapes: list[Shape], joined: bool, what: str) -> Shape:
            if not joined and len(set(shapes)) > 1:
                listed = ", ".join(f"{part!r} has {shape}" for part, shape in zip(parts, shapes, strict=True))
                raise ValueError(f"{name} needs operators with one {what}, but {listed}")
            return (sum(map(math.prod, shapes)),) if joined else shapes[0]

        ins, outs = [part.in_shape for part in parts], [part.out_shape for part in parts]
        super().__init__(side(ins, name != "vstack", "in_shape"), side(outs, name != "hstack", "out_shape"), parts)
        self._name = name
        self._ins = ins if name != "vstack" else None
        self._outs = outs if name != "hstack" else None

    def forward(self, x: Tensor) -> Tensor:
        return _blockwise(self._apart(part.forward for part in self._parts), self._ins, self._outs)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _blockwise(self._apart(part.adjoint for part in self._parts), self._outs, self._ins)(y)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forwards, adjoints = map(self._apart, zip(*(part._plan(dtype, device) for part in self._parts), strict=True))
        return _blockwise(forwards, self._ins, self._outs), _blockwise(adjoints, self._outs, self._ins)

    def __repr__(self) -> str:
        return f"{self._name}([{', '.join(map(repr, self._parts))}])"


def hstack(*operators: Any) -> LinearOp:
    """[A B ...], from a list or from arguments: Ax₁ + Bx₂ + ... of the flattened, concatenated inputs."""
    return Stack("hstack", operators)


def vstack(*operators: Any) -> LinearOp:
    """[A; B; ...], from a list or from arguments: the flattened, concatenated outputs Ax, Bx, ..."""
    return Stack("vstack", operators)


def block_diag(*operators: Any) -> LinearOp:
    """diag(A, B, ...), from a list or from arguments: inputs and outputs are both flattened and concatenated."""
    return Stack("block_diag", operators)
