"""The keywords that say how to solve, as opposed to what."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_l1pareto.solver.solution import Progress


@dataclass(frozen=True)
class Options:
    """Checked on construction. `bpdn` documents them."""

    tol: float = 1e-4
    gap_tol: float | None = None
    max_iter: int = 10_000
    method: str = "auto"
    on_failure: str = "warn"
    callback: Callable[[Progress], Any] | None = None
    progress: bool = False
    history: bool = False
    max_memory: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, numbers.Real) and 0 < self.tol < math.inf):
            raise ValueError(f"tol must be a positive number, but is {self.tol!r}")
        if not (self.gap_tol is None or (isinstance(self.gap_tol, numbers.Real) and self.gap_tol > 0)):
            raise ValueError(f"gap_tol must be a positive number or None, but is {self.gap_tol!r}")
        if not (isinstance(self.max_iter, numbers.Real) and self.max_iter >= 0 and self.max_iter % 1 == 0):
            raise ValueError(f"max_iter must be a non-negative integer, but is {self.max_iter!r}")
        if not (self.max_memory is None or (isinstance(self.max_memory, numbers.Real) and self.max_memory > 0)):
            raise ValueError(f"max_memory must be a positive number of bytes or None, but is {self.max_memory!r}")
        if self.method not in ("auto", "spg"):
            raise ValueError(f"method must be 'auto' or 'spg', but is {self.method!r}")
        if self.on_failure not in ("warn", "raise", "ignore"):
            raise ValueError(f"on_failure must be 'warn', 'raise' or 'ignore', but is {self.on_failure!r}")
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be callable or None, but is a {type(self.callback).__name__}")
