"""When a product may leave torch for NumPy and Numba, and how it gets there and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

ArrayMap = Callable[[np.ndarray], np.ndarray]

NUMPY_DTYPE: dict[torch.dtype, Any] = {torch.float32: np.float32, torch.float64: np.float64}


def is_eager() -> bool:
    """Whether torch is simply running: no compiler, tracer, fake mode or function transform is watching."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or torch._C._is_tracing()
    )


def is_host_memory(tensor: Tensor) -> bool:
    """Whether `tensor` is an ordinary one on the CPU."""
    ordinary = type(tensor) in (Tensor, torch.nn.Parameter)
    return ordinary and tensor.is_cpu and not torch._C._functorch.is_legacy_batchedtensor(tensor)


def is_plain(tensor: Tensor) -> bool:
    """Whether `tensor` is ordinary host memory of which no gradient is being recorded."""
    return not (tensor.requires_grad and torch.is_grad_enabled()) and is_host_memory(tensor)


def to_array(tensor: Tensor) -> np.ndarray:
    """A plain tensor's memory as an array."""
    try:
        return tensor.numpy()
    except RuntimeError:
        return tensor.resolve_conj().resolve_neg().numpy()
    except TypeError:  # a user's operator may return bfloat16, which NumPy lacks
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy()


def unchanged(x: Any) -> Any:
    """The identity map."""
    return x


def on_host(function: ArrayMap) -> Callable[[Tensor], Tensor]:
    """`function` on tensors. It stays reachable as `.on_arrays`, so that a chain of them converts only once."""

    def apply(x: Tensor) -> Tensor:
        return torch.from_numpy(function(to_array(x)))

    apply.on_arrays = function  # type: ignore[attr-defined]
    return apply


def attached(function: Any, name: str) -> Any:
    """An attribute of the array function behind a map on tensors, or None if either is missing."""
    return getattr(getattr(function, "on_arrays", None), name, None)


def array_maps(maps: Sequence[Any]) -> list[ArrayMap] | None:
    """The array functions behind `maps`, if each has one."""
    try:
        return [f.on_arrays for f in maps]
    except AttributeError:
        return None


def as_reals(x: np.ndarray) -> np.ndarray:
    """A real or complex array as a flat, contiguous real one."""
    flat = x.ravel()
    return flat.view(flat.real.dtype) if x.dtype.kind == "c" else flat


def as_complex(x: np.ndarray, precision: torch.dtype) -> np.ndarray:
    """A contiguous complex array of that precision."""
    return np.ascontiguousarray(x, np.complex64 if precision == torch.float32 else np.complex128)


def leading_axes(x: np.ndarray, item: tuple[int, ...]) -> tuple[int, ...]:
    """The batch of x. A plan checks nothing else, but a kernel would read out of bounds if the items differed."""
    if x.shape[-len(item) :] != item:
        raise ValueError(f"an operator was given shape {x.shape}, but its tensors need items of shape {item}")
    return x.shape[: -len(item)]


def owners(own: Sequence[int], batch: tuple[int, ...]) -> np.ndarray:
    """For each item of the flattened `batch`, which of an operator's tensors it uses, if their batch is `own`."""
    if (count := math.prod(own)) == 1:
        return np.zeros(math.prod(batch), np.int64)
    return np.broadcast_to(np.arange(count, dtype=np.int64).reshape(own), batch).flatten()
