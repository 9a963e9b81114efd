"""A large batch in the solver's chunks or lanes, beside the same batch in one piece and a loop over its items."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from common import header, headline, now, parser, require, row
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

Case = tuple[str, Callable[[Any], l1.LinearOp], Tensor, Callable[..., l1.Solution]]  # an operator for any items, and x


def crops(count: int, size: int) -> Tensor:
    image = l1.problems.sample_image("camera", 2 * size).float()
    return torch.stack([image[i : i + size, j : j + size] for i, j in torch.randint(size, (count, 2)).tolist()])


def cases(device: str) -> Iterator[Case]:
    def over_wavelets(A: l1.LinearOp, *arguments: Any, **keywords: Any) -> l1.Solution:
        return l1.bpdn(A @ ops.Wavelet(A.in_shape).H, *arguments, **keywords)

    shape = 256, 256
    blur, small = (ops.Blur.gaussian((size, size), 1.5).to(device) for size in (256, 64))
    variation = partial(l1.bpdn_analysis, transform=ops.FiniteDifference(shape), norm=l1.GroupL1(dim=0))
    yield "deblurring, 256²", lambda _: blur, crops(64, 256), over_wavelets
    yield "deblurring, 64²", lambda _: small, crops(512, 64), over_wavelets
    yield "deblurring, 256², total variation", lambda _: blur, crops(48, 256), variation
    sense = ops.Sense(l1.problems.coil_maps(8, 256), l1.mri.line_mask(shape, 4, calibration=25)).to(device)
    yield "MRI, 8 coils, 256²", lambda _: sense, crops(16, 256), over_wavelets
    matrices = torch.randn(16, 600, 2560, device=device) / 600**0.5
    spikes = torch.randn(16, 2560) * (torch.rand(16, 2560) < 0.03)
    yield "a dense 600 x 2560 matrix for each item", lambda items: ops.Matrix(matrices[items]), spikes, l1.bpdn


def measure(operator: Callable[[Any], l1.LinearOp], x: Tensor, solve: Callable[..., l1.Solution]) -> list[float]:
    """The best seconds by default, in one piece and in a loop, taken by turns."""
    A = operator(slice(None))
    clean = A(x)
    noise = 0.01 * clean.abs().square().mean().sqrt() * torch.randn_like(clean) * (clean != 0)
    b, sigma = clean + noise, noise.flatten(1).norm(dim=1)
    ways = (
        lambda: [solve(A, b, sigma)],
        lambda: [solve(A, b, sigma, max_memory=math.inf)],
        lambda: [solve(operator(item), b[item], sigma[item]) for item in range(len(b))],
    )
    best, norms = [math.inf] * len(ways), []
    for way in 2 * [*range(len(ways))]:
        start, solutions = now(), ways[way]()
        best[way] = min(now() - start, best[way])
        require(all(solution.converged.all() for solution in solutions), "an item did not converge")
        norms.append(torch.cat([solution.tau.flatten() for solution in solutions]))
    require(all(torch.allclose(norm, norms[0], rtol=1e-2) for norm in norms), "the norms differ by more than the gap")
    return best


def main() -> None:
    device, speedups = parser(__doc__).parse_args().device, []
    torch.manual_seed(0)
    header("Batch of", "Items", "By default, s", "In one piece, s", "In a loop, s", "Speed-up over the faster")
    for name, operator, x, solve in cases(device):
        seconds = measure(operator, x.to(device), solve)
        speedups.append(min(seconds[1:]) / seconds[0])
        row(name, len(x), *(f"{value:.2f}" for value in seconds), f"{speedups[-1]:.2f}")
    headline("A large batch, speed-up over one piece and a loop (the least)", min(speedups))


if __name__ == "__main__":
    main()
