"""Peak memory of forward plus backward through a deblurring solve, at few iterations and at many."""

from __future__ import annotations

import multiprocessing
import resource
import sys

from common import header, headline, parser, row


def measure(iterations: int, size: int, batch: int, device_name: str) -> tuple[float, float, int]:
    """In a new process: its peak in MiB before and after the step, and the iterations that were taken."""
    import torch  # not in the parent, from whose size a child's count starts

    import torch_l1pareto as l1
    from torch_l1pareto import operators as ops

    device = torch.device(device_name)

    def peak() -> float:
        if device.type != "cpu":
            return torch.accelerator.max_memory_allocated(device) / 2**20
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    def step(size: int) -> int:
        image, W = l1.problems.sample_image("camera", size).to(device, torch.float64), ops.Wavelet((size, size))
        blur = ops.Blur.gaussian((size, size), 2)
        b = (blur(image) + 0.01 * torch.randn(batch, size, size).to(image)).requires_grad_()
        A = ops.Blur((size, size), blur.kernel.to(image).requires_grad_()) @ W.H
        # The tolerance is out of reach, so that both solves use all their iterations.
        solution = l1.bpdn(A, b, 0.01 * size, tol=1e-14, max_iter=iterations, on_failure="ignore")
        (W.H(solution.x) - image).square().sum().backward()
        return int(solution.iterations.min())

    torch.manual_seed(0)
    step(32)  # loads the kernels
    before, taken = peak(), step(size)
    return before, peak(), taken


def main() -> None:
    problem, peaks = (256, 2, parser(__doc__).parse_args().device), []
    header("Iterations", "Peak, MiB", "Of which the step, MiB")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.apply(measure, (200, *problem))  # compiling would inflate the first peak
        for iterations in (50, 2000):
            before, after, taken = pool.apply(measure, (iterations, *problem))
            peaks.append(after)
            row(taken, f"{after:.0f}", f"{after - before:.0f}")
    headline("Forward and backward, peak memory at 2,000 iterations over 50", peaks[1] / peaks[0], at_most=1.05)


if __name__ == "__main__":
    main()
