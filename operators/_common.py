"""Argument checks and small tensor steps that several operators share."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.convert import Shape, as_shape


def as_grid(shape: int | Sequence[int], lowest: int = 1, highest: int | None = None) -> Shape:
    """`shape` as a tuple of `lowest` to `highest` sizes."""
    sizes = as_shape(shape, "shape")
    if not lowest <= len(sizes) <= (highest or len(sizes)):
        wanted = f"{lowest} to {highest}" if highest else f"{lowest} or more"
        raise ValueError(f"shape is {sizes}, but must have {wanted} axes; batch axes belong to the input alone")
    return sizes


def as_count(value: Any, name: str, lowest: int) -> int:
    """`value` as an integer of at least `lowest`."""
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if int(value) < lowest:
        raise ValueError(f"{name} must be at least {lowest}, but is {value}")
    return int(value)


def one_of(value: str, name: str, *choices: str) -> str:
    """`value`, which must be among `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
    return value


def last_axes(ndim: int) -> tuple[int, ...]:
    """The negative indices of the last `ndim` axes."""
    return tuple(range(-ndim, 0))


def corner(shape: Sequence[int]) -> tuple[Any, ...]:
    """The index of the block of `shape` at the start of the last axes."""
    return (..., *(slice(size) for size in shape))


def pad_to(x: Tensor, shape: Sequence[int]) -> Tensor:
    """`x` with zeros appended to its last axes, up to `shape`."""
    widths = [width for axis in range(1, len(shape) + 1) for width in (0, shape[-axis] - x.shape[-axis])]
    return torch.nn.functional.pad(x, widths) if any(widths) else x


def makhoul_order(n: int) -> np.ndarray:
    """The even indices up, then the odd ones down: the order in which a DCT's samples enter its FFT."""
    return np.r_[0:n:2, n - 1 - n % 2 : 0 : -2]


def by_parts(real_map: Map) -> Map:
    """Extend a real map without a batch of its own to complex inputs."""
    return lambda x: torch.complex(*real_map(torch.stack([x.real, x.imag]))) if x.is_complex() else real_map(x)
