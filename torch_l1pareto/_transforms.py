"""Running code that needs ordinary tensors from inside `torch.func`, `torch.vmap` and `torch.compile`."""

from __future__ import annotations

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

from torch_l1pareto.linop.convert import Shape, broadcast_batches
from torch_l1pareto.linop.state import map_tensors
from torch_l1pareto.norms import _WeightedSum
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.survey import _parts, survey

F = TypeVar("F", bound=Callable[..., Any])
Batched = Callable[..., tuple[Tensor, ...]]  # takes a request and tensors; they and its results lead with the batch

_FIELDS = ("b", "parameter", "x0", "y0", "A", "norm")

transforms_active = torch._C._are_functorch_transforms_active


def uncompiled(function: F) -> F:
    """Keep `torch.compile` out of a function. Unlike `torch.compiler.disable`, this does not import the compiler."""
    disabled = torch._disable_dynamo(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return (disabled if "torch._dynamo" in sys.modules else function)(*arguments, **keywords)

    return call  # type: ignore[return-value]


def warn_if_tracing() -> None:
    if torch.jit.is_tracing():
        message = "torch.jit.trace records a solve as a constant, so the trace is wrong for any other input"
        warnings.warn(message, torch.jit.TracerWarning, stacklevel=3)


def layers(tensor: Tensor) -> Iterator[Tensor]:
    """A tensor as each enclosing function transform sees it, down to the ordinary one."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def tracked(tensor: Tensor) -> bool:
    """Whether a derivative may be asked through `tensor`. Under `vmap`, its own `requires_grad` does not say."""
    if tensor.requires_grad or in_forward_mode():
        return True
    return transforms_active() and any(layer.requires_grad for layer in layers(tensor))


def refuse_forward_mode() -> NoReturn:
    raise NotImplementedError(
        "a solve has no forward-mode derivative (jvp, jacfwd, hessian); use reverse mode: backward, grad, vjp or jacrev"
    )


def map_request(request: Request, change: Callable[[Tensor], Tensor]) -> Request:
    """A copy with `change` applied to every tensor, those inside the operator and the norm too, in a fixed order."""
    given = {name: value for name in _FIELDS if (value := getattr(request, name)) is not None}
    return replace(request, **{name: map_tensors(value, change, {}) for name, value in given.items()})


def tensors_of(value: Any) -> list[Tensor]:
    """The tensors in a module, or in a request in the order of `map_request`."""
    if isinstance(value, Request):
        return [tensor for name in _FIELDS for tensor in tensors_of(getattr(value, name))]
    seen: dict[int, Any] = {}
    map_tensors([value], lambda tensor: tensor, seen)
    return [item for item in seen.values() if isinstance(item, Tensor)]


def with_tensors(request: Request, tensors: Sequence[Tensor]) -> Request:
    """The inverse of `tensors_of`."""
    substitutes = iter(tensors)
    return map_request(request, lambda _: next(substitutes))


def _item_ranks(request: Request) -> list[int | None]:
    """For each tensor of a request, how many axes belong to one item; None if it cannot be given a batch."""
    A, norm, n, m = request.A, request.norm, len(request.A.in_shape), len(request.A.out_shape)
    ranks: list[int | None] = [m, 0, *(rank for rank, t in ((n, request.x0), (m, request.y0)) if t is not None)]
    declared: dict[int, int | None] = {}
    parts = list(_parts(A))
    if all(part._declares_batch for part in parts):
        for part in parts:
            for name, rank in part._item_ndim.items():
                key = id(getattr(part, name))
                declared[key] = rank if declared.get(key, rank) == rank else None
    ranks += [declared.get(id(tensor)) for tensor in tensors_of(A)]
    terms = len(norm._weight_shape(A.in_shape)) if isinstance(norm, _WeightedSum) else None
    return ranks + [terms if tensor is request.weights else None for tensor in tensors_of(norm)]


@dataclass(frozen=True, eq=False)
class _Call:
    """A call whose tensors travel separately: first the request's, then the others."""

    function: Batched
    request: Request
    # For each enclosing `vmap`, from the outermost: its size, and which tensors have its axis. Those axes come first.
    maps: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def run(self, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        ranks = _item_ranks(self.request)
        if not self.maps:
            return self._with(tensors, len(ranks), self.request.batch)
        sizes = tuple(size for size, _ in self.maps)
        has_axis = list(zip(*(mapped for _, mapped in self.maps), strict=True))

        def at(index: Shape) -> list[Tensor]:
            where = (tuple(itertools.compress(index, axes)) for axes in has_axis)
            return [tensor[i] if i else tensor for tensor, i in zip(tensors, where, strict=True)]

        if any(rank is None and any(axes) for rank, axes in zip(ranks, has_axis, strict=False)):
            results = [self._with(at(i), len(ranks), self.request.batch) for i in itertools.product(*map(range, sizes))]
            return tuple(torch.stack(column).unflatten(0, sizes) for column in zip(*results, strict=True))

        # The mapped axes go in front of the whole batch, part of which a user's operator may hide.
        first = with_tensors(self.request, at((0,) * len(sizes)))
        batch, folded = survey(first.A, first.b, first.batch).batch, []
        for position, (tensor, axes) in enumerate(zip(tensors, has_axis, strict=True)):
            own = tuple(tensor.shape[sum(axes) :])
            lead = tuple(size if mapped else 1 for size, mapped in zip(sizes, axes, strict=True))
            if position >= len(ranks):
                tensor = tensor.reshape(lead + own).expand(sizes + own)
            elif any(axes):
                tensor = tensor.reshape(lead + broadcast_batches((1,) * (len(batch) + (ranks[position] or 0)), own))
            folded.append(tensor)
        return self._with(folded, len(ranks), sizes + batch)

    def _with(self, tensors: Sequence[Tensor], count: int, batch: Shape) -> tuple[Tensor, ...]:
        return self.function(replace(with_tensors(self.request, tensors), batch=batch), *tensors[count:])


class _Unwrapped(torch.autograd.Function):
    """Function transforms peel their wrappers off the inputs of a Function before it runs."""

    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        return call.run(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], call: _Call, *tensors: Tensor) -> tuple[Any, int]:
        dims = in_dims[1:]
        moved = (tensor if dim is None else tensor.movedim(dim, 0) for tensor, dim in zip(tensors, dims, strict=True))
        level = (info.batch_size, tuple(dim is not None for dim in dims))
        return _Unwrapped.apply(replace(call, maps=(level, *call.maps)), *moved), 0

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(
            "a solve has no second derivative; detach its gradient, or use nn.UnrolledSPG, which has every derivative"
        )

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> NoReturn:
        refuse_forward_mode()


def call_unwrapped(function: Batched, request: Request, *tensors: Tensor) -> tuple[Tensor, ...]:
    """`function(request, *tensors)` on ordinary tensors. Differentiating the results is an error.

    Axes of `vmap` join the batch. Only when it maps a tensor that cannot have a batch is there a call for each index.
    """
    return _Unwrapped.apply(_Call(function, request), *tensors_of(request), *tensors)
