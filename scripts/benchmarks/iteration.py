"""What an iteration costs beyond the operator's two products, and how time and memory grow with the problem.

The products are timed alone, both by the fast path that the solver uses and as a user's calls, A.H(A(x)).
Each row runs in a process of its own.
"""

from __future__ import annotations

import math
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from common import header, headline, now, parser, row

import torch_l1pareto as l1
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.linop.host import on_host

ROWS = [
    *(("deblurring", size, 1, False) for size in (256, 512, 1024, 2048)),
    ("deblurring", 256, 10, False),
    ("deblurring", 256, 1, True),
    ("deblurring", 1024, 1, True),
    *(("MRI, 8 coils", size, 1, False) for size in (256, 1024)),
    ("MRI, 8 coils", 256, 10, False),
]


def problem(kind: str, size: int, batch: int, device: torch.device) -> tuple[l1.LinearOp, torch.Tensor]:
    torch.manual_seed(0)
    image, shape = l1.problems.sample_image("camera", size), (size, size)
    if kind == "deblurring":
        measure, image = ops.Blur.gaussian(shape, 1.0), image.double()
    else:
        measure = ops.Sense(l1.problems.coil_maps(8, size), l1.mri.line_mask(shape, 4, calibration=size // 10))
    clean = measure(image)
    b = clean + 0.01 * clean.abs().square().mean().sqrt() * torch.randn(batch, *clean.shape) * (clean != 0)
    return (measure @ ops.Wavelet(shape).H).to(device), b.to(device)


def peak_bytes(A: l1.LinearOp, b: torch.Tensor, sigma: float, steps: int) -> float:
    """The growth of the process during a solve; NaN where the system does not tell."""
    if b.is_cuda:
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        l1.bpdn(A, b, sigma, tol=1e-12, max_iter=steps, on_failure="ignore")
        return torch.cuda.max_memory_allocated() - before
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return math.nan
    sizes = [int(statm.read_text().split()[1])]
    keywords = {"tol": 1e-12, "max_iter": steps, "on_failure": "ignore"}
    solver = threading.Thread(target=l1.bpdn, args=(A, b, sigma), kwargs=keywords)
    solver.start()
    while solver.is_alive():
        sizes.append(int(statm.read_text().split()[1]))
        time.sleep(0.002)
    return 4096 * (max(sizes) - sizes[0])


class Stamped(l1.LinearOp):
    """An operator that notes when the solver asks for each product."""

    _declares_batch = True

    def __init__(self, operand: l1.LinearOp, stamps: list[float]) -> None:
        super().__init__(operand.in_shape, operand.out_shape)
        self.operand, self.stamps = operand, stamps

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Any, ...]:
        def stamped(product: Any) -> Any:
            inner = getattr(product, "on_arrays", product)

            def call(x: Any) -> Any:
                self.stamps.append(now())
                return inner(x)

            return call if inner is product else on_host(call)

        return tuple(map(stamped, self.operand._plan(dtype, device)))

    def _measured(self) -> tuple[l1.LinearOp, torch.Tensor] | None:
        found = self.operand._measured()
        return found and (Stamped(found[0], self.stamps), found[1])


def seconds_a_pair(pair: Callable[[], Any]) -> float:
    pair()
    start = now()
    for _ in range(8):
        pair()
    return (now() - start) / 8


def measure(kind: str, size: int, batch: int, finish: bool, device: torch.device) -> tuple[float, ...]:
    """Seconds for a pair of products in the solver and alone, memory in copies of x and b, and seconds for calls."""
    l1.bp(*problem(kind, 192, min(batch, 2), device), max_iter=90 if finish else 10, on_failure="ignore")  # loads
    A, b = problem(kind, size, batch, device)
    sigma, steps = (0.0, 90) if finish else (0.011 * b[0].norm().item(), 20)
    x, (fastest, _) = A.H(b), A._measured() or (A, None)
    forward, adjoint = fastest._plan(b.real.dtype, device)
    memory = peak_bytes(A, b, sigma, steps) / (x.nbytes + b.nbytes)
    rounds, end = [], now() + 8
    while len(rounds) < 3 or now() < end:  # by turns, so that all three meet the same state of the machine
        timed = Stamped(A, [])
        l1.bpdn(timed, b, sigma, tol=1e-12, max_iter=steps, on_failure="ignore")
        with iterating(device):
            alone = seconds_a_pair(lambda: adjoint(forward(x)))
        rounds.append(((timed.stamps[-1] - timed.stamps[-25]) / 12, alone, seconds_a_pair(lambda: A.H(A(x)))))
    seconds, alone, called = map(statistics.median, zip(*rounds, strict=True))
    return seconds, alone, memory, called


def main() -> None:
    device, found = torch.device(parser(__doc__).parse_args().device), {}
    times = "Iteration, ms", "Products, ms", "Overhead", "As calls, ms", "Overhead over those"
    header("Problem", "Image", "Batch", "Stage", *times, "Memory over x and b")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for key in ROWS:
            kind, size, batch, finish = key
            seconds, alone, memory, called = found[key] = pool.apply(measure, (*key, device))
            against = (text for base in (alone, called) for text in (f"{1e3 * base:.2f}", f"{seconds / base - 1:.0%}"))
            stage = "primal-dual" if finish else "first"
            row(kind, f"{size}²", batch, stage, f"{1e3 * seconds:.2f}", *against, f"{memory:.0f}")
    overheads = [100 * (seconds / alone - 1) for seconds, alone, *_ in found.values()]
    headline("Overhead of an iteration, percent (the median)", statistics.median(overheads), at_most=30)
    headline("Overhead of an iteration, percent (the most)", max(overheads), at_most=30)
    small, large, batched = (found["deblurring", *key, False] for key in ((256, 1), (2048, 1), (256, 10)))
    headline(
        "Iteration time from 256² to 2048², over the growth of n log n", large[0] / small[0] / (64 * 22 / 16), at_most=1
    )
    headline("Iteration time at ten times the batch, over ten", batched[0] / small[0] / 10, at_most=1)
    headline("Memory from 256² to 2048², over the growth of n", large[2] / small[2], at_most=1)
    headline("Memory at ten times the batch, over ten", batched[2] / small[2], at_most=1)


if __name__ == "__main__":
    main()
