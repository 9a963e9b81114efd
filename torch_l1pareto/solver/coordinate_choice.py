"""When coordinate descent goes first."""

from __future__ import annotations

import math

import numpy as np
import torch

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.active_set_choice import SMALL
from torch_l1pareto.solver.coordinate_layout import Matrices, labels_of
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.norm_gauges import GroupGauge, NonNegativeGauge
from torch_l1pareto.solver.polish import is_loose
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Record

_COPIED = 2**22  # entries of each dense matrix; the copy by columns takes as long as an easy solve by gradient steps
_FEW_ITEMS = 16  # for more, gradient steps win at a loose gap, as they share each read of a matrix over `SMALL`
_LARGEST_GROUP = 16  # a bound on a group's curvature costs a sweep for every two of its columns
_WIDE = 16  # columns for each row, from which so few are in the working set that it pays even at a loose gap
_COHERENT = 3  # ‖Aᴴb‖²/‖b‖² over the mean eigenvalue of AᴴA
_BROAD = 0.1  # the share of the columns that have a quarter of the top correlation


def can_descend(problem: Problem) -> bool:
    """Under one sparse matrix, and under dense ones where complex data or groups rule out the active-set method."""
    A, b = problem.products.A, problem.b
    if not (type(A) is Matrix and type(b) is np.ndarray):
        return False
    grouped = (labels := labels_of(problem.gauge)) is not None and np.bincount(labels).max() <= _LARGEST_GROUP
    if not (grouped or type(problem.gauge) in (Gauge, NonNegativeGauge)):
        return False
    if A.matrix.layout != torch.strided:
        return problem.products.columns is not None
    if not (grouped or b.dtype.kind == "c"):
        return False
    (m, n), count, loose = A.matrix.shape[-2:], math.prod(A.batch_shape), is_loose(problem)
    crowded, in_place = loose and len(b) > _FEW_ITEMS * count, A.matrix.mT.is_contiguous()
    if not in_place and count * m * n * b.itemsize > min(problem.budget, 2**28):
        return False
    if m * n <= SMALL:
        return True
    if crowded:
        return False
    if grouped:
        return n >= (_WIDE * m if loose else m)
    return in_place or m * n <= _COPIED


def is_suited(problem: Problem, record: Record, g: Vector, matrices: Matrices) -> Mask:
    """Whether to take an item, given g = Aᴴr. The residual of an exact fit says nothing of λ."""
    telling = (problem.gauge.dual(g) > 0) & (record.rnorm > problem.form.slack)
    return telling & ~_is_diffuse(problem, g, matrices) if is_loose(problem) else telling


def _is_diffuse(problem: Problem, g: Vector, matrices: Matrices) -> Mask:
    """Whether there are many similar columns to choose from, as in the tomography of a whole image.

    A loose gap then admits very different x. Gradient steps find a smooth one, sooner than coordinates a spiky one.
    """
    kernels, xp, weights = problem.kernels, problem.kernels.xp, problem.gauge.weights
    values = matrices.columns[-1].reshape(matrices.count, matrices.entries)
    trace = xp.from_host(xp.read(kernels.measure(values, values)[0])[matrices.which])
    if not xp.maybe(coherent := problem.rayleigh > _COHERENT * trace / min(problem.b.shape[1], g.shape[1])):
        return coherent
    moduli = problem.gauge.moduli(g) if isinstance(problem.gauge, GroupGauge) else abs(g)
    sizes = moduli if weights is None else moduli / weights
    return coherent & (xp.from_host((sizes > sizes.max(1, keepdims=True) / 4).mean(1)) > _BROAD)
