"""Time the 2-D db4 wavelet transform and its adjoint beside PyWavelets and ptwt."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import ptwt
import pywt
import torch
from common import best_time, header, headline, parser, require, row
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
    require(error <= 100 * torch.finfo(expected.dtype).eps, f"{what}: relative error {error:.1e}")


def measure(size: int, dtype: torch.dtype, device: torch.device) -> list[tuple[float, float]]:
    """Each contender's seconds for analysis and for synthesis, after checking that its round trip is exact."""
    image = torch.randn(size, size, dtype=dtype, generator=torch.Generator().manual_seed(0)).to(device)
    seconds = []
    for name, (analyse, synthesise) in contenders(image).items():
        coefficients = analyse()
        check(f"the round trip of {name}", synthesise(coefficients), image)
        seconds.append((best_time(analyse)[0], best_time(partial(synthesise, coefficients))[0]))
    return seconds


def main() -> None:
    device, speedups = torch.device(parser(__doc__).parse_args().device), []
    header("Image", "Direction", "Ours, ms", "PyWavelets, ms", "ptwt, ms", "Speed-up over the faster")
    for size in (256, 1024):
        for dtype in torch.float32, torch.float64:
            sides = zip(*measure(size, dtype, device), strict=True)
            for direction, seconds in zip(("analysis", "adjoint"), sides, strict=True):
                speedups.append(min(seconds[1:]) / seconds[0])
                times = (f"{1e3 * value:.2f}" for value in seconds)
                row(f"{size}², {str(dtype)[6:]}", direction, *times, f"{speedups[-1]:.1f}")
    headline("Wavelet, speed-up over PyWavelets and ptwt (the least)", min(speedups), at_least=2)


if __name__ == "__main__":
    main()
