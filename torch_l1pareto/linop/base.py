"""The abstract linear operator."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_l1pareto import linop  # the algebra subclasses LinearOp, so it is looked up late
from torch_l1pareto.linop.computed import evaluated, run_hooks_within
from torch_l1pareto.linop.convert import Shape, as_data, as_shape, as_tensor, broadcast_batches, unravel
from torch_l1pareto.linop.mixed import promoting
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.linop.state import STORES, keeping_phase, map_tensors, shallow_copy

Map = Callable[[Tensor], Tensor]

# What a class knows about its own `forward` and `adjoint`, and a subclass that rewrites them must not inherit.
_SHORTCUTS = ("_plan", "_plan_gram", "_measured", "_declares_batch", "gram", "H")


def describe_shape(shape: Shape) -> str:
    """A shape with any leading axes, as errors print it: `(..., 256, 256)`."""
    return f"({', '.join(['...', *map(str, shape)])})"


class LinearOp(torch.nn.Module):
    """A linear map from `(*batch, *in_shape)` to `(*batch, *out_shape)`.

    A subclass calls `super().__init__(in_shape, out_shape)` and writes `forward` and `adjoint` over the trailing axes.
    It then has `A(x)`, `A.H`, `A @ B`, `A @ x`, `A + B`, `c * A`, `A.gram`, `A.norm()` and `A.to_dense()`.
    """

    in_shape: Shape
    out_shape: Shape
    # Tensors that may carry a batch of their own: attribute name -> the number of trailing axes of one item.
    _item_ndim: dict[str, int] = {}
    # Whether `batch_shape` and `_select` account for every per-item tensor. A user's operator may hide some.
    _declares_batch: ClassVar[bool] = False
    __array_ufunc__ = None  # makes NumPy leave `c * A` and `M @ A` to this class

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        super().__init__()
        vars(self).update(in_shape=as_shape(in_shape, "in_shape"), out_shape=as_shape(out_shape, "out_shape"))

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)

        def depth(name: str) -> int:
            return next(i for i, base in enumerate(cls.__mro__) if name in vars(base))

        rewritten = min(depth("forward"), depth("adjoint"))
        for name in _SHORTCUTS:
            owner = cls.__mro__[depth(name)]
            if depth(name) > rewritten and owner is not LinearOp and owner.__module__.startswith("torch_l1pareto."):
                setattr(cls, name, vars(LinearOp)[name])
        if not cls.__module__.startswith("torch_l1pareto."):
            for name in ("forward", "adjoint", "gram"):
                if inspect.isfunction(method := vars(cls).get(name)):
                    setattr(cls, name, promoting(method))

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᴴy."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y)")

    def __call__(self, x: Any) -> Tensor:
        """Return Ax for a tensor, array or list of shape `(*batch, *in_shape)`."""
        x = as_tensor(x, "x")
        kind = "cpu" if x.is_cpu else x.device.type
        if kind != "meta" and torch.is_autocast_enabled(kind):
            with torch.autocast(kind, enabled=False):  # in half precision no adjoint is exact enough
                return self(x)
        if self._modules:
            run_hooks_within(self)
        batch = self._batch_of(x, self.in_shape, "x")
        if 0 in batch:
            # FFTs refuse an empty batch. Its sum is one item of zeros, which gives the dtype and keeps the graph.
            op = self._with_tensors(
                t.new_zeros([max(n, 1) for n in t.shape]) if 0 in t.shape else t for t in self._tensors()
            )
            y = torch.nn.Module.__call__(op, x.reshape(-1, *self.in_shape).sum(0))
            return y.expand(*batch, *self.out_shape)
        y = super().__call__(x)
        if not isinstance(y, Tensor) or y.shape[max(y.ndim - len(self.out_shape), 0) :] != self.out_shape:
            came = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else f"a {type(y).__name__}"
            raise ValueError(f"{self!r} returned {came}, but declares a tensor {describe_shape(self.out_shape)}")
        return y

    def _batch_of(self, tensor: Tensor, item: Shape, name: str) -> Shape:
        """The leading axes of `tensor`, whose items must have shape `item`, broadcast with the operator's batch."""
        shape = tuple(tensor.shape)
        rank = len(shape) - len(item)
        if rank < 0 or shape[rank:] != item:
            raise ValueError(f"{name} has shape {shape}, but {self!r} needs {describe_shape(item)}")
        own = self.batch_shape
        try:
            return broadcast_batches(shape[:rank], own)
        except ValueError:
            raise ValueError(
                f"{name} has shape {shape}, whose batch {shape[:rank]} does not broadcast "
                f"with the batch {own} of {self!r}"
            ) from None

    @property
    def H(self) -> LinearOp:
        """The adjoint operator Aᴴ."""
        return linop.algebra.Adjoint(self)

    @property
    def gram(self) -> LinearOp:
        """The operator AᴴA. Override it, as a property or as a method `gram(x)`, where there is a shortcut."""
        return linop.algebra.Gram(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearOp) or linop.adapters.is_foreign_operator(other):
            return linop.algebra.Product(self, linop.as_operator(other))
        return self(other)

    def __rmatmul__(self, other: Any) -> LinearOp:
        return linop.algebra.Product(linop.as_operator(other), self)

    def __add__(self, other: Any) -> LinearOp:
        return linop.algebra.Sum(self, linop.as_operator(other))

    def __radd__(self, other: Any) -> LinearOp:
        return self if isinstance(other, int) and other == 0 else linop.as_operator(other) + self  # sum() starts at 0

    def __sub__(self, other: Any) -> LinearOp:
        return self + -linop.as_operator(other)

    def __rsub__(self, other: Any) -> LinearOp:
        return linop.as_operator(other) + -self

    def __mul__(self, scale: Any) -> LinearOp:
        return linop.algebra.Scaled(self, scale)

    __rmul__ = __mul__

    def __truediv__(self, scale: Any) -> LinearOp:
        return self * (1 / scale)

    def __neg__(self) -> LinearOp:
        return self * -1

    def norm(self, *, tol: float = 1e-6, max_iter: int = 200) -> Tensor:
        """The largest singular value of each item, estimated from below by the Lanczos method, without gradients."""
        return linop.probes.spectral_norm(evaluated(self), tol, max_iter)

    def to_dense(self, *, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix `(*batch_shape, m, n)` between the flattened input and output, of 2²⁸ entries at most."""
        return linop.probes.to_dense(self, dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def extra_repr(self) -> str:
        """What `repr` prints between the brackets."""
        return str(self.in_shape) if self.in_shape == self.out_shape else f"{self.in_shape} -> {self.out_shape}"

    @property
    def batch_shape(self) -> Shape:
        """The operator's own batch: `()` unless it holds a matrix, mask or map for each item."""
        shapes = [child.batch_shape for _, child in self._operands()] if self._modules else []
        for name, ndim in self._item_ndim.items():
            shape = getattr(self, name).shape
            shapes.append(shape[: max(len(shape) - ndim, 0)])
        return broadcast_batches(*shapes) if any(shapes) else ()

    def _operands(self) -> Iterable[tuple[str, LinearOp]]:
        return [(name, child) for name, child in self._modules.items() if isinstance(child, LinearOp)]

    def _register(self, name: str, value: Any) -> Tensor:
        """Keep `value` as the data tensor `name`: the caller's very tensor, so that its updates and gradients count."""
        tensor = as_data(value, name)
        if isinstance(tensor, torch.nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)
        return tensor

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        for tensor in self._buffers.values():
            if tensor is not None and not (tensor.is_leaf and tensor.layout == torch.strided):
                memo.setdefault(id(tensor), tensor.clone())  # torch cannot deep-copy these
        clone = memo[id(self)] = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def _apply(self, fn: Map, recurse: bool = True) -> Self:
        return super()._apply(keeping_phase(fn), recurse)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        """Forward and adjoint for the length of one solve: no gradients, no checks, derived tensors computed once.

        `dtype` is the real working precision. Inputs have that precision and may be real or complex. Neither function
        may modify its input, nor return memory that a later call overwrites. A result may be a view of the input.
        """
        return self.forward, self.adjoint

    def _plan_gram(self, dtype: torch.dtype, device: torch.device) -> Map:
        """AᴴA on the terms of `_plan`."""
        if self._has_own_gram():
            return self.gram
        forward, adjoint = self._plan(dtype, device)
        return lambda x: adjoint(forward(x))

    def _measured(self, dtype: torch.dtype, pointwise: bool = False) -> Packing | None:
        """For one solve, the operator without rows that a mask zeroes, if that pays. It gives `(out_shape[0], points)`.

        `dtype` is that of b in the solve. The rows may be unitary mixtures of the measured ones, unless they must be
        `pointwise`.
        """
        return None

    def _has_own_gram(self) -> bool:
        return type(self).gram is not LinearOp.gram

    def _tensors(self) -> list[Tensor]:
        """Every tensor inside, each once: parameters, buffers and plain attributes, of all submodules."""
        found: list[Tensor] = []

        def note(tensor: Tensor) -> Tensor:
            found.append(tensor)
            return tensor

        map_tensors(self, note, {})
        return found

    def _with_tensors(self, tensors: Iterable[Tensor]) -> Self:
        """A shallow copy that holds `tensors` in place of `_tensors()`, in that order."""
        substitutes = iter(tensors)
        return map_tensors(self, lambda _: next(substitutes), {})

    def _replace(self, **changes: Any) -> Self:
        """A shallow copy with some tensors or operands exchanged."""
        clone = shallow_copy(self)
        stores = [vars(clone)[store] for store in STORES]
        for name, value in changes.items():
            next((store for store in stores if name in store), vars(clone))[name] = value
        return clone

    def _select(self, batch_shape: Shape, index: Tensor) -> LinearOp | None:
        """The operator for the items `index` of the flattened `batch_shape`, or None if it cannot tell them apart."""
        if not self._declares_batch:
            return None
        changes: dict[str, Any] = {}
        for name, child in self._operands():
            selected = child._select(batch_shape, index)
            if selected is None:
                return None
            if selected is not child:
                changes[name] = selected
        for name, ndim in self._item_ndim.items():
            tensor = getattr(self, name)
            if tensor.ndim > ndim:
                # What a parametrization computes cannot be exchanged, and a sparse tensor cannot be indexed.
                if hasattr(type(self), name) or tensor.layout != torch.strided:
                    return None
                item = tensor.shape[tensor.ndim - ndim :]
                where = unravel(index.to(tensor.device), batch_shape)
                changes[name] = tensor.expand(*batch_shape, *item)[where]
        return self._replace(**changes) if changes else self
