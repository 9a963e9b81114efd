"""Which kernels a solve uses."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from torch_l1pareto.kernels.interface import Kernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels

_NAMES = ("auto", "torch", "numba")
_forced: ContextVar[str | None] = ContextVar("kernels", default=None)


def _checked(name: str, source: str) -> str:
    if name not in _NAMES:
        raise ValueError(f"{source} is {name!r}, but must be one of {', '.join(map(repr, _NAMES))}")
    return name


@contextmanager
def use_kernels(name: str) -> Iterator[None]:
    """Force the kernels within a `with` block. The environment variable `L1PARETO_KERNELS` does so for a process."""
    token = _forced.set(_checked(name, "the name of the kernels"))
    try:
        yield
    finally:
        _forced.reset(token)


def has_double(device: torch.device) -> bool:
    """Whether the device computes in float64."""
    return device.type != "mps"


def kernels_for(device: torch.device, items: int) -> Kernels:
    """Kernels for one solve or projection of `items` vectors on `device`."""
    name = _forced.get() or _checked(os.environ.get("L1PARETO_KERNELS") or "auto", "L1PARETO_KERNELS")
    on_cpu = device.type == "cpu"
    if name == "numba" and not on_cpu:
        raise ValueError(f"the Numba kernels were asked for, but they run on the CPU and the tensors are on {device}")
    if on_cpu and name != "torch":
        from torch_l1pareto.kernels.numba_kernels import NumbaKernels  # importing Numba takes a while

        return NumbaKernels(items)
    return TorchKernels(device, on_host=on_cpu, double=has_double(device))
