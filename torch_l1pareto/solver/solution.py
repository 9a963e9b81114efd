"""What a solve returns, and how it reports failure."""

from __future__ import annotations

import enum
import inspect
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Status(enum.IntEnum):
    """Why an item stopped. `Solution.status` holds these as integers, so `sol.status == Status.CONVERGED` is a mask."""

    CONVERGED = 0
    MAX_ITER = 1
    INFEASIBLE = 2
    STALLED = 3
    NONFINITE = 4
    STOPPED = 5

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]

    @classmethod
    def _missing_(cls, value: Any) -> Status | None:
        return cls(int(value)) if isinstance(value, Tensor) else None


_RESUME = ", or continue with x0=solution"
_SPIKES = ". If x should be a few spikes among similar columns, tighten to gap_tol=1e-5 instead, for an exact method"
_MESSAGES = {
    Status.CONVERGED: "the answer is feasible and proved near-optimal",
    Status.MAX_ITER: "the iterations ran out; raise max_iter, loosen tol or gap_tol" + _RESUME,
    Status.INFEASIBLE: "the Pareto curve flattens out above sigma; choose a sigma above the residual_norm reached",
    Status.STALLED: "round-off prevents further progress; loosen tol or gap_tol, or go from float32 to float64",
    Status.NONFINITE: "NaN or Inf appeared; check the operator's tensors, and that its products do not overflow",
    Status.STOPPED: "the callback asked to stop; continue with x0=solution",
}


def advice(status: Status, resumable: bool) -> str:
    """The status's message. Only a `resumable` call takes an x0."""
    return status.message if resumable else status.message.removesuffix(_RESUME)


class ConvergenceWarning(RuntimeWarning):
    """Some item ended without a proof."""


class ConvergenceError(RuntimeError):
    """Some item ended without a proof, under `on_failure="raise"`. A failed solve is kept as `solution`."""

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


@dataclass(frozen=True, eq=False)
class History:
    """The path of the iterates, `(iterations + 1, *batch)`. An item that finished early repeats its last values."""

    tau: Tensor
    residual_norm: Tensor
    gap: Tensor


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback receives after each iteration: the latest iterate of every item, shaped as in `Solution`."""

    iteration: int
    x: Tensor
    tau: Tensor
    residual_norm: Tensor
    gap: Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The best point found for each item, and its proof. Fields from `tau` to `n_products` have the batch's shape."""

    x: Tensor
    residual: Tensor  # b − Ax
    dual: Tensor  # the y that proves `gap`
    tau: Tensor  # the norm of x
    residual_norm: Tensor
    lam: Tensor  # the λ for which `penalized` has this solution
    gap: Tensor
    status: Tensor
    iterations: Tensor
    n_products: Tensor  # applications of A or Aᴴ, set-up included
    history: History | None = None

    @property
    def converged(self) -> Tensor:
        """Which items are proved."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        codes, counts = np.unique(self.status.tolist(), return_counts=True)
        names = [Status(int(code)).name for code in codes]
        if self.status.ndim:
            names = [f"{count} {name}" for name, count in zip(names, counts, strict=True)]
        fields = ("tau", "residual_norm", "gap", "iterations", "n_products") if names else ()
        spans = [f"{name}={_span(getattr(self, name))}" for name in fields]
        return f"Solution({', '.join([*names, f'x: {tuple(self.x.shape)}', *spans])})"


def _span(values: Tensor) -> str:
    style = ".4g" if values.is_floating_point() else "d"
    low, high = format(values.min().item(), style), format(values.max().item(), style)
    return low if low == high else f"{low} to {high}"


def name_item(flat_index: int, batch: tuple[int, ...]) -> str:
    """An item as the user would index it."""
    index = tuple(int(i) for i in np.unravel_index(flat_index, batch))
    return f"item {index[0] if len(index) == 1 else index}"


def signal_failure(message: str, on_failure: str, solution: Solution | None = None) -> None:
    """Warn, at the line that called into the package or its layers, or raise."""
    if on_failure == "raise":
        raise ConvergenceError(message, solution)
    if on_failure == "warn":
        inside = tuple(str(Path(file).parents[up]) + os.sep for file, up in ((__file__, 1), (torch.__file__, 0)))
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, ConvergenceWarning, stacklevel=level)


def report_failures(solution: Solution, on_failure: str, resumable: bool = True, may_tighten: bool = False) -> None:
    """One warning or error for all items that failed. A stop that the callback asked for is no failure.

    Where one `may_tighten` the gap, that asks for the working-set finish.
    """
    if on_failure == "ignore":
        return
    status = np.ravel(solution.status.tolist())
    failed = np.flatnonzero((status != Status.CONVERGED) & (status != Status.STOPPED)) if status.any() else ()
    if not len(failed):
        return
    batch, parts = tuple(solution.status.shape), []
    for code in np.unique(status[failed]):
        items = np.flatnonzero(status == code)
        rnorm, gap = (values.flatten()[items[0]].item() for values in (solution.residual_norm, solution.gap))
        where = f" in {len(items)} of {len(status)} items, first {name_item(items[0], batch)}" if batch else ""
        kind = Status(int(code))
        proof = "" if kind is Status.INFEASIBLE else f", gap {gap:.2g}"
        hint = _SPIKES if may_tighten and kind is Status.MAX_ITER else ""
        parts.append(f"{kind.name}{where} (residual_norm {rnorm:.4g}{proof}): {advice(kind, resumable)}{hint}")
    signal_failure(". ".join(parts), on_failure, solution)
