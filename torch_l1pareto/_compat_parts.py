"""The conventions of the `spgl1` package (flat NumPy vectors, callbacks, counters) in this package's terms."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop import LinearOp
from torch_l1pareto.linop.base import Map
from torch_l1pareto.linop.host import as_reals, on_host, to_array
from torch_l1pareto.norms import GroupL1, NonNegativeL1, Norm


def flat(x: Tensor) -> np.ndarray:
    """A vector, or the `(columns, n)` of an MMV problem, as a flat copy with the entries of each row together."""
    return x.numpy(force=True).T.flatten()


def unflat(x: Any, like: Tensor) -> Tensor:
    """The inverse of `flat`."""
    values = np.asarray(x).reshape(like.shape[::-1]).T
    return torch.from_numpy(np.array(values if like.is_complex() else values.real, like.numpy().dtype, order="C"))


class NonNegativeRows(GroupL1):
    """The sum of the rows' two-norms over x ≥ 0, for an unknown of shape `(columns, n)`."""

    def __init__(self, weights: Any) -> None:
        super().__init__(dim=0, weights=weights)

    def _moduli(self, x: Tensor) -> Tensor:
        return super()._moduli(x.real.clamp(min=0))

    def value(self, x: Tensor) -> Tensor:
        return super().value(x).masked_fill(NonNegativeL1().value(x).isinf(), torch.inf)

    def shrink(self, x: Tensor, threshold: Tensor) -> Tensor:
        return super().shrink(x.real.clamp(min=0), threshold).to(x.dtype)


class CallbackNorm(Norm):
    """A user's functions of one flat vector. Where one is None, the `default` norm's method stands in."""

    def __init__(self, default: Norm, functions: tuple[Any, Any, Any], weights: Any, leading: tuple[int, ...]) -> None:
        super().__init__()
        self.default, self.leading = default, leading
        self.projection, self.primal_norm, self.dual_norm = functions
        self.given_weights = 1 if weights is None else weights

    def _number(self, function: Callable[..., Any], x: Tensor) -> Tensor:
        number = np.asarray(function(*self.leading, flat(x[0]), self.given_weights))
        return torch.tensor([number.real.item()], dtype=torch.float64)

    def value(self, x: Tensor) -> Tensor:
        return self._number(self.primal_norm, x) if self.primal_norm else self.default.value(x)

    def dual(self, g: Tensor) -> Tensor:
        return self._number(self.dual_norm, g) if self.dual_norm else self.default.dual(g)

    def project(self, x: Tensor, tau: Tensor) -> Tensor:
        if not self.projection:
            return self.default.project(x, tau)
        return unflat(self.projection(*self.leading, flat(x[0]), self.given_weights, tau.item()), x[0]).unsqueeze(0)


class Metered(LinearOp):
    """A on a vector or on each of several `columns`, with its products counted and timed."""

    _declares_batch = True

    def __init__(self, A: LinearOp, columns: tuple[int, ...]) -> None:
        super().__init__(columns + A.in_shape, columns + A.out_shape)
        self.A = A
        self.counts, self.seconds = [0, 0], 0.0
        self.last_adjoint: list[Any] = []  # y and Aᴴy

    def _metered(self, side: int, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def apply(vector: Any) -> Any:
            start = time.perf_counter()
            result = function(vector)
            vars(self)["seconds"] += time.perf_counter() - start  # a module's own assignment is slow
            self.counts[side] += 1
            if side:
                self.last_adjoint[:] = vector, result
            return result

        return apply

    def forward(self, x: Tensor) -> Tensor:
        return self._metered(0, self.A)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._metered(1, self.A.H)(y)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forward, adjoint = (
            on_host(self._metered(side, f.on_arrays)) if hasattr(f, "on_arrays") else self._metered(side, f)
            for side, f in enumerate(self.A._plan(dtype, device))
        )
        return forward, adjoint

    def slope(self, norm: Norm | None) -> float:
        """‖Aᴴy‖∞/‖y‖ of the latest adjoint product, which is the solver's estimate of −φ′(τ)."""
        y, g = (to_array(v) if isinstance(v, Tensor) else v for v in self.last_adjoint)
        dual = np.abs(g).max() if norm is None else norm.dual(torch.from_numpy(g).reshape(1, *self.in_shape)).item()
        parts = as_reals(y)  # not by BLAS, whose threads would go on spinning beside the kernels'
        return float(dual / (np.einsum("i,i", parts, parts) ** 0.5 or 1))

    def __repr__(self) -> str:
        return repr(self.A)
