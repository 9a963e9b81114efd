"""What a new process pays beyond importing torch: with an empty cache of compiled kernels, and with a full one."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

from common import header, headline, parser, row

_TIMED = """
import time, torch
torch.manual_seed(0)
start = time.perf_counter()
import torch_l1pareto as l1
ops, device = l1.operators, "{device}"
{}
print(time.perf_counter() - start)
"""
_IMAGING = "A = {} @ ops.Wavelet((256, 256)).H; b = A(torch.randn(256, 256) ** 9)"
_BPDN = """
A, b = A.to(device), b.to(device)
l1.bpdn(A, b, 0.02 * b.norm(), on_failure="raise")"""
_RECONSTRUCT = """
A = ops.Sense(l1.problems.coil_maps(8, 256), l1.mri.line_mask((256, 256), 4))
b = A(l1.problems.sample_image("camera", 256))
l1.mri.reconstruct((b + 0.01 * torch.randn_like(b) * A.mask).to(device), on_failure="raise")"""
PROBLEMS = {
    "dense 100 x 400": "A, b = torch.randn(100, 400), torch.randn(100)",
    "dense 400 x 1600": "A, b = torch.randn(400, 1600), torch.randn(400)",
    "dense 400 x 1600, batch 16": "A, b = torch.randn(400, 1600), torch.randn(16, 400)",
    "complex 100 x 400": "A, b = torch.randn(100, 400, dtype=torch.cfloat), torch.randn(100)",
    "sparse 400 x 1600, batch 8": "A, b = torch.randn(400, 1600).hardshrink(2).to_sparse(), torch.randn(8, 400)",
    "deblurring 256²": _IMAGING.format("ops.Blur.gaussian((256, 256), 1)"),
    "deblurring 256², 21 x 21 kernel": _IMAGING.format("ops.Blur((256, 256), torch.rand(21, 21) ** 9)"),
    "DCT 256²": _IMAGING.format("ops.DCT((256, 256))"),
    "MRI 8 x 256²": _IMAGING.format("ops.Sense(l1.problems.coil_maps(8, 256), torch.rand(256, 256) < 0.3)"),
}


def seconds(problem: str, device: str, cache: str) -> float:
    command = [sys.executable, "-c", _TIMED.format(problem, device=device)]
    # Where Python keeps no bytecode, compiling Numba's own source adds over a second to every process.
    settings = {"NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
    return float(subprocess.check_output(command, env=os.environ | settings))


def main() -> None:
    device, times = str(parser(__doc__).parse_args().device), []
    header("Import and first solve", "Empty cache, s", "Full cache, s")
    scripts = {name: problem + _BPDN for name, problem in PROBLEMS.items()}
    for name, problem in (scripts | {"`mri.reconstruct`, 8 x 256²": _RECONSTRUCT}).items():
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (seconds(problem, device, cache) for _ in range(3))
        times.append((cold, min(warm)))
        row(name, f"{cold:.1f}", f"{min(warm):.2f}")
    headline("First solve after installing, seconds (the most)", max(cold for cold, _ in times), at_most=20)
    headline("First solve of a later process, seconds (the most)", max(warm for _, warm in times), at_most=1.5)


if __name__ == "__main__":
    main()
