"""Sparse recovery for PyTorch: basis pursuit, basis pursuit denoise and the Lasso, batched, differentiable, proved."""

import importlib as _importlib
import typing as _typing

from torch_l1pareto.analysis import bpdn_analysis
from torch_l1pareto.api import bp, bpdn, lasso, penalized
from torch_l1pareto.kernels import use_kernels
from torch_l1pareto.linop import FunctionOp, LinearOp, as_operator, block_diag, check_adjoint, hstack, vstack
from torch_l1pareto.norms import L1, GroupL1, NonNegativeL1, Norm
from torch_l1pareto.pareto import ParetoCurve, pareto_curve
from torch_l1pareto.projection import project_l1_ball
from torch_l1pareto.solver import ConvergenceError, ConvergenceWarning, History, Progress, Solution, Status

if _typing.TYPE_CHECKING:
    import torch_l1pareto.compat as compat  # noqa: F401
    import torch_l1pareto.distributed as distributed  # noqa: F401
    import torch_l1pareto.io as io  # noqa: F401
    import torch_l1pareto.mri as mri  # noqa: F401
    import torch_l1pareto.nn as nn  # noqa: F401
    import torch_l1pareto.operators as operators  # noqa: F401
    import torch_l1pareto.problems as problems  # noqa: F401

__version__ = "0.1.0"

__all__ = [
    "L1",
    "ConvergenceError",
    "ConvergenceWarning",
    "FunctionOp",
    "GroupL1",
    "History",
    "LinearOp",
    "NonNegativeL1",
    "Norm",
    "ParetoCurve",
    "Progress",
    "Solution",
    "Status",
    "as_operator",
    "block_diag",
    "bp",
    "bpdn",
    "bpdn_analysis",
    "check_adjoint",
    "hstack",
    "lasso",
    "pareto_curve",
    "penalized",
    "project_l1_ball",
    "use_kernels",
    "vstack",
]


def __getattr__(name: str) -> _typing.Any:
    """Subpackages load on first use, so that importing this one loads only torch and NumPy."""
    if name in ("compat", "distributed", "io", "mri", "nn", "operators", "problems"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
