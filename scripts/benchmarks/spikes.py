"""BPDN for spikes under a wide pulse or a running sum, at low noise, beside spgl1 on SciPy's and NumPy's products."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import starmap
from statistics import geometric_mean
from typing import Any

import numpy as np
import spgl1
import torch
from common import best_time, header, headline, parser, require, row
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

# A name, our operator, the peer's two products, and the number of spikes.
Case = tuple[str, l1.LinearOp, Callable[..., Any], Callable[..., Any], int]

_NOISE = 0.003  # of ‖Ax‖
_TIGHT = 1e-5  # a gap that asks for the minimiser
_PEER_LIMIT = 9999  # iterations: one under ours, at which it would raise an IndexError


def pulses() -> Iterator[tuple[str, tuple[int, ...], np.ndarray, int]]:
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


def running_sum(ndim: int, x: torch.Tensor, backwards: bool = False) -> torch.Tensor:
    for axis in range(-ndim, 0):
        x = x.flip(axis).cumsum(axis).flip(axis) if backwards else x.cumsum(axis)
    return x


def numpy_sum(shape: tuple[int, ...], x: np.ndarray, step: int = 1) -> np.ndarray:
    x = x[::step].reshape(shape)
    for axis in range(len(shape)):
        x = x.cumsum(axis)
    return x.ravel()[::step]


def convolution(name: str, shape: tuple[int, ...], pulse: np.ndarray, count: int) -> Case:
    A = ops.Convolution(shape, pulse if len(shape) == 1 else np.outer(pulse, pulse), "zero")
    return name, A, partial(blur, shape, pulse), partial(blur, shape, pulse), count


def cases() -> Iterator[Case]:
    yield from starmap(convolution, pulses())
    for shape in (3000,), (64, 64):
        ours, peers = partial(running_sum, len(shape)), partial(numpy_sum, shape)
        A = l1.FunctionOp(ours, partial(ours, backwards=True), shape, shape)
        yield "Running sum", A, peers, partial(peers, step=-1), 20
    yield convolution("Gaussian, std 2", (256, 256), np.exp(-(np.arange(-8.0, 9) ** 2) / 8), 1000)


def cost_and_error(seconds: float, x: np.ndarray, truth: np.ndarray) -> list[str]:
    return [f"{1e3 * seconds:,.0f}", f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.2f}"]


def penalized_times(A: l1.LinearOp, b: torch.Tensor, lam: float) -> list[str]:
    """Those of that form at its defaults, and of its backward pass."""
    b = b.clone().requires_grad_()
    forward, solution = best_time(partial(l1.penalized, A, b, lam, on_failure="ignore"), 1)
    x_bar = torch.randn(A.in_shape, dtype=solution.x.dtype, generator=torch.Generator().manual_seed(0)).to(b.device)
    backward = best_time(partial(torch.autograd.grad, solution.x, b, x_bar, retain_graph=True), 1)[0]
    return [f"{1e3 * forward:,.0f}" + ("" if solution.converged else ", unproved"), f"{1e3 * backward:,.0f}"]


def main() -> None:
    device, rng, speedups = parser(__doc__).parse_args().device, np.random.default_rng(0), []
    logging.disable()  # the peer's remarks on its line search
    columns = "spgl1, ms", "Its error", "Ours, ms", "Our error", "Tight, ms", "Tight error"
    header("Operator", "Samples", "Spikes", *columns, "Penalized, ms", "Its backward, ms")
    for name, A, product, adjoint, count in cases():
        n = int(np.prod(shape := A.in_shape))
        truth, noise = rng.permutation(np.r_[0.5 + rng.random(count), np.zeros(n - count)]), rng.standard_normal(n)
        if np.iscomplexobj(product(truth)):
            truth, noise = truth * np.exp(2j * np.pi * rng.random(n)), noise + 1j * rng.standard_normal(n)
        sigma = _NOISE * np.linalg.norm(product(truth))
        b = product(truth) + sigma * noise / np.linalg.norm(noise)
        solve = partial(l1.bpdn, A.to(device), data := torch.from_numpy(b).view(shape).to(device), sigma)
        reference = LinearOperator((n, n), product, adjoint, dtype=b.dtype)
        peer = partial(spgl1.spg_bpdn, reference, b, sigma, iter_lim=_PEER_LIMIT)
        require(solve().converged & solve(gap_tol=_TIGHT).converged, "no proof")
        solves = best_time(solve, 1), best_time(partial(solve, gap_tol=_TIGHT), 1)
        peer_seconds, (peer_x, *_) = best_time(peer, 1)
        cells = cost_and_error(peer_seconds, peer_x, truth)
        for seconds, solution in solves:
            require(solution.tau <= 1.01 * abs(peer_x).sum(), "our one-norm is above the peer's")
            cells += cost_and_error(seconds, solution.x.cpu().numpy().ravel(), truth)
        cells += penalized_times(A.to(device), data, solves[1][1].lam.item())
        speedups.append([peer_seconds / seconds for seconds, _ in solves])
        row(name, " x ".join(f"{size:,}" for size in shape), count, *cells)
    for gap, values in zip(("default", "tight"), zip(*speedups, strict=True), strict=True):
        headline(f"Spikes at the {gap} gap, speed-up over spgl1 (geometric mean)", geometric_mean(values))


if __name__ == "__main__":
    main()
