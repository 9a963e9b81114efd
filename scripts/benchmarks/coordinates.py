"""BPDN under the matrices that get coordinate descent, beside spgl1 and our own gradient steps, in double precision."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row
from scipy import sparse

import torch_l1pareto as l1

_NOISE = 0.03  # of ‖Ax‖


def cases(rng: np.random.Generator) -> Iterator[tuple[str, Any, int]]:
    """A name, the matrix, and the number of nonzeros in x."""
    scattered = sparse.random_array((5000, 50_000), density=0.002, rng=rng, data_sampler=rng.standard_normal)
    yield "sparse, 10 entries a column", scattered.tocsr(), 300
    blur = sparse.diags_array(np.hanning(25)[1:-1], offsets=range(-11, 12), shape=(30_000, 30_000))
    yield "sparse, a blur at every third sample", blur.tocsr()[::3], 150
    for m, n, k in (64, 256, 8), (256, 1024, 30):
        yield "complex Gaussian", rng.standard_normal((m, n, 2)) @ [1, 1j], k
    sensors = np.sort(rng.choice(512, 96, replace=False))
    yield "complex, a sparse array of sensors", np.exp(2j * np.pi * np.outer(sensors, np.arange(4096) / 4096)), 8


def main() -> None:
    device, rng, speedups = parser(__doc__).parse_args().device, np.random.default_rng(0), []
    logging.disable()  # the peer's remarks on its line search
    times = "Ours, ms", "By gradient steps, ms", "spgl1, ms", "Speed-up over spgl1"
    header("Matrix", "Shape", *times, "Our error in x", "spgl1's")
    for name, A, k in cases(rng):
        m, n = A.shape
        draw = (lambda size: rng.standard_normal((size, 2)) @ [1, 1j]) if A.dtype.kind == "c" else rng.standard_normal
        truth, noise = rng.permutation(np.r_[draw(k), np.zeros(n - k)]), draw(m)
        sigma = _NOISE * np.linalg.norm(A @ truth)
        b, ours = A @ truth + sigma * noise / np.linalg.norm(noise), l1.as_operator(A).to(device)
        solves = [partial(l1.bpdn, op, torch.from_numpy(b).to(device), sigma) for op in (ours, 1.0 * ours)]
        require(all(solve().converged for solve in solves), "no proof")
        (seconds, solution), (plain_seconds, _) = (best_time(solve, 1) for solve in solves)
        peer = partial(spgl1.spg_bpdn, A, b, sigma, iscomplex=A.dtype.kind == "c", iter_lim=9000)
        peer_seconds, (peer_x, *_) = best_time(peer, 1)
        require(solution.tau <= 1.01 * abs(peer_x).sum(), "our one-norm is above the peer's")
        errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in (solution.x.cpu().numpy(), peer_x)]
        speedups.append(peer_seconds / seconds)
        cells = (f"{1e3 * value:,.1f}" for value in (seconds, plain_seconds, peer_seconds))
        row(name, f"{m:,} x {n:,}", *cells, f"{speedups[-1]:.1f}", *(f"{error:.3f}" for error in errors))
    headline("Sparse and complex matrices, speed-up over spgl1 (geometric mean)", geometric_mean(speedups))


if __name__ == "__main__":
    main()
