"""Sparse recovery for PyTorch: basis pursuit, basis pursuit denoise and the Lasso."""

from importlib import import_module as _import_module
from typing import Any as _Any

from torch_l1pareto import linop as _linop


def __getattr__(name: str) -> _Any:
    if name in ("compat", "distributed", "io", "mri", "nn", "operators", "problems"):
        return _import_module(f"{__name__}.{name}")
    return getattr(_linop, name)
