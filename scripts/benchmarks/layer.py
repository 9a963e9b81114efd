"""Time a training step through the solver beside cvxpylayers, and the backward pass beside the forward one."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from common import best_time, header, headline, now, parser, require, row
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# The peer's backend and its options. The fastest set-up that is roughly right counts, and the last is the reference.
# Each names its backend, since one ignores another's options in silence.
PEER_SETUPS: dict[str, tuple[str, dict[str, Any]]] = {
    "Moreau, its default": ("MOREAU", {}),
    "Moreau, QDLDL": ("MOREAU", {"ipm_settings": {"direct_solve_method": "qdldl"}}),
    "Moreau at 1e-11": ("MOREAU", {"ipm_settings": TIGHT}),
    "SCS": ("DIFFCP", {}),
    "SCS, eps 1e-6": ("DIFFCP", {"eps": 1e-6}),
    "Clarabel": ("DIFFCP", {"solve_method": "Clarabel"}),
    "Clarabel, one job": ("DIFFCP", {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}),
    "Clarabel at 1e-11": ("DIFFCP", {"solve_method": "Clarabel", **TIGHT}),
}
AGREEMENT = (0.01, 0.1, 0.1)  # the largest relative distances in x and in the gradients at A and b


class Step(NamedTuple):
    forward: float
    backward: float
    results: tuple[Tensor, ...]  # x and the gradients


def timed_step(solve: Callable[..., Tensor], inputs: tuple[Tensor, ...], loss: Callable[..., Tensor], n: int) -> Step:
    """The median times of `n` steps."""
    times = []
    for _ in range(n):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        started, x, solved = now(), solve(*leaves), now()
        gradients = torch.autograd.grad(loss(x), leaves)
        times.append((solved - started, now() - solved))
    forward, backward = map(statistics.median, zip(*times, strict=True))
    return Step(forward, backward, tuple(tensor.detach().cpu() for tensor in (x, *gradients)))


def peer_layer(m: int, n: int, sigma: float, backend: str, options: dict[str, Any]) -> Callable[..., Tensor]:
    """Built once, outside the timing."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    A, b, x = cp.Parameter((m, n)), cp.Parameter(m), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm2(A @ x - b) <= sigma])
    layer = CvxpyLayer(problem, [A, b], [x], solver=backend, solver_args=dict(options))
    return lambda A, b: layer(A, b)[0]


def against_peer(device: torch.device, batch: int = 32, m: int = 64, n: int = 256) -> None:
    A = torch.randn(m, n, dtype=torch.float64) / m**0.5
    truth = torch.randn(batch, n, dtype=torch.float64) * (torch.rand(batch, n).argsort(1) < round(0.04 * n))
    b, sigma = truth @ A.T + 0.01 * torch.randn(batch, m, dtype=torch.float64), 0.01 * m**0.5
    direction = torch.randn_like(truth)

    def loss(x: Tensor) -> Tensor:
        return (x * direction.to(x.device)).sum()

    def ours(A: Tensor, b: Tensor) -> Tensor:
        return l1.bpdn(A, b, sigma).x

    def matrix_free(A: Tensor, b: Tensor) -> Tensor:
        return l1.bpdn(l1.FunctionOp(lambda x: x @ A.T, lambda y: y @ A, n, m), b, sigma).x

    ways = {"ours": ours, "ours, the matrix hidden in a FunctionOp": matrix_free}
    steps = {name: timed_step(solve, (A.to(device), b.to(device)), loss, 15) for name, solve in ways.items()}
    for name, setup in PEER_SETUPS.items():
        steps[f"cvxpylayers, {name}"] = timed_step(peer_layer(m, n, sigma, *setup), (A, b), loss, 3)
    header("Solver", "Forward, ms", "Backward, ms", "Distance from the last row, in x", "in dA", "in db")
    exact, right = steps["cvxpylayers, Clarabel at 1e-11"], {}
    apart = {}
    for name, step in steps.items():
        distances = apart[name] = [
            ((a - b).norm() / b.norm()).item() for a, b in zip(step.results, exact.results, strict=True)
        ]
        row(name, f"{1e3 * step.forward:,.1f}", f"{1e3 * step.backward:,.1f}", *(f"{d:.1e}" for d in distances))
        if all(distance <= limit for distance, limit in zip(distances, AGREEMENT, strict=True)):
            right[name] = step.forward + step.backward
    require(max(apart["ours"]) <= 0.01, "our solution or gradients differ from the peer's")
    peer = min(seconds for name, seconds in right.items() if name not in ways)
    headline("Training step, speed-up over cvxpylayers", peer / right["ours"], at_least=50)


def deblurring(device: torch.device, size: int = 256, noise: float = 0.01) -> None:
    image, W = l1.problems.sample_image("camera", size).to(device), ops.Wavelet((size, size), "db4")
    header("Deblurring form", "Blur's std", "Forward, ms", "Backward, ms", "Ratio")
    ratios = []
    for form, parameter in ((l1.bpdn, noise * size), (l1.penalized, noise)):
        for std in (1, 2):
            blur = ops.Blur.gaussian((size, size), std)
            inputs = (blur.kernel.to(image), blur(image) + noise * torch.randn_like(image))

            def solve(kernel: Tensor, b: Tensor, form: Any = form, parameter: float = parameter) -> Tensor:
                return form(ops.Blur((size, size), kernel) @ W.H, b, parameter).x

            step = timed_step(solve, inputs, lambda x: (W.H(x) - image).square().sum(), 3)
            ratios.append(step.backward / step.forward)
            row(form.__name__, std, f"{1e3 * step.forward:.0f}", f"{1e3 * step.backward:.0f}", f"{ratios[-1]:.2f}")
    headline("Deblurring, backward over forward (the most)", max(ratios), at_most=1)


def unrolled(device: torch.device, size: int = 128, batch: int = 8) -> None:
    def gradients(layer: torch.nn.Module, b: Tensor, x: Tensor) -> Tensor:
        return torch.cat(torch.autograd.grad((layer(b) - x).abs().square().sum(), list(layer.parameters())))

    shape = (size, size)
    sense = ops.Sense(l1.problems.coil_maps(4, size), l1.mri.line_mask(shape, 2, calibration=size // 10))
    header("Unrolled operator", "Step, ms", "Plain torch, ms", "Speed-up")
    for name, measure in ("Gaussian blur", ops.Blur.gaussian(shape, 1.0)), ("MRI, 4 coils", sense):
        layer = l1.nn.UnrolledSPG(measure @ ops.Wavelet(shape).H, 10).to(device)
        x = (torch.randn(batch, *shape) * (torch.rand(batch, *shape) < 0.1)).to(device)
        step = partial(gradients, layer, layer.A(x), x)
        step()  # compiles the kernels
        ours, found = best_time(step, 3)
        with torch.autograd.forward_ad.dual_level():  # in which nothing leaves torch, at no other cost
            plain, expected = best_time(step, 3)
        require((found - expected).norm() < 0.01 * expected.norm(), "the gradients of the two paths differ")
        row(name, f"{1e3 * ours:.0f}", f"{1e3 * plain:.0f}", f"{plain / ours:.1f}")


def main() -> None:
    device = torch.device(parser(__doc__).parse_args().device)
    for benchmark in (against_peer, deblurring, unrolled):
        torch.manual_seed(0)
        benchmark(device)


if __name__ == "__main__":
    main()
