"""Tensors that a module computes from others: under a parametrization, or by a hook of torch's `prune` or `*_norm`."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

from torch.nn import Module
from torch.nn.utils import parametrize
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torch_l1pareto.linop.state import M, shallow_copy


def _run_hooks(module: Module) -> list[int]:
    """Run the hooks with which torch refreshes such tensors before a call, and return their keys."""
    hooks = module._forward_pre_hooks
    keys = [key for key, hook in hooks.items() if isinstance(hook, BasePruningMethod | SpectralNorm | WeightNorm)]
    for key in keys:
        hooks[key](module, ())
    return keys


def run_hooks_within(module: Module) -> None:
    """For all its descendants. The algebra bypasses their hooks, as does an adjoint that reads a layer's weight."""
    for child in module._modules.values():
        if child is not None:
            if child._forward_pre_hooks:
                _run_hooks(child)
            run_hooks_within(child)


def _is_parametrized(module: Module) -> bool:
    return "parametrizations" in module._modules and parametrize.is_parametrized(module)  # the latter alone is slow


def evaluated(module: M, seen: dict[int, Any] | None = None) -> M:
    """The module, or a shallow copy in which each such tensor has been computed once, for the length of a solve.

    A plan runs no hooks, and `spectral_norm` gives another tensor each time that it is asked.
    """
    seen = {} if seen is None else seen
    if id(module) in seen:
        return seen[id(module)]  # type: ignore[no-any-return]
    seen[id(module)] = module
    children = dict(module._modules)
    names = list(children.pop("parametrizations")) if _is_parametrized(module) else []  # type: ignore[call-overload]
    children = {name: None if child is None else evaluated(child, seen) for name, child in children.items()}
    if (keys := _run_hooks(module)) or names or any(child is not module._modules[n] for n, child in children.items()):
        seen[id(module)] = clone = shallow_copy(module)
        hooks = OrderedDict((key, hook) for key, hook in module._forward_pre_hooks.items() if key not in keys)
        vars(clone).update(_modules=children, _forward_pre_hooks=hooks)
        if names:
            clone._buffers.update({name: getattr(module, name) for name in names})
            clone.__class__ = parametrize.type_before_parametrizations(module)
    return seen[id(module)]  # type: ignore[no-any-return]
