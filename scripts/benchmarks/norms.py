"""What an iteration costs under each built-in norm, beside the one-norm: a blurred 256² star field in float64."""

from __future__ import annotations

import statistics

import torch
from common import header, now, parser, require, row

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

SIZE, NOISE = 256, 0.003


def main() -> None:
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    stars = torch.rand(SIZE, SIZE, dtype=torch.float64) * (torch.rand(SIZE, SIZE) < 0.03)
    blur, cell = ops.Blur.gaussian(stars.shape, 1.0), torch.arange(SIZE) // 2
    b = (blur(stars) + NOISE * torch.randn_like(stars)).to(device)
    A = (blur @ ops.Reshape((SIZE // 2, 2, SIZE), stars.shape)).to(device)
    norms = {
        "L1": l1.L1(),
        "L1, weighted": l1.L1(0.5 + torch.rand(A.in_shape, dtype=torch.float64)),
        "NonNegativeL1": l1.NonNegativeL1(),
        "GroupL1, pairs along an axis": l1.GroupL1(dim=1),
        "GroupL1, labelled 2 x 2 cells": l1.GroupL1(groups=(cell[:, None] * SIZE + cell).flatten()),
    }
    times: dict[str, list[float]] = {name: [] for name in norms}
    for _ in range(21):  # by turns, so that all meet the same state of the machine
        for name, norm in norms.items():
            start = now()
            solution = l1.bpdn(A, b, NOISE * SIZE, norm=norm.to(device))
            times[name].append(2 * (now() - start) / int(solution.n_products))
            require(solution.converged, f"{name} did not converge")
    header("Norm", "Solve over its pairs of products, ms", "Over L1's")
    for name, seconds in times.items():
        ratios = [ours / plain for ours, plain in zip(seconds, times["L1"], strict=True)]
        row(name, f"{1e3 * statistics.median(seconds):.2f}", f"{statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
