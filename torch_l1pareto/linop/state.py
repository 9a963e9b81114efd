"""Finding, exchanging and converting the tensors inside a module."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

from torch_l1pareto.linop.convert import complex_dtype

M = TypeVar("M", bound=Module)

STORES = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(Module())).union(("in_shape", "out_shape")).difference(STORES)


def shallow_copy(module: M) -> M:
    """A module that shares its tensors and children with `module`, but not the tables that hold them."""
    clone = object.__new__(type(module))
    clone.__dict__.update(module.__dict__)
    clone.__dict__.update({store: dict(module.__dict__[store]) for store in STORES})
    return clone


def map_tensors(value: Any, change: Callable[[Tensor], Tensor], seen: dict[int, Any]) -> Any:
    """`value` with `change` applied once to each tensor in its modules, lists, tuples and dicts.

    Only the containers on the way to a changed tensor are copied.
    """
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, Tensor):
        items = None
    elif isinstance(value, Module):
        items = [(name, item) for name, item in vars(value).items() if name not in _BOOKKEEPING]
    elif isinstance(value, dict):
        items = list(value.items())
    elif type(value) in (list, tuple):
        items = list(enumerate(value))
    else:
        return value
    result = seen[id(value)] = value  # ends cycles
    if items is None:
        result = change(value)
    elif changed := {key: new for key, old in items if (new := map_tensors(old, change, seen)) is not old}:
        if isinstance(value, Module):
            result = shallow_copy(value)
            vars(result).update(changed)
        elif isinstance(value, dict):
            result = value | changed
        else:
            result = type(value)(changed.get(key, old) for key, old in items)
    seen[id(value)] = result
    return result


def keeping_phase(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Make a conversion such as `.to(torch.float64)` change a complex tensor's precision, and nothing else."""

    def converted(tensor: Tensor) -> Tensor:
        if not tensor.is_complex():
            return convert(tensor)
        probe = convert(torch.empty(0, dtype=tensor.dtype.to_real(), device=tensor.device))
        if probe.is_complex() or (probe.is_shared() and probe.device.type == "cpu"):
            return convert(tensor)
        if tensor.is_meta:
            return torch.empty_like(tensor, device=probe.device, dtype=complex_dtype(probe.dtype))
        return tensor.to(probe.device, complex_dtype(probe.dtype))

    return converted
