"""`l1pareto demo`: two problems that need no files, and one picture of them."""

import time
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.ticker import LogLocator
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import mri, problems
from torch_l1pareto import operators as ops
from torch_l1pareto.cli import common, pictures
from torch_l1pareto.distributed import _choose_device

_SHAPE = (256, 256)
_CURVE_POINTS = 10


@dataclass(frozen=True)
class _Example:
    name: str
    caption: str  # of `given`
    truth: Tensor
    given: Tensor  # what one would look at without solving
    A: l1.LinearOp
    basis: l1.LinearOp
    b: Tensor
    sigma: float
    white: float

    def error(self, image: Tensor) -> float:
        return float((image.abs() - self.truth).norm() / self.truth.norm())


def _examples(device: torch.device) -> list[_Example]:
    generator = torch.Generator().manual_seed(0)

    def measure(clean: Tensor, level: float) -> tuple[Tensor, float]:
        noise = level * torch.randn(clean.shape, dtype=clean.dtype, generator=generator).to(device) * (clean != 0)
        return clean + noise, float(noise.norm())

    camera, phantom = problems.sample_image("camera", _SHAPE).to(device), problems.phantom(_SHAPE).to(device)
    blur = ops.Blur(_SHAPE, torch.eye(11) / 11).to(device)
    sense = ops.Sense(problems.coil_maps(8, _SHAPE), mri.poisson_disc_mask(_SHAPE, 6)).to(device)
    db4, haar = ops.Wavelet(_SHAPE, "db4").to(device), ops.Wavelet(_SHAPE, "haar").to(device)
    shaken, kspace = measure(blur(camera), 0.002), measure(sense(phantom), 0.005)
    return [
        _Example("Deblurring", "Camera shake", camera, shaken[0], blur @ db4.H, db4, *shaken, white=1),
        _Example("MRI", "8 coils, 1/6 sampled", phantom, sense.H(kspace[0]), sense @ haar.H, haar, *kspace, white=0.6),
    ]


def run(arguments: Namespace) -> int:
    device = _choose_device(arguments.device)
    common.check_suffix(arguments.output, [".png"], "-o")
    common.prepare([arguments.output], set())
    common.say(arguments, "Solving min |x|_1 with |Ax - b|_2 <= sigma. The first run also compiles the kernels.")
    drawing = pictures.figure(9.2, 5.8)
    # Apart, or the plots' labels would shrink the images.
    left, right = drawing.subfigures(1, 2, squeeze=False, width_ratios=(5.5, 3.7))[0]
    rows = zip(*left.subplots(2, 2).T, right.subplots(2), strict=True)
    converged = True
    for example, row in zip(_examples(device), rows, strict=True):
        curve = _pareto_points(example)  # first, so that the time below is not the compiler's
        started = time.perf_counter()
        solution = l1.bpdn(example.A, example.b, example.sigma, history=True)
        image = example.basis.H(solution.x)
        error, seconds = example.error(image), time.perf_counter() - started
        common.say(
            arguments,
            f"{example.name + ':':<11} error {example.error(example.given):.3f} -> {error:.3f}, "
            f"gap {solution.gap:.1e}, {solution.iterations} iterations, {seconds:.2f} s, "
            f"{l1.Status(int(solution.status)).name}",
        )
        converged &= bool(solution.converged)
        for axes, title, shown in zip(row, (example.caption, "Recovered"), (example.given, image), strict=False):
            axes.imshow(shown.abs().numpy(force=True), cmap="gray", vmin=0, vmax=example.white, interpolation="lanczos")
            axes.set_title(f"{title}: error {example.error(shown):.1%}", fontsize=10)
            axes.set_axis_off()
        _draw_path(row[2], example, solution, curve)
    pictures.save(drawing, arguments.output)
    common.say(arguments, f"Wrote {arguments.output}")
    return common.DONE if converged else common.UNCONVERGED


def _pareto_points(example: _Example) -> list[tuple[float, float]]:
    """Points (τ, φ(τ)) from τ = 0 to just short of the solution, each solve started from the one before."""
    top = float(example.b.norm())
    points, solution = [(0.0, top)], None
    for step in range(1, _CURVE_POINTS):
        sigma = top * (example.sigma / top) ** (step / _CURVE_POINTS)
        solution = l1.bpdn(example.A, example.b, sigma, x0=solution, tol=1e-3, on_failure="ignore")
        points.append((float(solution.tau), float(solution.residual_norm)))
    return points


def _draw_path(axes: Any, example: _Example, solution: l1.Solution, curve: Sequence[tuple[float, float]]) -> None:
    assert solution.history is not None
    end = float(solution.tau), float(solution.residual_norm)
    axes.plot(*zip(*curve, end, strict=True), color="0.75", linewidth=4, label="Pareto curve")
    residuals, best = solution.history.residual_norm.cummin(0)  # accelerated steps do not descend monotonically
    path = solution.history.tau[best].tolist(), residuals.tolist()
    axes.plot(*path, ".-", color="tab:blue", linewidth=0.8, markersize=4, label="best fit so far")
    axes.axhline(example.sigma, color="0.3", linestyle="--", linewidth=0.8, label="noise level σ")
    axes.plot(*end, "*", color="tab:red", markersize=12, label="solution")
    axes.set(yscale="log", xlabel="‖x‖₁", ylabel="‖Ax − b‖₂")
    axes.set_title(f"{solution.iterations} iterations, gap {solution.gap:.1%}", fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.minorticks_off()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.legend(frameon=False, fontsize=8, loc="upper right")
