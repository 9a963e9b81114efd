"""How far the gradient at b is from the exact one, for each form, on 128² photographs over wavelets."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from common import header, parser, require, row
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops

SIZE, IMAGES, NOISES = 128, ("camera", "ascent", "aero"), (0.003, 0.01, 0.03)
WAYS = "`bpdn`", "`bpdn`, `tol=1e-6` in float64", "`lasso`", "`penalized`"


def measurements() -> Iterator[tuple[str, l1.LinearOp]]:
    shape = (SIZE, SIZE)
    yield "deblurring, std 1", ops.Blur.gaussian(shape, 1.0)
    yield "deblurring, std 2", ops.Blur.gaussian(shape, 2.0)
    yield "inpainting, half the pixels", ops.Diagonal((torch.rand(shape) < 0.5).float())
    yield "MRI, 4 coils at 4x", ops.Sense(l1.problems.coil_maps(4, SIZE), l1.mri.line_mask(shape, 4, calibration=12))


def pulled_back(
    A: l1.LinearOp, x_bar: Tensor, form: Callable[..., l1.Solution], b: Tensor, parameter: float, **keywords: Any
) -> tuple[Tensor, l1.Solution]:
    b = b.detach().requires_grad_()
    solution = form(A, b, parameter, **keywords)
    require(solution.converged, f"{form.__name__} did not converge")
    return torch.autograd.grad(solution.x, b, x_bar.to(solution.x.dtype))[0], solution


def errors(A: l1.LinearOp, b: Tensor, sigma: float) -> list[float]:
    """For each of `WAYS`, on the same point of the Pareto curve and for the same random gradient at x."""
    gradient = partial(pulled_back, A, torch.randn_like(A.H(b)))
    precise = b.to(torch.promote_types(b.dtype, torch.float64))
    exact, optimum = gradient(l1.bpdn, precise, sigma, tol=1e-8, max_iter=50_000)
    pairs = [(gradient(l1.bpdn, b, sigma)[0], exact), (gradient(l1.bpdn, precise, sigma, tol=1e-6)[0], exact)]
    for form, parameter, tol in (l1.lasso, optimum.tau.item(), 1e-8), (l1.penalized, optimum.lam.item(), 1e-10):
        exact = gradient(form, precise, parameter, tol=tol, x0=optimum.x.detach(), max_iter=50_000)[0]
        pairs.append((gradient(form, b, parameter)[0], exact))
    return [((found - exact).norm() / exact.norm()).item() for found, exact in pairs]


def main() -> None:
    device = parser(__doc__).parse_args().device
    torch.manual_seed(0)
    header("Gradient's error, median and most", *WAYS)
    for name, measure in measurements():
        A, table = (measure @ ops.Wavelet((SIZE, SIZE), "db4").H).to(device), []
        for image, level in product(IMAGES, NOISES):
            clean = measure(l1.problems.sample_image(image, SIZE).to(device))
            noise = level * torch.randn_like(clean) * (clean != 0)
            table.append(errors(A, clean + noise, noise.norm().item()))
        row(name, *(f"{statistics.median(column):.0%}, {max(column):.0%}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
