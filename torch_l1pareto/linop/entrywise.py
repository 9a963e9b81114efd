"""Sums, products and concatenation of the arrays in a host plan: large ones on torch's threads, in recycled memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torch_l1pareto.kernels import pool

_LARGE = 2**19  # bytes, from which torch's threads repay its slower start


def _tensor(value: Any) -> Any:
    return torch.from_numpy(np.require(value, requirements="W")) if isinstance(value, ndarray) else value


def _binary(small: Callable[..., Any], large: Callable[..., Any]) -> Callable[[ndarray, Any], ndarray]:
    @np.errstate(all="ignore")
    def apply(a: ndarray, b: Any) -> ndarray:
        if a.nbytes < _LARGE and getattr(b, "nbytes", 0) < _LARGE:
            return small(a, b)
        out = pool.empty(np.broadcast(a, b).shape, np.result_type(a, b))
        large(_tensor(a), _tensor(b), out=_tensor(out))
        return out

    return apply


# Of an array, and another or a number.
add = _binary(np.add, torch.add)
multiply = _binary(np.multiply, torch.mul)


def concatenate(parts: Sequence[ndarray], axis: int) -> ndarray:
    if sum(part.nbytes for part in parts) < 2 * _LARGE:
        return np.concatenate(parts, axis)
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    out = pool.empty(tuple(shape), np.result_type(*parts))
    torch.cat([_tensor(part) for part in parts], axis, out=_tensor(out))
    return out
