"""Time the 2-D db4 wavelet transform and its adjoint beside PyWavelets and ptwt.

python scripts/benchmarks/wavelet.py [--sizes 256 1024] [--device cpu]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import ptwt
import pywt
import torch
from torch import Tensor

from torch_l1pareto import operators as ops

Pair = tuple[Callable[[], Any], Callable[[Any], Any]]  # analysis of a fixed image, synthesis from its result


def contenders(image: Tensor) -> dict[str, Pair]:
    """Each library's ordinary calls, at the same depth, with periodic boundaries."""
    W, array = ops.Wavelet(image.shape, "db4"), image.cpu().numpy()
    expected = pywt.coeffs_to_array(pywt.wavedec2(array, "db4", "periodization", W.level))[0]
    check("our coefficients", W(image), torch.from_numpy(expected))
    return {
        "ours": (lambda: W(image), lambda c: W.H(c)),
        "PyWavelets": (
            lambda: pywt.wavedec2(array, "db4", "periodization", W.level),
            lambda c: pywt.waverec2(c, "db4", "periodization"),
        ),
        "ptwt": (
            lambda: ptwt.wavedec2(image, "db4", mode="periodic", level=W.level),
            lambda c: ptwt.waverec2(c, "db4"),
        ),
    }


def check(what: str, actual: Any, expected: Tensor) -> None:
    error = (torch.as_tensor(actual).cpu() - expected.cpu()).norm() / expected.cpu().norm()
    if not error <= 100 * torch.finfo(expected.dtype).eps:
        raise SystemExit(f"{what}: relative error {error:.1e}")


def best_time(call: Callable[[], Any], device: torch.device, budget: float) -> float:
    """The shortest of at least three calls, in seconds."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        call()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def measure(size: int, dtype: torch.dtype, device: torch.device, budget: float = 0.2) -> dict[str, tuple[float, float]]:
    """Seconds for analysis and for synthesis by library, after checking that each one's round trip is exact."""
    image = torch.randn(size, size, dtype=dtype, generator=torch.Generator().manual_seed(0)).to(device)
    seconds = {}
    for name, (analyse, synthesise) in contenders(image).items():
        coefficients = analyse()
        check(f"the round trip of {name}", synthesise(coefficients), image)
        seconds[name] = best_time(analyse, device, budget), best_time(partial(synthesise, coefficients), device, budget)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 1024], help="side lengths, powers of two")
    parser.add_argument("--device", type=torch.device, default="cpu")
    arguments = parser.parse_args()
    print("| Image | Direction | Ours, ms | PyWavelets, ms | ptwt, ms | Against the faster |\n" + "|---" * 6 + "|")
    for size in arguments.sizes:
        for dtype in torch.float32, torch.float64:
            seconds = measure(size, dtype, arguments.device)
            for side, direction in enumerate(("analysis", "adjoint")):
                ours, *peers = (pair[side] for pair in seconds.values())
                cells = " | ".join(f"{1e3 * value:.3f}" for value in (ours, *peers))
                print(f"| {size}², {str(dtype)[6:]} | {direction} | {cells} | {min(peers) / ours:.1f}x |")


if __name__ == "__main__":
    main()
