"""Time a training step through the solver beside cvxpylayers, and the backward pass beside the forward one.

python scripts/benchmarks/layer.py [--only peer|deblur] [--device cpu]
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

# The peer's ordinary set-ups; its dense mode of differentiation is slower than any. The fastest that is right counts.
PEER_SETUPS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "SCS, eps 1e-6": {"eps": 1e-6},
    "Clarabel": {"solve_method": "Clarabel"},
    "Clarabel, one job": {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1},
}
AGREEMENT = (0.01, 0.1, 0.1)  # the largest relative distances in x and in the gradients at A and b


class Step(NamedTuple):
    forward: float
    backward: float
    results: tuple[Tensor, ...]  # x and the gradients


def timed_step(solve: Callable[..., Tensor], inputs: tuple[Tensor, ...], loss: Callable[..., Tensor], n: int) -> Step:
    """The median times of `n` steps."""

    def now() -> float:
        if inputs[0].device.type != "cpu":
            torch.accelerator.synchronize(inputs[0].device)
        return time.perf_counter()

    times = []
    for _ in range(n):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        started, x, solved = now(), solve(*leaves), now()
        gradients = torch.autograd.grad(loss(x), leaves)
        times.append((solved - started, now() - solved))
    forward, backward = map(statistics.median, zip(*times, strict=True))
    return Step(forward, backward, tuple(tensor.detach().cpu() for tensor in (x, *gradients)))


def peer_layer(m: int, n: int, sigma: float, setup: dict[str, Any]) -> Callable[..., Tensor]:
    """Built once, outside the timing."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    A, b, x = cp.Parameter((m, n)), cp.Parameter(m), cp.Variable(n)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm2(A @ x - b) <= sigma]), [A, b], [x])
    return lambda A, b: layer(A, b, solver_args=dict(setup))[0]


def against_peer(device: torch.device, batch: int = 32, m: int = 64, n: int = 256) -> bool:
    A = torch.randn(m, n, dtype=torch.float64) / m**0.5
    truth = torch.randn(batch, n, dtype=torch.float64) * (torch.rand(batch, n).argsort(1) < round(0.04 * n))
    b, sigma = truth @ A.T + 0.01 * torch.randn(batch, m, dtype=torch.float64), 0.01 * m**0.5
    direction = torch.randn_like(truth)

    def loss(x: Tensor) -> Tensor:
        return (x * direction.to(x.device)).sum()

    def ours(repeats: int, **keywords: Any) -> Step:
        return timed_step(lambda A, b: l1.bpdn(A, b, sigma, **keywords).x, (A.to(device), b.to(device)), loss, repeats)

    exact, steps = ours(1, tol=1e-9, gap_tol=1e-9), {"ours, defaults": ours(15), "ours, tol 1e-6": ours(15, tol=1e-6)}
    for name, setup in PEER_SETUPS.items():
        steps[f"cvxpylayers, {name}"] = timed_step(peer_layer(m, n, sigma, setup), (A, b), loss, 1)
    print(f"BPDN, batch {batch}, dense {m} x {n}, float64. Distances are from our solve at tol 1e-9.\n")
    print("| Solver | Forward, ms | Backward, ms | Distance in x | in dA | in db |\n|---|---|---|---|---|---|")
    right = {}
    for name, step in steps.items():
        distances = [((a - b).norm() / b.norm()).item() for a, b in zip(step.results, exact.results, strict=True)]
        print(f"| {name} | {1e3 * step.forward:.1f} | {1e3 * step.backward:.1f} |", *(f"{d:.1e} |" for d in distances))
        if all(distance <= limit for distance, limit in zip(distances, AGREEMENT, strict=True)):
            right[name] = step.forward + step.backward
    own, peer = (
        min(filter(lambda k: k.startswith(who), right), key=right.get, default=None) for who in ("ours", "cvx")
    )
    if own is None or peer is None:
        print("\nThe answers do not agree")
        return False
    usual = steps["cvxpylayers, defaults"]
    print(f"\n{own} is {right[peer] / right[own]:.0f} times faster than {peer}; the target is 50")
    print(f"It is {(usual.forward + usual.backward) / right[own]:.0f} times faster than the peer at its defaults\n")
    return right[peer] >= 50 * right[own]


def deblurring(device: torch.device, size: int = 256, noise: float = 0.01) -> bool:
    image, W = l1.problems.sample_image("camera", size).to(device), ops.Wavelet((size, size), "db4")
    print(f"Deblurring {size} x {size}, float32, gradients to the kernel and b.\n")
    print("| Form | Blur's std | Forward, ms | Backward, ms | Ratio |\n|---|---|---|---|---|")
    ratios = []
    for form, parameter in ((l1.bpdn, noise * size), (l1.penalized, noise)):
        for std in (1, 2):
            blur = ops.Blur.gaussian((size, size), std)
            inputs = (blur.kernel.to(image), blur(image) + noise * torch.randn_like(image))

            def solve(kernel: Tensor, b: Tensor, form: Any = form, parameter: float = parameter) -> Tensor:
                return form(ops.Blur((size, size), kernel) @ W.H, b, parameter).x

            step = timed_step(solve, inputs, lambda x: (W.H(x) - image).square().sum(), 3)
            ratios.append(step.backward / step.forward)
            print(
                f"| {form.__name__} | {std} | {1e3 * step.forward:.0f} | {1e3 * step.backward:.0f} | {ratios[-1]:.2f} |"
            )
    print(f"\nThe largest ratio is {max(ratios):.2f}; the target is 1")
    return max(ratios) <= 1


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("peer", "deblur"))
    parser.add_argument("--device", type=torch.device, default="cpu", help="ours; the peer runs on the CPU")
    arguments = parser.parse_args()
    met = []
    for name, benchmark in (("peer", against_peer), ("deblur", deblurring)):
        if arguments.only in (None, name):
            torch.manual_seed(0)
            met.append(benchmark(arguments.device))
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
