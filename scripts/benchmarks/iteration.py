"""What an iteration costs beyond the operator's two products, and how time and memory grow with the problem.

The products are timed alone, both by the fast path and in the chunks and lanes that the solver uses, and as a user's
calls, A.H(A(x)). In the analysis form they include the two with the transform. The times of chunks are added up, and
divided by the number of lanes that run at once. Each row runs in a process of its own.
"""

from __future__ import annotations

import math
import multiprocessing
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from common import header, headline, now, parser, row

import torch_l1pareto as l1
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.lanes import side_by_side
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.linop.host import array_maps, on_host
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.linop.round_trip import offered, offering
from torch_l1pareto.solver.chunk_sizes import Division, divide
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.survey import survey

ROWS = [
    *(("deblurring", size, 1, "first") for size in (256, 512, 1024, 2048)),
    ("deblurring", 256, 10, "first"),
    *(("deblurring", size, 1, "primal-dual") for size in (256, 1024)),
    *(("MRI, 8 coils", size, 1, "first") for size in (256, 1024)),
    ("MRI, 8 coils", 256, 10, "first"),
    *((kind, size, 1, "analysis") for kind in ("deblurring", "MRI, 8 coils") for size in (256, 1024)),
]


class Case(NamedTuple):
    """BPDN over wavelets, or with a transform L, under total variation."""

    A: l1.LinearOp
    b: torch.Tensor
    L: l1.LinearOp | None

    def solve(self, sigma: float, steps: int) -> None:
        keywords: Any = {"tol": 1e-12, "max_iter": steps, "on_failure": "ignore"}
        if self.L is None:
            l1.bpdn(self.A, self.b, sigma, **keywords)
        else:
            l1.bpdn_analysis(self.A, self.b, sigma, self.L, norm=l1.GroupL1(dim=0), **keywords)


def problem(kind: str, size: int, batch: int, stage: str, device: torch.device) -> Case:
    torch.manual_seed(0)
    image, shape = l1.problems.sample_image("camera", size), (size, size)
    if kind == "deblurring":
        measure, image = ops.Blur.gaussian(shape, 1.0), image.double()
    else:
        measure = ops.Sense(l1.problems.coil_maps(8, size), l1.mri.line_mask(shape, 4, calibration=size // 10))
    clean = measure(image)
    b = clean + 0.01 * clean.abs().square().mean().sqrt() * torch.randn(batch, *clean.shape) * (clean != 0)
    if stage == "analysis":
        return Case(measure.to(device), b.to(device), ops.FiniteDifference(shape))
    return Case((measure @ ops.Wavelet(shape).H).to(device), b.to(device), None)


def peak_bytes(case: Case, sigma: float, steps: int) -> float:
    """The growth of the process during a solve; NaN where the system does not tell."""
    if case.b.is_cuda:
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        case.solve(sigma, steps)
        return torch.cuda.max_memory_allocated() - before
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return math.nan
    sizes = [int(statm.read_text().split()[1])]
    solver = threading.Thread(target=case.solve, args=(sigma, steps))
    solver.start()
    while solver.is_alive():
        sizes.append(int(statm.read_text().split()[1]))
        time.sleep(0.002)
    return 4096 * (max(sizes) - sizes[0])


class Stamped(l1.LinearOp):
    """An operator that notes when the solver asks for each product, in a list for each chunk of the batch."""

    _declares_batch = True

    def __init__(self, operand: l1.LinearOp, stamps: list[list[float]]) -> None:
        super().__init__(operand.in_shape, operand.out_shape)
        self.operand, self.stamps = operand, stamps

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Any, ...]:
        def stamped(function: Any) -> Any:
            def call(x: Any) -> Any:
                stamps.append(now())
                return function(x)

            return call

        plan, stamps = self.operand._plan(dtype, device), []
        self.stamps.append(stamps)
        if (arrays := array_maps(plan)) is None:
            return tuple(map(stamped, plan))
        forward, adjoint = map(stamped, arrays)
        if trip := offered(plan[0]):
            forward = offering(forward, trip._replace(before=stamped(trip.before), after=stamped(trip.after)))
        return on_host(forward), on_host(adjoint)

    def _measured(self, dtype: torch.dtype, pointwise: bool = False) -> Packing | None:
        found = self.operand._measured(dtype, pointwise)
        return found and replace(found, A=Stamped(found.A, self.stamps))


def seconds_a_pair(pair: Callable[[], Any]) -> float:
    pair()
    start = now()
    for _ in range(8):
        pair()
    return (now() - start) / 8


def seconds_alone(plans: list[tuple[Any, ...]], x: torch.Tensor, division: Division) -> float:
    seconds: list[float] = []

    def time_chunk(part: torch.Tensor) -> None:
        seconds.append(seconds_a_pair(lambda: [adjoint(forward(part)) for forward, adjoint in plans]))

    with iterating(x.device):
        side_by_side(time_chunk, x.split(division.size), division.lanes)
    return sum(seconds) / division.lanes


def measure(kind: str, size: int, batch: int, stage: str, device: torch.device) -> tuple[float, ...]:
    """Seconds for a pair of products in the solver and alone, memory in copies of x and b, and seconds for calls."""
    finish = stage == "primal-dual"
    problem(kind, 192, min(batch, 2), stage, device).solve(0.0, 90 if finish else 20)  # loads
    A, b, L = case = problem(kind, size, batch, stage, device)
    # The last twelve steps are timed. Over wavelets, those come after the columns may have been rescaled.
    sigma, steps = (0.0, 90) if finish else (0.011 * b[0].norm().item(), 32 if L is None else 20)
    x, packing, others = A.H(b), A._measured(b.dtype), [] if L is None else [L]
    plans = [operator._plan(b.real.dtype, device) for operator in (packing.A if packing else A, *others)]
    memory = peak_bytes(case, sigma, steps) / (x.nbytes + b.nbytes)
    division = divide(Options(), survey(A, b, (batch,)), device, None, A, *others)
    rounds, end = [], now() + 8
    while len(rounds) < 3 or now() < end:  # by turns, so that all three meet the same state of the machine
        timed = Stamped(A, [])
        case._replace(A=timed).solve(sigma, steps)
        alone = seconds_alone(plans, x, division)
        called = seconds_a_pair(lambda: [operator.H(operator(x)) for operator in (A, *others)])
        rounds.append((sum(stamps[-1] - stamps[-25] for stamps in timed.stamps) / 12 / division.lanes, alone, called))
    seconds, alone, called = map(statistics.median, zip(*rounds, strict=True))
    return seconds, alone, memory, called


def main() -> None:
    device, found = torch.device(parser(__doc__).parse_args().device), {}
    times = "Iteration, ms", "Products, ms", "Overhead", "As calls, ms", "Overhead over those"
    header("Problem", "Image", "Batch", "Stage", *times, "Memory over x and b")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for key in ROWS:
            kind, size, batch, stage = key
            seconds, alone, memory, called = found[key] = pool.apply(measure, (*key, device))
            against = (text for base in (alone, called) for text in (f"{1e3 * base:.2f}", f"{seconds / base - 1:.0%}"))
            row(kind, f"{size}²", batch, stage, f"{1e3 * seconds:.2f}", *against, f"{memory:.0f}")
    percent = [(key[-1], 100 * (seconds / alone - 1)) for key, (seconds, alone, *_) in found.items()]
    overheads = [value for stage, value in percent if stage != "analysis"]
    headline("Overhead of an iteration, percent (the median)", statistics.median(overheads), at_most=30)
    headline("Overhead of an iteration, percent (the most)", max(overheads), at_most=30)
    most = max(value for stage, value in percent if stage == "analysis")
    headline("Overhead in the analysis form, percent (the most)", most, at_most=30)
    small, large, batched = (found["deblurring", *key, "first"] for key in ((256, 1), (2048, 1), (256, 10)))
    headline(
        "Iteration time from 256² to 2048², over the growth of n log n", large[0] / small[0] / (64 * 22 / 16), at_most=1
    )
    headline("Iteration time at ten times the batch, over ten", batched[0] / small[0] / 10, at_most=1)
    headline("Memory from 256² to 2048², over the growth of n", large[2] / small[2], at_most=1)
    headline("Memory at ten times the batch, over ten", batched[2] / small[2], at_most=1)


if __name__ == "__main__":
    main()
