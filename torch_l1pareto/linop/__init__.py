"""The linear operator, its algebra and its adapters."""

from torch_l1pareto.linop.adapters import FunctionOp, as_operator
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import as_tensor
from torch_l1pareto.linop.probes import check_adjoint
from torch_l1pareto.linop.stacks import block_diag, hstack, vstack

__all__ = ["FunctionOp", "LinearOp", "as_operator", "as_tensor", "block_diag", "check_adjoint", "hstack", "vstack"]
