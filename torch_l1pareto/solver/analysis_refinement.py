"""Refinement for the analysis form, where round-off in a large x drowns the small steps that remain."""

from __future__ import annotations

from typing import Any

import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.solver.analysis_method import Nested
from torch_l1pareto.solver.analysis_record import AnalysisProblem
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.refinement import Refined, cast, coarsen, refine


class _RefinedProblem(AnalysisProblem):
    transform: Any

    def transformed(self, x: Vector) -> Vector:
        """That of x in single precision, as it will be returned."""
        Lx = self.transform.inner.forward(cast(self.kernels, x, torch.float32))
        return cast(self.kernels, Lx, torch.float64)


def run_refined(watched: bool, driver: Driver, problem: Any, record: Any) -> Any:
    """Go on from an `AnalysisRecord` in double precision, and return it in single."""
    kernels = problem.kernels

    def wide(vector: Vector | None) -> Vector | None:
        return None if vector is None else cast(kernels, vector, torch.float64)

    Lx = wide(problem.transform.forward(record.x))
    fit, record = refine(problem, record)
    transform: Any = Refined(problem.transform, record.x, Lx)
    precise = _RefinedProblem(fit, transform)
    precise.tilt, precise.variances = wide(problem.tilt), wide(problem.variances)
    precise.damping = problem.damping and problem.damping.replace(a=wide(problem.damping.a))
    record = record.replace(p=wide(record.p), mark=kernels.xp.full(record.mark, float("inf")))
    record = driver.run(Nested(precise, record, watched), record)
    return coarsen(problem, record).replace(p=cast(kernels, record.p, torch.float32))
