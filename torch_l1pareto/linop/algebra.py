"""Adjoints, products, sums and multiples of operators."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.linop import entrywise
from torch_l1pareto.linop.adapters import is_transparent, unshared
from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import Shape, as_data, broadcast_batches, promote, real_dtype, with_precision
from torch_l1pareto.linop.host import array_maps, on_host
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.linop.round_trip import offered, offering


def _followed_by(first: Map, then: Map) -> Map:
    if arrays := array_maps((first, then)):
        f, g = arrays
        return on_host(lambda x: g(f(x)))
    return lambda x: then(first(x))


def chain(maps: Sequence[Map]) -> Map:
    """The function that applies `maps` from first to last."""
    return reduce(_followed_by, maps)


def add_up(maps: Sequence[Map]) -> Map:
    """The function that sums the results of `maps`."""
    if arrays := array_maps(maps):
        return on_host(lambda x: reduce(entrywise.add, (f(x) for f in arrays)))
    return reduce(lambda first, second: lambda x: first(x) + second(x), maps)


def _bracketed(op: LinearOp, *loose: type) -> str:
    return f"({op!r})" if isinstance(op, loose) else repr(op)


class Adjoint(LinearOp):
    """Aᴴ."""

    _declares_batch = True

    def __init__(self, operand: LinearOp) -> None:
        super().__init__(operand.out_shape, operand.in_shape)
        self.operand = operand

    def forward(self, x: Tensor) -> Tensor:
        return self.operand.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operand.forward(y)

    @property
    def H(self) -> LinearOp:
        return self.operand

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        return self.operand._plan(dtype, device)[::-1]

    def __repr__(self) -> str:
        return f"{_bracketed(self.operand, Product, Sum, Scaled)}.H"


class Gram(LinearOp):
    """AᴴA."""

    _declares_batch = True

    def __init__(self, operand: LinearOp) -> None:
        super().__init__(operand.in_shape, operand.in_shape)
        self.operand = operand

    def forward(self, x: Tensor) -> Tensor:
        op = self.operand
        return op.adjoint(op.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        op = self.operand
        # An overriding `gram` may have built this very object, through super().
        gram = chain(op._plan(dtype, device)) if op._has_own_gram() else op._plan_gram(dtype, device)
        return gram, gram

    def __repr__(self) -> str:
        return f"{_bracketed(self.operand, Product, Sum, Scaled)}.gram"


class OwnGram(Gram):
    """AᴴA by the operand's own shortcut, here its method `gram(x)`."""

    _declares_batch = True

    def forward(self, x: Tensor) -> Tensor:
        return self.operand.gram(x)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        gram = self.operand._plan_gram(dtype, device)
        return gram, gram


def gram_of(op: LinearOp) -> LinearOp:
    """`op.gram` as an operator."""
    gram = op.gram
    return gram if isinstance(gram, LinearOp) else OwnGram(op)


class Combination(LinearOp):
    """An operator made of several parts, which `state_dict` numbers from left to right."""

    def __init__(self, in_shape: Shape, out_shape: Shape, parts: Sequence[LinearOp]) -> None:
        super().__init__(in_shape, out_shape)
        try:
            broadcast_batches(*(part.batch_shape for part in parts))
        except ValueError as error:
            raise ValueError(f"cannot combine {', '.join(map(repr, parts))}: {error}") from None
        for position, part in enumerate(parts):
            self.add_module(str(position), part)

    @property
    def _parts(self) -> list[LinearOp]:
        return list(self._modules.values())  # type: ignore[arg-type]

    def _apart(self, maps: Iterable[Map]) -> list[Map]:
        """A map for each part, whose results can be held together even if a user's operators share memory."""
        maps, parts = list(maps), self._parts
        for i in [i for i, part in enumerate(parts) if not is_transparent(part)][:-1]:  # nothing overwrites the last
            maps[i] = unshared(parts[i], maps[i])
        return maps

    @classmethod
    def _flattened(cls, *ops: LinearOp) -> list[LinearOp]:
        return [part for op in ops for part in (op._parts if type(op) is cls else [op])]  # type: ignore[attr-defined]


class Product(Combination):
    """AB."""

    _declares_batch = True

    def __init__(self, outer: LinearOp, inner: LinearOp) -> None:
        if outer.in_shape != inner.out_shape:
            raise ValueError(f"cannot compose: {inner!r} gives {inner.out_shape}, but {outer!r} needs {outer.in_shape}")
        super().__init__(inner.in_shape, outer.out_shape, self._flattened(outer, inner))

    def forward(self, x: Tensor) -> Tensor:
        for part in self._parts[::-1]:
            x = part.forward(x)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for part in self._parts:
            y = part.adjoint(y)
        return y

    @property
    def gram(self) -> LinearOp:
        outer, *inner = self._parts
        return reduce(lambda gram, part: part.H @ gram @ part, inner, gram_of(outer))

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forwards, adjoints = zip(*(part._plan(dtype, device) for part in self._parts), strict=True)
        forward: Any = chain(forwards[::-1])
        if (trip := offered(forwards[0])) and array_maps(forwards + adjoints):
            for inner in zip(forwards[1:], adjoints[1:], strict=True):
                trip = trip.around(*(side.on_arrays for side in inner))
            forward = on_host(offering(forward.on_arrays, trip))
        return forward, chain(adjoints)

    def _plan_gram(self, dtype: torch.dtype, device: torch.device) -> Map:
        outer, *inner = self._parts
        forwards, adjoints = zip(*(part._plan(dtype, device) for part in inner), strict=True)
        return chain([*forwards[::-1], outer._plan_gram(dtype, device), *adjoints])

    def _measured(self, dtype: torch.dtype, pointwise: bool = False) -> Packing | None:
        outer, *inner = self._parts
        found = outer._measured(dtype, pointwise)
        return found and replace(found, A=reduce(Product, inner, found.A))

    def __repr__(self) -> str:
        return " @ ".join(_bracketed(part, Sum, Scaled) for part in self._parts)


class Sum(Combination):
    """A + B."""

    _declares_batch = True

    def __init__(self, left: LinearOp, right: LinearOp) -> None:
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add: {left!r} maps {left.in_shape} to {left.out_shape}, "
                f"but {right!r} maps {right.in_shape} to {right.out_shape}"
            )
        super().__init__(left.in_shape, left.out_shape, self._flattened(left, right))

    def forward(self, x: Tensor) -> Tensor:
        return add_up(self._apart(part.forward for part in self._parts))(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return add_up(self._apart(part.adjoint for part in self._parts))(y)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forwards, adjoints = zip(*(part._plan(dtype, device) for part in self._parts), strict=True)
        return add_up(self._apart(forwards)), add_up(self._apart(adjoints))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


class Scaled(LinearOp):
    """cA, for a number or a tensor of one element."""

    _declares_batch = True
    _data: tuple[str, ...] = ()
    scale: Tensor | complex

    def __init__(self, operand: LinearOp, scale: Any) -> None:
        super().__init__(operand.in_shape, operand.out_shape)
        self.operand = operand
        if isinstance(scale, LinearOp):
            raise TypeError("operators are composed with @, not with *")
        if isinstance(scale, numbers.Complex):
            self.scale = float(scale) if isinstance(scale, numbers.Real) else complex(scale)
        elif (tensor := as_data(scale, "c")).numel() == 1:
            self._data = ("scale",)
            self._register("scale", tensor)
        else:
            raise ValueError(f"c * A needs one number, but c has shape {tuple(tensor.shape)}; compose with a Diagonal")

    def _with_scale(self, x: Tensor) -> tuple[Tensor, Any]:
        scale = self.scale
        if not isinstance(scale, Tensor):
            return x, scale
        x = promote(x, scale.reshape(()), "scale")
        return x, with_precision(scale.reshape(()), real_dtype(x.dtype), x.device)

    def forward(self, x: Tensor) -> Tensor:
        x, scale = self._with_scale(x)
        return self.operand.forward(x) * scale

    def adjoint(self, y: Tensor) -> Tensor:
        y, scale = self._with_scale(y)
        return self.operand.adjoint(y * _conjugate(scale))

    @property
    def gram(self) -> LinearOp:
        return _ScaledGram(self)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forward, adjoint = self.operand._plan(dtype, device)
        scale: Any = self.scale
        if not self._data and (arrays := array_maps((forward, adjoint))):
            (f, g), multiply = arrays, entrywise.scale
            return on_host(lambda x: multiply(f(x), scale)), on_host(lambda y: g(multiply(y, scale.conjugate())))
        if self._data:
            scale = with_precision(scale.reshape(()), dtype, device)
        conjugate = _conjugate(scale)
        return (lambda x: forward(x) * scale), (lambda y: adjoint(y * conjugate))

    def __repr__(self) -> str:
        scale = "c" if isinstance(self.scale, Tensor) else f"{self.scale:g}"
        return f"{f'({scale})' if 'j' in scale else scale} * {_bracketed(self.operand, Sum)}"


class _ScaledGram(Gram):
    """|c|² AᴴA, by the shortcut that A may have."""

    _declares_batch = True
    operand: Scaled

    def forward(self, x: Tensor) -> Tensor:
        x, scale = self.operand._with_scale(x)
        return self.operand.operand.gram(x) * (scale * _conjugate(scale)).real


def _conjugate(scale: Any) -> Any:
    return scale.conj() if isinstance(scale, Tensor) else scale.conjugate()
