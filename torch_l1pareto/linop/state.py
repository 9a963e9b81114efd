"""Finding, exchanging and converting the tensors inside a module."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

from torch_l1pareto.linop.convert import complex_dtype

M = TypeVar("M", bound=Module)

STORES = ("_parameters", "_buffers", "_modules")
_BOOKKEEPING = frozenset(vars(Module())).union(("in_shape", "out_shape")).difference(STORES)
_CONTAINERS = frozenset((list, tuple, dict, OrderedDict))
_HOLDERS = (Module, Tensor)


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
    seen[id(value)] = value  # ends cycles
    if isinstance(value, Tensor):
        seen[id(value)] = change(value)
        return seen[id(value)]
    items: Iterable[tuple[Any, Any]]
    if isinstance(value, Module):
        items = [item for item in vars(value).items() if item[0] not in _BOOKKEEPING]
    else:
        items = value.items() if isinstance(value, dict) else enumerate(value)
    changed: dict[Any, Any] = {}
    for key, old in items:
        may_hold = old if type(old) in _CONTAINERS else isinstance(old, _HOLDERS)
        if may_hold and (new := map_tensors(old, change, seen)) is not old:
            changed[key] = new
    if changed:
        if isinstance(value, Module):
            seen[id(value)] = clone = shallow_copy(value)
            vars(clone).update(changed)
        elif isinstance(value, dict):
            seen[id(value)] = value | changed
        else:
            seen[id(value)] = type(value)(changed.get(i, old) for i, old in enumerate(value))
    return seen[id(value)]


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
