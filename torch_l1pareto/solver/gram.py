"""Least squares under a tall matrix M, compressed to n + 1 rows by the Gram matrix. All of it is in double precision.

With MᴴM = RᴴR and a least-squares fit z, ‖b − Mx‖² = ‖Rz − Rx‖² + ‖b − Mz‖². So R, over a row of zeros, poses the same
problem for the data Rz over ‖b − Mz‖. Vectors are rows, one for each item. M is dense, or real and sparse.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_l1pareto.linop.convert import with_precision

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_BLOCK = 2**19  # entries that are converted to double precision at a time
_COMPILED = 2**19  # entries, from which compiled loops save a millisecond
_STRIP = 64  # columns
_SHIFTS = (1e-14, 1e-12)  # of the diagonal, for dependent columns: about its round-off
_CANCELLED = 1e-8  # of ‖b‖²: a smaller difference of squares has too few digits


def _blocks(M: Tensor) -> Iterator[Tensor]:
    """The rows in double precision, without a copy of them all."""
    return (with_precision(block, torch.float64) for block in M.split(max(_BLOCK // M.shape[1], 256)))


def _is_compiled(M: Tensor) -> bool:
    """Whether M is worth compiled loops, and they can read it where it is."""
    readable = M.dtype in (torch.float32, torch.float64) and (M.is_contiguous() or M.T.is_contiguous())
    return readable and M.numel() >= _COMPILED


def _compiled_product(M: Tensor, vectors: Tensor, transposed: bool) -> Tensor | None:
    """The product with real vectors, for which M is read once and never converted; or None."""
    from torch_l1pareto.linop.matvec import DenseProducts, is_compiled

    if not (_is_compiled(M) and vectors.dtype == torch.float64 and is_compiled(len(vectors), M.numel())):
        return None
    products = DenseProducts((M if M.is_contiguous() else M.T).numpy())
    return torch.from_numpy(products.dense(vectors.contiguous().numpy(), transposed == M.is_contiguous()))


def forward(M: Tensor | csc_array, x: Tensor) -> Tensor:
    if not isinstance(M, Tensor):
        return torch.from_numpy(x.numpy() @ M.T)
    if (found := _compiled_product(M, x, transposed=False)) is not None:
        return found
    return torch.cat([x @ block.to(x.dtype).T for block in _blocks(M)], 1)


def adjoint(M: Tensor | csc_array, y: Tensor) -> Tensor:
    if not isinstance(M, Tensor):
        return torch.from_numpy(y.numpy() @ M)
    if (found := _compiled_product(M, y, transposed=True)) is not None:
        return found
    total, start = y.new_zeros((len(y), M.shape[1])), 0
    for block in _blocks(M):
        total += y[:, start : start + len(block)].conj() @ block.to(y.dtype)
        start += len(block)
    return total.conj().resolve_conj()


def upper_gram(M: Tensor | csc_array, known: Tensor | None = None) -> Tensor:
    """The upper triangle of MᴴM, given that of the first columns if it is `known`. Strips halve the work."""
    n, first = M.shape[1], 0 if known is None else len(known)
    if known is None and isinstance(M, Tensor) and _is_compiled(M):
        from torch_l1pareto.kernels import numba_gram

        return torch.from_numpy(numba_gram.upper_gram(M.numpy()))
    dtype = torch.complex128 if isinstance(M, Tensor) and M.is_complex() else torch.float64
    upper = torch.zeros((n, n), dtype=dtype, device="cpu")
    if known is not None:
        upper[:first, :first] = known
    if not isinstance(M, Tensor):
        upper[:, first:] = torch.from_numpy((M.T @ M[:, first:]).toarray())
        return upper.triu_()
    for block in _blocks(M):
        for start in range(first, n, _STRIP):
            stop = start + _STRIP
            upper[:stop, start:stop].addmm_(block[:, :stop].mH, block[:, start:stop])
    return upper.triu_()


class Factor(NamedTuple):
    """R is `unit` with its columns times `norms`. So columns in very different units lose no accuracy."""

    unit: Tensor
    norms: Tensor
    inverse_norms: Tensor  # zero for a column of zeros

    def solve(self, v: Tensor) -> Tensor:
        """R⁻¹v."""
        return torch.linalg.solve_triangular(self.unit.to(v.dtype), v.T, upper=True).T * self.inverse_norms

    def solve_adjoint(self, g: Tensor) -> Tensor:
        """R⁻ᴴg."""
        return torch.linalg.solve_triangular(self.unit.to(g.dtype).mH, (g * self.inverse_norms).T, upper=False).T


def factor_of(upper: Tensor) -> Factor | None:
    """The factor of an `upper_gram`, or None if its squares have left the range of double precision."""
    norms = upper.diagonal().real.sqrt()
    if not 1e-140 < norms.max() < math.inf:
        return None
    inverse = torch.where(norms > 0, 1 / norms, 0)
    gram = (upper + upper.mH).mul_(inverse).mul_(inverse.unsqueeze(1))
    for shift in _SHIFTS:
        unit, failed = torch.linalg.cholesky_ex(gram.fill_diagonal_(1 + shift), upper=True)
        if not failed:
            return Factor(unit, norms, inverse)
    return None


def _squares(v: Tensor) -> Tensor:
    return torch.linalg.vector_norm(v, dim=1, keepdim=True) ** 2


class Compressed:
    """The `matrix` and the data `b` of n + 1 rows, and the way back."""

    def __init__(self, M: Tensor | csc_array, factor: Factor, b: Tensor, g: Tensor | None = None) -> None:
        """g is Mᴴb, if that is known in double precision."""
        self._M, self._factor, self._b = M, factor, (b := with_precision(b, torch.float64))
        self.products = int(g is None)  # with M, that this has taken
        fitted = factor.solve_adjoint(adjoint(M, b) if g is None else g)
        # Under similar columns, noise makes z huge. The difference of squares does not depend on it.
        rest2 = (b2 := _squares(b)) - _squares(fitted)
        if not (kept := rest2 > _CANCELLED * b2).all():
            rest2 = rest2.where(kept, _squares(b - forward(M, factor.solve(fitted))))
            self.products += 1
        self.least_residual = rest2.sqrt()
        self.matrix = torch.nn.functional.pad(factor.unit * factor.norms, (0, 0, 0, 1)).contiguous()
        self.b = torch.cat([fitted, self.least_residual], 1).contiguous()

    def with_adjoint(self, g: Tensor) -> Tensor:
        """The shortest long vector whose adjoint is g."""
        return forward(self._M, self._factor.solve(self._factor.solve_adjoint(g)))

    def lift(self, y: Tensor) -> Tensor:
        """The long vector with the same norm, overlap with b and adjoint as a compressed one."""
        share = torch.where(self.least_residual > 0, y[:, -1:] / self.least_residual, 0)
        return forward(self._M, self._factor.solve((y - share * self.b)[:, :-1])).addcmul_(self._b, share)
