"""A matrix's two products beside those of torch, NumPy and SciPy. Single precision.

Ours are timed as a solve calls them: planned once, with recycled memory. Nobody's set-up is timed.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from common import best_time, header, headline, parser, require, row
from scipy import sparse
from torch import Tensor

from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.mode import iterating

_DENSITY = 0.05  # of x


def tomography(size: int, views: int) -> Any:
    """Parallel beams, with each pixel shared between its two nearest detectors."""
    across, down = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    detectors, pixels, blocks = int(1.42 * size) + 3, np.tile(np.arange(size**2), 2), []
    for angle in np.linspace(0, np.pi, views, endpoint=False):
        share, lower = np.modf(across * np.cos(angle) + down * np.sin(angle) + (detectors - 1) / 2)
        entries = np.r_[1 - share, share].astype(np.float32), (np.r_[lower, lower + 1].astype(int), pixels)
        blocks.append(sparse.csr_array(entries, shape=(detectors, size**2)))
    return sparse.vstack(blocks).tocsr()


def cases() -> Iterator[tuple[str, Any, int]]:
    """A name, the matrix, and the number of vectors."""
    for name, dtype in ("real", torch.float32), ("complex", torch.complex64):
        for items in 1, 4, 64:
            yield f"dense, {name}", torch.randn(600, 2560, dtype=dtype), items
    scattered = sparse.random_array((20_000, 80_000), density=5e-4, format="csr", dtype=np.float32, rng=0)
    for name, matrix in ("sparse, 10 entries a column", scattered), ("sparse, 45 views of 256²", tomography(256, 45)):
        for items in 1, 16:
            yield name, matrix, items


def peers(M: Any, vectors: Tensor) -> list[Callable[[], Any]]:
    """Torch's product with each of the vectors, and NumPy's or SciPy's. Each direction gets a matrix stored by rows."""
    if isinstance(M, Tensor):
        M, vectors = M.resolve_conj().contiguous(), vectors.squeeze(0)
        return [partial(torch.matmul, vectors, M.T), partial(np.matmul, vectors.numpy(), M.numpy().T)]
    M, columns = M.tocsr(), vectors.T.contiguous().squeeze(1)
    with warnings.catch_warnings(action="ignore"):  # of CSR being in beta
        index = torch.from_numpy(M.indptr).int(), torch.from_numpy(M.indices).int()
        rows = torch.sparse_csr_tensor(*index, torch.from_numpy(M.data), M.shape)
    return [lambda: (rows @ columns).t(), lambda: (M @ columns.numpy()).T]


def main() -> None:
    device, speedups = torch.device(parser(__doc__).parse_args().device), []
    torch.manual_seed(0)
    header("Matrix", "Shape", "Batch", "Ours, ms", "Torch, ms", "NumPy or SciPy, ms", "Speed-up over the faster")
    for name, M, items in cases():
        A, (m, n) = ops.Matrix(M).to(device), M.shape[-2:]
        x, y = (torch.randn(items, length, dtype=A.matrix.dtype) for length in (n, m))
        x *= torch.rand(items, n) < _DENSITY
        sides = zip(A._plan(torch.float32, device), (M, M.mH if isinstance(M, Tensor) else M.T), (x, y), strict=True)
        seconds = np.zeros(3)
        for product, matrix, vectors in sides:
            with iterating(device):
                product(vectors.to(device))  # compiles
                ours, answer = best_time(partial(product, vectors.to(device)))
            timed, answer = [best_time(peer) for peer in peers(matrix, vectors)], answer.cpu()
            for _, other in timed:
                require(
                    (answer - torch.as_tensor(other)).norm() < 1e-5 * answer.norm(), f"{name} differs from a peer's"
                )
            seconds += ours, *(time for time, _ in timed)
        speedups.append(min(seconds[1:]) / seconds[0])
        row(name, f"{m:,} x {n:,}", items, *(f"{1e3 * s:.2f}" for s in seconds), f"{speedups[-1]:.1f}")
    headline("Matrix products, speed-up over torch, NumPy and SciPy (the least)", min(speedups))


if __name__ == "__main__":
    main()
