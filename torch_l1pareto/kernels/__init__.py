"""Passes over a batch of vectors: one interface, and an implementation for each kind of device."""

from torch_l1pareto.kernels.choice import use_kernels

__all__ = ["use_kernels"]
