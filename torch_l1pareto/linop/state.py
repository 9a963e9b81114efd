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
_OPEN = object()  # stands for a container whose contents are being mapped


def shallow_copy(module: M) -> M:
    """A module that shares its tensors and children with `module`, but not the tables that hold them."""
    clone = object.__new__(type(module))
    clone.__dict__.update(module.__dict__)
    clone.__dict__.update({store: dict(module.__dict__[store]) for store in STORES})
    return clone


def _copy(value: Any) -> Any:
    return shallow_copy(value) if isinstance(value, Module) else value.copy()


def map_tensors(value: Any, change: Callable[[Tensor], Tensor], seen: dict[int, Any]) -> Any:
    """`value` with `change` applied once to each tensor in its modules, lists, tuples and dicts.

    Only the containers on the way to a changed tensor, or to a cycle of references, are copied.
    """
    if (identity := id(value)) in seen:
        if seen[identity] is _OPEN:  # the cycle must lead to the copy, which is filled in later
            seen[identity] = _copy(value)
        return seen[identity]
    if isinstance(value, Tensor):
        seen[identity] = change(value)
        return seen[identity]
    if not isinstance(value, tuple):  # which cannot be filled in; any cycle has another container
        seen[identity] = _OPEN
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
    if isinstance(value, tuple):
        mapped = tuple(changed.get(i, old) for i, old in enumerate(value)) if changed else value
        return seen.setdefault(identity, mapped)
    if (result := seen[identity]) is _OPEN:
        result = seen[identity] = _copy(value) if changed else value
    for key, new in changed.items():
        (vars(result) if isinstance(result, Module) else result)[key] = new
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
