"""An operator as the methods see it: two counted maps between flat batches of vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.kernels.interface import Kernels, Vector
from torch_l1pareto.kernels.numbers import upload
from torch_l1pareto.linop.adapters import unshared
from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import Shape, real_dtype
from torch_l1pareto.linop.host import attached
from torch_l1pareto.linop.round_trip import RoundTrip, offered
from torch_l1pareto.solver.items import PerItem

Found = TypeVar("Found")

NUMPY: dict[torch.dtype | None, Any] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def _plan(A: LinearOp, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
    forward, adjoint = A._plan(real_dtype(dtype), device)
    return forward, unshared(A, adjoint)  # the methods keep its earlier results


def _as_rows(array: np.ndarray, items: int, dtype: torch.dtype | None) -> np.ndarray:
    rows = array.reshape(items, -1)
    return np.ascontiguousarray(rows if dtype is None or dtype.is_complex else rows.real, NUMPY.get(dtype))


class Products(PerItem):
    """Ax and Aᴴy. A real unknown under a complex operator takes the real part of Aᴴy."""

    findings: dict[Any, Any] | None = None  # as in the `Survey`

    def __init__(
        self, kernels: Kernels, A: LinearOp, batch: Shape, shared: bool, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.kernels, self.A, self.batch, self.shared, self.device = kernels, A, batch, shared, device
        self.y_dtype = dtype
        self.x_dtype: torch.dtype | None = None  # whatever the adjoint returns, until the set-up has settled it
        self.count = 0
        self._maps = _plan(A, dtype, device)
        self._rows: Any = None  # where the items sit in `batch`, if the operator cannot be cut down to them

    def forward(self, x: Vector) -> Vector:
        return self.apply(0, x, self.y_dtype)

    def adjoint(self, y: Vector) -> Vector:
        return self.apply(1, y, self.x_dtype)

    def apply(self, side: int, vector: Vector, dtype: torch.dtype | None) -> Vector:
        """A (side 0) or Aᴴ (side 1) applied to a vector, as `dtype` if that is given."""
        self.count += 1
        function, shape = self._maps[side], self.A.out_shape if side else self.A.in_shape
        if type(vector) is np.ndarray and self._rows is None and hasattr(function, "on_arrays"):
            return _as_rows(function.on_arrays(vector.reshape(self.batch + shape)), len(vector), dtype)
        result = self._apply_to_rows(function, self.kernels.to_tensor(vector), shape)
        if dtype is not None and result.dtype != dtype:
            result = (result if dtype.is_complex else result.real).to(dtype)
        return self.kernels.from_tensor(result.resolve_conj().resolve_neg().contiguous())

    def _apply_to_rows(self, function: Map, rows: Tensor, shape: Shape) -> Tensor:
        items = math.prod(self.batch)
        if self._rows is not None:
            rows = rows.new_zeros((items, rows.shape[1])).index_copy_(0, self._rows, rows)
        result = function(rows.reshape(self.batch + shape)).detach().reshape(items, -1)
        return result if self._rows is None else result[self._rows]

    @property
    def round_trip(self) -> RoundTrip | None:
        """What the plan offers, between arrays that are vectors. Each end counts as a product."""
        if self._rows is not None or (trip := offered(self._maps[0])) is None:
            return None

        def before(x: np.ndarray) -> np.ndarray:
            self.count += 1
            return np.ascontiguousarray(trip.before(x.reshape(self.batch + self.A.in_shape)), NUMPY[self.y_dtype])

        def after(image: np.ndarray) -> np.ndarray:
            self.count += 1
            return _as_rows(trip.after(image), math.prod(self.batch), self.x_dtype)

        return RoundTrip(trip.through, before, after)

    @property
    def sweep(self) -> Any:
        """What the plan has in place of the parts of `Nested._descend`, on arrays, or None. It may return None too."""
        return attached(self._maps[0], "sweep")

    @property
    def proximal(self) -> Any:
        """The plan's exact proximal map of a weighted one-norm of its products, on real arrays, or None."""
        return attached(self._maps[0], "proximal")

    @property
    def columns(self) -> Any:
        """The plan's copy of a sparse matrix that all items share, by columns, or None."""
        return attached(self._maps[0], "columns")

    @property
    def is_cut(self) -> bool:
        """Whether a product is made for these items only."""
        return self._rows is None

    def original(self, x: Vector) -> Vector:
        """x in the caller's variables."""
        return x

    def spent(self) -> int:
        """The number of products since the last call."""
        count, self.count = self.count, 0
        return count

    def for_probes(self, like: Tensor, count: int) -> tuple[Self, Tensor]:
        """Where to make `count` products that all items would have alike, and the rows of `like` that take part.

        A shared operator makes them for one item, and they are counted here.
        """
        if not self.shared or len(like) == 1:
            return self, like
        self.count += count
        return self.replace(batch=(1,)), like[:1]

    def once(self, name: str, find: Callable[[], Found]) -> Found:
        """A fact about the operator alone, not to be modified. Chunks share it, but each counts its products."""
        if self.findings is None or not self.shared:
            return find()
        key, before = (name, self.A.out_shape), self.count  # some chunks may be `packed`, and others not
        if key not in self.findings:
            self.findings[key] = find(), self.count - before
        found, spent = self.findings[key]
        self.count = before + spent
        return found  # type: ignore[no-any-return]

    def through(self, A: LinearOp) -> Self:
        """The products of another operator, for the same items and types."""
        return self.replace(A=A, _maps=_plan(A, self.y_dtype, self.device), findings=None)

    def take(self, kernels: Kernels, index: np.ndarray) -> Self:
        if self.shared:
            return self.replace(batch=(len(index),))
        rows = upload(index, self.device)
        if self._rows is not None:
            return self.replace(_rows=self._rows[rows])
        A = self.A._select(self.batch, rows)
        if A is None:
            return self.replace(_rows=rows)
        return self.through(A).replace(batch=(len(index),))
