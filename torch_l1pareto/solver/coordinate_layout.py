"""The matrix and the groups as coordinate descent reads them."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np
import torch

from torch_l1pareto.linop.convert import real_dtype, with_precision
from torch_l1pareto.linop.host import owners
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.norm_gauges import GroupGauge
from torch_l1pareto.solver.problem import Problem


def _by_columns(matrix: torch.Tensor) -> np.ndarray:
    if matrix.mT.is_contiguous():
        return matrix.mT.numpy(force=True).ravel()
    values = np.empty(matrix.numel(), matrix.new_empty(0).numpy().dtype)  # NumPy's huge pages halve the time
    torch.from_numpy(values).view(matrix.mT.shape).copy_(matrix.mT)
    return values


class Matrices:
    """The `columns` of all the items' matrices, one after another, and `which` of those each item has."""

    def __init__(self, problem: Problem) -> None:
        products, m = problem.products, problem.b.shape[1]
        self.which, self.count = owners(products.A.batch_shape, products.batch), math.prod(products.A.batch_shape)
        self.columns: Any = products.columns
        if self.columns is None:
            matrix = with_precision(cast(Matrix, products.A).matrix.detach(), real_dtype(products.y_dtype))
            values = _by_columns(matrix)
            self.columns = np.arange(0, len(values) + 1, m, dtype=np.uint64), None, values
        self.entries: int = len(self.columns[-1]) // self.count  # of each


def labels_of(gauge: Gauge) -> np.ndarray | None:
    """The group of each column, if the gauge has labelled groups."""
    return gauge.norm.groups.numpy(force=True) if type(gauge) is GroupGauge and gauge.norm.groups is not None else None


class Groups:
    """The `members` of all groups, one after another, and where each group `starts`. None if there are no groups."""

    def __init__(self, gauge: Gauge) -> None:
        labels = labels_of(gauge)
        self.members = None if labels is None else labels.argsort(kind="stable")
        self.starts = None if labels is None else np.r_[0, np.bincount(labels).cumsum()]

    def ordered(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.members is None else vector.take(self.members, 1)
