"""The base of the built-in operators, which are each written once, as a plan."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor

from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import as_tensor, complex_dtype, promote, real_dtype
from torch_l1pareto.linop.host import ArrayMap, is_eager, is_host_memory, is_plain, on_host
from torch_l1pareto.linop.runs import in_runs

_CPU = torch.device("cpu")


class PlannedOp(LinearOp):
    """An operator given by `_torch_plan`, and perhaps by a faster `_host_plan` for plain CPU tensors."""

    _declares_batch = True
    # The tensors that take part in dtype promotion. Any others follow the input's precision and device.
    _data: tuple[str, ...] = ()
    # From this many entries of an input that records a gradient, the host's plan repays a backward pass in Python.
    _recorded_from: float = 0

    def _torch_plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        """As `_plan`, but differentiable and for any device."""
        raise NotImplementedError

    def _host_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        """As `_plan`, but on NumPy arrays; None where that would be no faster."""
        return None

    def _single_plan(self, dtype: torch.dtype) -> tuple[ArrayMap, ArrayMap] | None:
        """As `_host_plan`, but it must pay for itself in one product."""
        return self._host_plan(dtype)

    def _runs_on_host(self, device: torch.device) -> bool:
        return device.type == "cpu" and is_eager() and all(is_plain(getattr(self, name)) for name in self._item_ndim)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        if not self._runs_on_host(device):
            return self._torch_plan(dtype, device)
        plan = self._host_plan(dtype)
        return (on_host(plan[0]), on_host(plan[1])) if plan else self._plan_in_runs(dtype)

    def _plan_in_runs(self, dtype: torch.dtype) -> tuple[Map, Map]:
        """The `_torch_plan` for plain CPU tensors."""
        forward, adjoint = self._torch_plan(dtype, _CPU)
        if self.batch_shape:
            return forward, adjoint
        size = 2 * dtype.itemsize * self._widest()  # spectra are complex
        return in_runs(forward, self.in_shape, size), in_runs(adjoint, self.out_shape, size)

    def _widest(self) -> int:
        """The entries of an item's largest temporary in the `_torch_plan`."""
        return max(math.prod(self.in_shape), math.prod(self.out_shape))

    def _promoted(self, x: Tensor) -> Tensor:
        x = as_tensor(x, "x")
        for name in self._data:
            x = promote(x, getattr(self, name), name)
        return x

    def _product(self, x: Tensor, side: int) -> Tensor:
        x = self._promoted(x)
        shape = self.out_shape if side else self.in_shape
        self._batch_of(x, shape, "y" if side else "x")  # compiled kernels do not check their bounds
        precision = real_dtype(x.dtype)
        if self._runs_on_host(x.device) and x.numel():
            plain = is_plain(x)
            if (plain or self._may_record(x)) and (plan := self._single_plan(precision)):
                return on_host(plan[side])(x) if plain else _HostProduct.apply(x, self, plan[side], side)
        return self._torch_plan(precision, x.device)[side](x)

    def _may_record(self, x: Tensor) -> bool:
        """Whether x suits `_HostProduct`, which cannot put a copy in the place of a parametrization."""
        computed = any(hasattr(type(self), name) for name in self._item_ndim)
        return x.numel() >= self._recorded_from and is_host_memory(x) and not computed

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, 0)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, 1)


class _HostProduct(torch.autograd.Function):
    """A product on the host by an operator whose own tensors need no gradient. Its derivative is the other product."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, op: PlannedOp, product: ArrayMap, side: int) -> Tensor:
        ctx.op, ctx.side, ctx.shape, ctx.dtype = op._replace(), side, x.shape, x.dtype
        ctx.save_for_backward(*(getattr(op, name).clone() for name in op._item_ndim))  # they may be updated meanwhile
        return on_host(product)(x)

    @staticmethod
    def backward(ctx: Any, y: Tensor) -> tuple[Tensor | None, ...]:
        op = ctx.op._replace(**dict(zip(ctx.op._item_ndim, ctx.saved_tensors, strict=True)))
        if is_legacy_batchedtensor(y):  # `is_grads_batched`, which has rules for derivatives but not for every view
            with torch.enable_grad():
                x = torch.zeros(ctx.shape, dtype=ctx.dtype, requires_grad=True)
                product = op._torch_plan(real_dtype(x.dtype), _CPU)[ctx.side](x)
            return *torch.autograd.grad(product, x, y, create_graph=torch.is_grad_enabled()), None, None, None
        x = op._product(y, 1 - ctx.side)
        return (x if ctx.dtype.is_complex else x.real).sum_to_size(ctx.shape), None, None, None


class Constant:
    """A table that never changes, kept exactly and copied once to each precision and device that asks for it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array)
        self._kind = self.array.dtype.kind
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def __reduce__(self) -> tuple[type, tuple[np.ndarray]]:
        return Constant, (self.array,)

    def on_host(self, precision: torch.dtype) -> np.ndarray:
        """The table as an array, which must not be modified."""
        return self.to(precision, _CPU).numpy()

    def to(self, precision: torch.dtype, device: torch.device) -> Tensor:
        """The table as a tensor, which must not be modified. Integers stay integers."""
        dtype = torch.int64 if self._kind == "i" else complex_dtype(precision) if self._kind == "c" else precision
        if not is_eager():  # what a tracer or a fake mode makes must not outlive it
            return torch.from_numpy(self.array).to(device, dtype)
        if (dtype, device) not in self._copies:
            with torch.inference_mode(False):
                self._copies[dtype, device] = torch.from_numpy(self.array).to(dtype).to(device)
        return self._copies[dtype, device]
