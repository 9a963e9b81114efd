"""Operators from functions, matrices and other libraries."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.host import is_eager, on_host
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.linop.mixed import promoting


class FunctionOp(LinearOp):
    """An operator from two callables on tensors, which must both take any leading batch axes."""

    def __init__(
        self, forward: Map, adjoint: Map, in_shape: int | Sequence[int], out_shape: int | Sequence[int]
    ) -> None:
        super().__init__(in_shape, out_shape)
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be callable, but is a {type(function).__name__}")
        self.forward_function, self.adjoint_function = forward, adjoint

    @promoting
    def forward(self, x: Tensor) -> Tensor:
        return self.forward_function(x)

    @promoting
    def adjoint(self, y: Tensor) -> Tensor:
        return self.adjoint_function(y)


class _ForeignProduct(torch.autograd.Function):
    """A product that torch cannot see into. Its derivative is the adjoint product."""

    @staticmethod
    def forward(x: Tensor, op: _Foreign, adjoint: bool) -> Tensor:
        return op._product(x, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.op, ctx.adjoint = inputs
        ctx.real = not x.is_complex()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        grad = _ForeignProduct.apply(grad, ctx.op, not ctx.adjoint)
        return grad.real if ctx.real else grad, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _ForeignProduct.apply(tangent, ctx.op, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], x: Tensor, op: _Foreign, adjoint: bool) -> tuple[Tensor, int]:
        return _ForeignProduct.apply(x.movedim(in_dims[0], 0), op, adjoint), 0


class _Foreign(LinearOp):
    """A SciPy or PyLops operator, applied on the host to one flat vector at a time."""

    _declares_batch = True

    def __init__(self, operator: Any) -> None:
        super().__init__(operator.shape[1], operator.shape[0])
        self._operator = operator
        self._real = np.dtype(getattr(operator, "dtype", None)).kind != "c"

    def _vector_product(self, product: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
        if self._real and x.dtype.kind == "c":  # a real operator may write into a real buffer
            return self._vector_product(product, x.real) + 1j * self._vector_product(product, x.imag)
        # Copies both ways, since foreign code may work in place and may reuse its output.
        y = np.asarray(result := product(x.copy()))
        if y.dtype.kind not in "biufc":
            raise TypeError(f"{self!r} must return an array of numbers, but returned {reprlib.repr(result)}")
        return y.ravel().astype(np.promote_types(x.dtype, np.complex64) if y.dtype.kind == "c" else x.real.dtype)

    def _array_product(self, x: np.ndarray, adjoint: bool) -> np.ndarray:
        """NumPy throughout: torch's threads would have to compete with those that the operator leaves spinning."""
        product = self._operator.rmatvec if adjoint else self._operator.matvec
        rows = [self._vector_product(product, row) for row in x.reshape(-1, x.shape[-1])]
        return (rows[0] if len(rows) == 1 else np.stack(rows)).reshape(*x.shape[:-1], -1)

    def _product(self, x: Tensor, adjoint: bool) -> Tensor:
        return torch.from_numpy(self._array_product(x.numpy(force=True), adjoint)).to(x.device)

    def forward(self, x: Tensor) -> Tensor:
        return _ForeignProduct.apply(x, self, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return _ForeignProduct.apply(y, self, True)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        if device.type == "cpu" and is_eager():
            return on_host(lambda x: self._array_product(x, False)), on_host(lambda y: self._array_product(y, True))
        return (lambda x: self._product(x, False)), (lambda y: self._product(y, True))

    def __repr__(self) -> str:
        return f"{type(self._operator).__name__.lstrip('_')}({self.out_shape[0]} x {self.in_shape[0]})"


def is_foreign_operator(value: Any) -> bool:
    """Whether `value` can only be meant as an operator: a SciPy sparse matrix, or an object with `matvec`."""
    return hasattr(value, "matvec") or hasattr(value, "tocoo")


def as_operator(A: Any) -> LinearOp:
    """`A` as a `LinearOp`: a dense or sparse tensor, a NumPy or SciPy matrix, or a SciPy or PyLops operator."""
    if isinstance(A, LinearOp):
        return A
    if all(hasattr(A, name) for name in ("matvec", "rmatvec", "shape")):
        return _Foreign(A)
    if isinstance(A, Tensor | list | tuple) or hasattr(A, "tocoo") or hasattr(A, "__array__"):
        return Matrix(A)
    advice = "; wrap a function and its adjoint in FunctionOp" if callable(A) else ""
    raise TypeError(f"A must be a LinearOp, a matrix, or a SciPy or PyLops operator, not {type(A).__name__}{advice}")


def is_transparent(A: LinearOp) -> bool:
    """Whether A is built in throughout, so that it depends on nothing but the tensors that it holds."""
    own = A._declares_batch and type(A) is not _Foreign
    return own and all(isinstance(child, LinearOp) and is_transparent(child) for child in A._modules.values())


def unshared(A: LinearOp, side: Map) -> Map:
    """One of A's maps, with results that can be kept. A user's operator may reuse their memory."""
    if hasattr(side, "on_arrays") or is_transparent(A):
        return side
    return lambda x: y.clone() if isinstance(y := side(x), Tensor) else y  # the caller names any other as a fault
