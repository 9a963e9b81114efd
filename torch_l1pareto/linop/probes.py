"""What products alone reveal about an operator: its matrix, its norm, and whether its adjoint is right."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.kernels.numbers import upload
from torch_l1pareto.linop.adapters import as_operator
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import complex_dtype, real_dtype
from torch_l1pareto.linop.mixed import without_promotion

_MAX_DENSE_ENTRIES = 2**28
_CHUNK_ENTRIES = 2**22


def _random(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return upload(torch.randn(shape, dtype=dtype, generator=generator, device="cpu"), device)


@torch.no_grad()
@without_promotion()
def _sample(
    A: LinearOp, dtype: torch.dtype | None, device: torch.device | str | None, fallback: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Tensors with the shapes, dtypes and device of A's inputs and outputs.

    They are found by trial: a function may hide its tensors, and may be real on one side and complex on the other.
    """
    tensors = A._tensors()
    if device is None:
        device = next((t.device for t in tensors if t.device.type != "cpu"), "cpu")
    held = {real_dtype(t.dtype) for t in tensors}
    first = next((precision for precision in (torch.float64, torch.float32) if precision in held), fallback)
    precisions = [first, torch.float32 if first == torch.float64 else torch.float64]
    failures = []
    for trial in [dtype] if dtype else [*precisions, *map(complex_dtype, precisions)]:
        try:
            y = A(A.H(_random(A.out_shape, trial, torch.device(device), 0)))
            return A.H(y), y
        except NotImplementedError:
            raise
        except (RuntimeError, TypeError) as error:
            failures.append(error)
    raise failures[0]


def _inner(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    """Re⟨a, b⟩ for each item, in double precision on the host."""
    product = (a.cpu().to(torch.complex128).conj() * b.cpu().to(torch.complex128)).real
    return product.flatten(-ndim).sum(-1) if ndim else product


@torch.no_grad()
def check_adjoint(
    A: Any, *, tol: float | None = None, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> float:
    """Compare Re⟨Ax, y⟩ with Re⟨x, Aᴴy⟩ on random vectors, and return the largest relative mismatch.

    Raises `ValueError` above `tol`, by default 1e-8 in double precision and 3e-4 in single. `dtype` and `device`
    default to those of the operator's tensors.
    """
    A = as_operator(A)
    like_x, like_y = _sample(A, dtype, device, torch.float64)
    if tol is None:
        tol = 1e-8 if {real_dtype(like_x.dtype), real_dtype(like_y.dtype)} == {torch.float64} else 3e-4
    n, m = len(A.in_shape), len(A.out_shape)
    mismatches = []
    for seed in (1, 3, 5):
        x = _random(like_x.shape, like_x.dtype, like_x.device, seed)
        y = _random(like_y.shape, like_y.dtype, like_y.device, seed + 1)
        Ax, AHy = A(x), A.H(y)
        # With entries of unit variance these norms are the products' typical size, whatever the dimension.
        size = torch.maximum(_inner(Ax, Ax, m), _inner(AHy, AHy, n)).sqrt().clamp_min(1e-300)
        mismatches.append((_inner(Ax, y, m) - _inner(x, AHy, n)).abs() / size)
    mismatch = float(torch.stack(mismatches).max())
    if not mismatch <= tol:
        raise ValueError(
            f"the adjoint of {A!r} is wrong: <Ax, y> and <x, A.H y> differ by {mismatch:.2g} of their size, "
            f"above {tol:g}. The adjoint is the conjugate transpose, which need not be the inverse"
        )
    return mismatch


@torch.no_grad()
def spectral_norm(A: LinearOp, tol: float, max_iter: int) -> Tensor:
    """Golub-Kahan bidiagonalisation. Its largest singular value needs no reorthogonalisation."""
    if max_iter < 1:
        raise ValueError(f"max_iter must be positive, but is {max_iter}")
    like, u = _sample(A, None, None, torch.get_default_dtype())
    precision = real_dtype(like.dtype)
    forward, adjoint = A._plan(precision, like.device)

    def orthonormalise(w: Tensor, last: Tensor, weight: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
        axes = (..., *(None,) * ndim)
        w = w - weight[axes] * last
        length = torch.linalg.vector_norm(w.reshape(*weight.shape, -1), dim=-1)
        return w / torch.where(length > 0, length, 1)[axes], length

    n, m = len(A.in_shape), len(A.out_shape)
    estimate = beta = torch.zeros(like.shape[: like.ndim - n], dtype=precision, device=like.device)
    v, _ = orthonormalise(_random(A.in_shape, like.dtype, like.device, 1), torch.zeros_like(like), beta, n)
    u = torch.zeros_like(u)
    alphas, betas = [], []
    for step in range(1, max_iter + 1):
        u, alpha = orthonormalise(forward(v), u, beta, m)
        v, beta = orthonormalise(adjoint(u), v, alpha, n)
        alphas.append(alpha)
        betas.append(beta)
        if step % 8 == 0 or step == max_iter:
            diagonal, upper = torch.stack(alphas, -1).cpu(), torch.stack(betas, -1)[..., :-1].cpu()
            if not (diagonal.isfinite().all() and upper.isfinite().all()):
                raise ValueError(f"{A!r} gives NaN or Inf, so it has no norm")
            bidiagonal = torch.diag_embed(diagonal) + torch.diag_embed(upper, 1)
            last, estimate = estimate, torch.linalg.svdvals(bidiagonal.double())[..., 0].to(estimate)
            if (estimate - last <= tol * estimate).all():
                break
    return estimate


def to_dense(A: LinearOp, dtype: torch.dtype | None) -> Tensor:
    """Apply A to the columns of the identity, a few at a time."""
    m, n, items = math.prod(A.out_shape), math.prod(A.in_shape), math.prod(A.batch_shape)
    if items * m * n > _MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{A!r} has {items * m * n:,} entries ({m:,} x {n:,} an item), "
            f"but the limit of to_dense() is {_MAX_DENSE_ENTRIES:,}"
        )
    like, _ = _sample(A, dtype, None, torch.get_default_dtype())
    batch = like.shape[: like.ndim - len(A.in_shape)]
    index = torch.arange(n, device=like.device)
    columns = []
    for chunk in index.split(max(1, _CHUNK_ENTRIES // (max(items, 1) * max(m, n)))):
        units = (chunk[:, None] == index).to(like.dtype).reshape(-1, *(1,) * len(batch), *A.in_shape)
        columns.append(A(units).reshape(len(chunk), *batch, m))
    return torch.cat(columns).movedim(0, -1)
