"""BPDN for spikes under a wide pulse, at low noise, beside spgl1 on SciPy's convolution, in double precision."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

_NOISE = 0.003  # of ‖Ax‖
_TIGHT = 1e-5  # a gap that asks for the minimiser


def cases() -> Iterator[tuple[str, tuple[int, ...], np.ndarray, int]]:
    """A name, the shape of x, the Hermitian pulse along each axis, and the number of spikes."""
    t = np.arange(-24.0, 25)
    for n in 1000, 3000, 10_000:
        yield "Gaussian, std 6", (n,), np.exp(-(t**2) / 72), n // 50
    yield "Ricker, std 4", (1000,), (1 - t**2 / 16) * np.exp(-(t**2) / 32), 20
    yield "Gaussian, std 3", (64, 64), np.exp(-(t[12:-12] ** 2) / 18), 30
    for n in 1000, 3000:
        yield "Complex, std 4", (n,), np.exp(-(t**2) / 32 + 0.7j * t), n // 100


def blur(shape: tuple[int, ...], pulse: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = x.reshape(shape)
    for axis in range(len(shape)):
        x = ndimage.convolve1d(x, pulse, axis, mode="constant")
    return x.ravel()


def cost_and_error(seconds: float, x: np.ndarray, truth: np.ndarray) -> list[str]:
    return [f"{1e3 * seconds:,.0f}", f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.2f}"]


def main() -> None:
    device, rng, speedups = parser(__doc__).parse_args().device, np.random.default_rng(0), []
    logging.disable()  # the peer's remarks on its line search
    columns = "spgl1, ms", "Its error", "Ours, ms", "Our error", "Tight, ms", "Tight error"
    header("Pulse", "Samples", "Spikes", *columns)
    for name, shape, pulse, count in cases():
        n, product = int(np.prod(shape)), partial(blur, shape, pulse)
        truth, noise = rng.permutation(np.r_[0.5 + rng.random(count), np.zeros(n - count)]), rng.standard_normal(n)
        if np.iscomplexobj(pulse):
            truth, noise = truth * np.exp(2j * np.pi * rng.random(n)), noise + 1j * rng.standard_normal(n)
        sigma = _NOISE * np.linalg.norm(product(truth))
        b = product(truth) + sigma * noise / np.linalg.norm(noise)
        A = ops.Convolution(shape, pulse if len(shape) == 1 else np.outer(pulse, pulse), "zero").to(device)
        solve = partial(l1.bpdn, A, torch.from_numpy(b).view(shape).to(device), sigma)
        peer = partial(
            spgl1.spg_bpdn, LinearOperator((n, n), product, product, dtype=b.dtype), b, sigma, iter_lim=10_000
        )
        require(solve().converged & solve(gap_tol=_TIGHT).converged, "no proof")
        solves = best_time(solve, 1), best_time(partial(solve, gap_tol=_TIGHT), 1)
        peer_seconds, (peer_x, *_) = best_time(peer, 1)
        cells = cost_and_error(peer_seconds, peer_x, truth)
        for seconds, solution in solves:
            require(solution.tau <= 1.01 * abs(peer_x).sum(), "our one-norm is above the peer's")
            cells += cost_and_error(seconds, solution.x.cpu().numpy().ravel(), truth)
        speedups.append([peer_seconds / seconds for seconds, _ in solves])
        row(name, " x ".join(f"{size:,}" for size in shape), count, *cells)
    for gap, values in zip(("default", "tight"), zip(*speedups, strict=True), strict=True):
        headline(f"Spikes at the {gap} gap, speed-up over spgl1 (geometric mean)", geometric_mean(values))


if __name__ == "__main__":
    main()
