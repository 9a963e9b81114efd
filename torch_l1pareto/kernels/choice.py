"""Which kernels a solve uses."""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from torch_l1pareto.kernels.interface import Kernels
from torch_l1pareto.kernels.torch_kernels import TorchKernels
from torch_l1pareto.kernels.triton_check import compare_with_torch

_NAMES = ("auto", "torch", "numba", "triton")
_forced: ContextVar[str | None] = ContextVar("kernels", default=None)
_trusted: dict[torch.device, bool] = {}  # whether the Triton kernels passed their check
_checking = threading.Lock()


def _checked(name: str, source: str) -> str:
    if name not in _NAMES:
        raise ValueError(f"{source} is {name!r}, but must be one of {', '.join(map(repr, _NAMES))}")
    return name


@contextmanager
def use_kernels(name: str) -> Iterator[None]:
    """Force the "torch", "numba" or "triton" kernels within a `with` block, or go back to "auto".

    The environment variable `L1PARETO_KERNELS` does so for a process.
    """
    token = _forced.set(_checked(name, "the name of the kernels"))
    try:
        yield
    finally:
        _forced.reset(token)


def has_double(device: torch.device) -> bool:
    """Whether the device computes in float64."""
    return bool(torch.xpu.get_device_properties(device).has_fp64) if device.type == "xpu" else device.type != "mps"


@cache
def _numba_kernels(single: bool) -> Kernels:
    from torch_l1pareto.kernels.numba_kernels import NumbaKernels  # importing Numba takes a while

    return NumbaKernels(single)


def _triton_kernels(device: torch.device) -> TorchKernels:
    try:
        from torch_l1pareto.kernels.triton_kernels import INTERPRETED, TritonKernels
    except ImportError as error:
        raise ImportError(f"the Triton kernels need the triton package, which does not import: {error}") from error
    if device.type != "cuda" and not (INTERPRETED and device.type == "cpu"):
        raise ValueError(
            f"the Triton kernels were asked for, but the tensors are on {device}. They run on CUDA devices, "
            "and on the CPU if TRITON_INTERPRET=1 is set before Python starts"
        )
    return TritonKernels(device)


def _trusts_triton(device: torch.device) -> bool:
    """Checked once for each device."""
    with _checking:
        if device not in _trusted:
            try:
                compare_with_torch(_triton_kernels(device))
            except torch.OutOfMemoryError:  # no verdict on the kernels
                raise
            except Exception as error:  # a missing compiler, an old driver or GPU: each fails in its own way
                _trusted[device] = False
                message = (
                    f"the slower torch kernels are used on {device}, as Triton's failed ({type(error).__name__}: "
                    f"{error}). Set L1PARETO_KERNELS=torch to choose them without this warning"
                )
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            else:
                _trusted[device] = True
        return _trusted[device]


def _has_memory() -> bool:
    """False while tensors may be stand-ins, which only torch's own operations can work on."""
    traced = torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack()
    return not (traced or torch._C._are_functorch_transforms_active())


def _name() -> str:
    return _forced.get() or _checked(os.environ.get("L1PARETO_KERNELS") or "auto", "L1PARETO_KERNELS")


def numba_for_one() -> Kernels | None:
    """What `kernels_for` gives one vector on the CPU, if that is Numba's kernels."""
    return _numba_kernels(True) if _name() in ("auto", "numba") else None


def kernels_for(device: torch.device, items: int) -> Kernels:
    """Kernels for one solve or projection of `items` vectors on `device`."""
    name, on_cpu = _name(), device.type == "cpu"
    if name == "triton" or (name == "auto" and device.type == "cuda" and _has_memory() and _trusts_triton(device)):
        return _triton_kernels(device)
    if name == "numba" and not on_cpu:
        raise ValueError(f"the Numba kernels were asked for, but they run on the CPU and the tensors are on {device}")
    if on_cpu and name != "torch":
        return _numba_kernels(items == 1)
    return TorchKernels(device, on_host=on_cpu, double=has_double(device))
