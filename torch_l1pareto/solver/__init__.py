"""The solver: one driver, a file for each method, and the `Solution` that they fill."""

from torch_l1pareto.solver.solution import ConvergenceError, ConvergenceWarning, History, Progress, Solution, Status

__all__ = ["ConvergenceError", "ConvergenceWarning", "History", "Progress", "Solution", "Status"]
