"""Whole solves on all threads beside the same on one, while other processes keep half of the cores busy."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from common import header, headline, now, parser, require, row
from iteration import problem
from scipy.sparse.linalg import aslinearoperator

import torch_l1pareto as l1

Solve = Callable[[], l1.Solution]
SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**6))"  # never outlives us


def solves(device: torch.device) -> Iterator[tuple[str, Solve]]:
    for kind, size in ("deblurring", 256), ("deblurring", 1024), ("MRI, 8 coils", 256):
        A, b, _ = problem(kind, size, 1, "first", device)
        yield f"{kind}, {size}²", partial(l1.bpdn, A, b, 0.011 * b.norm().item())
    mask = (torch.rand(512, 512, device=device) < 0.5).float()
    b = mask * l1.problems.sample_image("camera", 512).to(device)
    A = l1.operators.Diagonal(mask) @ l1.operators.Wavelet(mask.shape).H
    yield "inpainting, 512²", partial(l1.bpdn, A, b, 0.011 * b.norm().item())
    kspace = problem("MRI, 8 coils", 256, 1, "first", device).b
    yield "`mri.reconstruct`, 8 x 256²", lambda: l1.mri.reconstruct(kspace).solution
    M = torch.randn(1000, 5000, dtype=torch.float64, device=device)
    b = M[:, :100].sum(1)
    yield "dense 1000 x 5000", partial(l1.bpdn, M, b, 0.01 * b.norm().item())
    M = torch.randn(200, 40_000, dtype=torch.float64)
    b = M[:, :5].sum(1)
    yield "SciPy operator, 200 x 40,000", partial(l1.bpdn, aslinearoperator(M.numpy()), b, 0.01 * b.norm().item())


@contextmanager
def busy(cores: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(cores):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", SPIN])).kill)
        yield


def mean_time(solve: Solve, threads: int) -> float:
    """Not the shortest, as the stalls are what is measured."""
    torch.set_num_threads(threads)
    time.sleep(0.4)  # in which spinning and rests end
    count, start = 0, now()
    while now() < start + 1:
        require(solve().converged.all(), "a solve has not converged")
        count += 1
    return (now() - start) / count


def by_turns(solve: Solve, threads: int) -> list[float]:
    rounds = [(mean_time(solve, 1), mean_time(solve, threads)) for _ in range(3)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def main() -> None:
    device, threads, ratios = torch.device(parser(__doc__).parse_args().device), torch.get_num_threads(), []
    header("Solve", "Idle: one thread, ms", "All threads, ms", "Busy: one thread, ms", "All threads, ms", "Over one")
    for name, solve in solves(device):
        solve()
        idle = by_turns(solve, threads)
        with busy(max(threads // 2, 1)):
            one, many = by_turns(solve, threads)
        ratios.append(many / one)
        row(name, *(f"{1e3 * seconds:,.0f}" for seconds in (*idle, one, many)), f"{ratios[-1]:.1f}")
    headline("Beside busy processes, all threads' time over one's (the most)", max(ratios))


if __name__ == "__main__":
    main()
