"""What must be known of an operator before iterating: its dtype, its batch, and whether its adjoint can be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_l1pareto.linop.adapters import _Foreign
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import Shape, broadcast_batches, complex_dtype, real_dtype
from torch_l1pareto.linop.probes import _inner, _random

# A smaller mismatch, as from a double-precision wrapper of single-precision code, cannot upset a default proof.
_MISMATCH = {torch.float32: 1e-3, torch.float64: 1e-5}

Findings = dict[Any, Any]  # what is known of an operator that all items share, for other chunks and the backward pass


class Survey(NamedTuple):
    dtype: torch.dtype  # for b
    batch: Shape  # of the whole problem
    shared: bool  # whether one operator serves all items
    products: int  # spent on finding out
    findings: Findings | None = None


def _parts(A: LinearOp) -> Iterator[LinearOp]:
    yield A
    for _, child in A._operands():
        yield from _parts(child)


def _promoted(dtype: torch.dtype, other: torch.dtype) -> torch.dtype:
    """`dtype` at the higher of the two precisions."""
    return torch.promote_types(dtype, torch.float64) if real_dtype(other) == torch.float64 else dtype


def survey(A: LinearOp, b: Tensor, batch: Shape) -> Survey:
    """Built-in operators say what they are. Any other is tried on random vectors."""
    parts, dtype = list(_parts(A)), b.dtype
    built_in = all(part._declares_batch and not isinstance(part, _Foreign) for part in parts)
    data = [getattr(part, name) for part in parts for name in getattr(part, "_data", ())]
    for tensor in data if built_in else A._tensors():
        if tensor.device != b.device and tensor.ndim and (built_in or tensor.device.type != "cpu"):
            raise ValueError(f"b is on {b.device}, but {A!r} is on {tensor.device}; move one with .to(device)")
    for tensor in data:
        dtype = _promoted(dtype, tensor.dtype)
    if built_in:
        return Survey(dtype, batch, not A.batch_shape, 0)

    # A single item reveals a hidden batch by broadcasting. Only if the operator refuses it is the whole batch tried.
    double = _promoted(dtype, torch.float64)
    dtypes = dict.fromkeys([dtype, double, complex_dtype(dtype), complex_dtype(double)])
    single, failures = (1,) * len(batch), []
    for shape in dict.fromkeys([single, tuple(max(size, 1) for size in batch)]):
        for trial in dtypes:
            try:
                x, Ax, y, AHy = _probe(A, shape, trial, b.device)
            except NotImplementedError:
                raise
            except (RuntimeError, TypeError, ValueError) as error:
                failures.append(error)
                continue
            _check_adjoint(A, x, Ax, y, AHy)
            own = broadcast_batches(*(t.shape[: t.ndim - len(s)] for t, s in ((Ax, A.out_shape), (AHy, A.in_shape))))
            dtype = _promoted(torch.promote_types(trial, Ax.dtype), AHy.dtype)
            return Survey(dtype, batch if 0 in batch else broadcast_batches(batch, own), own == single, 2)
    raise failures[0]


def _probe(A: LinearOp, batch: Shape, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    y = _random((*batch, *A.out_shape), dtype, device, 0)
    AHy = A.H(y)
    x = _random((*batch, *A.in_shape), AHy.dtype, device, 1)
    return x, A(x), y, AHy


def _check_adjoint(A: LinearOp, x: Tensor, Ax: Tensor, y: Tensor, AHy: Tensor) -> None:
    n, m = len(A.in_shape), len(A.out_shape)
    size = torch.maximum(_inner(Ax, Ax, m), _inner(AHy, AHy, n)).sqrt()
    mismatch = ((_inner(Ax, y, m) - _inner(x, AHy, n)).abs() / size).nan_to_num(0.0).max().item()
    if mismatch > max(_MISMATCH.get(real_dtype(t.dtype), 0.1) for t in (Ax, AHy)):
        raise ValueError(
            f"the adjoint of {A!r} is wrong: <Ax, y> and <x, A.H y> differ by {mismatch:.2g} of their size. "
            "The adjoint is the conjugate transpose, which need not be the inverse; see check_adjoint"
        )
