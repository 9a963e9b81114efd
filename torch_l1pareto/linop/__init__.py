"""The linear operator, its algebra and its adapters."""

from torch_l1pareto.linop.base import LinearOp

__all__ = ["LinearOp"]
