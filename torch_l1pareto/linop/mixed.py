"""Mixed dtypes in a user's operator: torch promotes in `M * x`, but refuses to in `M @ x` and in convolutions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# None of these writes to an operand, so each may be given a converted copy.
_PRODUCTS = frozenset(
    ["matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "einsum", "tensordot", "linear"]
    + [f"{kind}{ndim}d" for kind in ("conv", "conv_transpose") for ndim in (1, 2, 3)]
)
_strict = ContextVar("strict", default=False)


class _PromotedProducts(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        dtypes = [arg.dtype for arg in args if isinstance(arg, Tensor)]
        if dtypes and getattr(func, "__name__", None) in _PRODUCTS:
            dtype = functools.reduce(torch.promote_types, dtypes)
            args = [arg.to(dtype) if isinstance(arg, Tensor) else arg for arg in args]
        return func(*args, **(kwargs or {}))


def promoting(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """`method`, which, if it fails, runs once more with the operands of each product at their common dtype."""

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Tensor:
        try:
            return method(*arguments, **keywords)
        except RuntimeError:
            if _strict.get():
                raise
        with _PromotedProducts():
            return method(*arguments, **keywords)

    return call


@contextmanager
def without_promotion() -> Iterator[None]:
    """Let operators refuse a dtype, which is how their own is found."""
    token = _strict.set(True)
    try:
        yield
    finally:
        _strict.reset(token)
