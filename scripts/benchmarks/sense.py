"""SENSE's two products as a solve calls them, beside plain torch; and ESPIRiT's maps beside BART's."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import best_time, header, headline, parser, require, row
from mri import bart

from torch_l1pareto import io, mri, problems
from torch_l1pareto import operators as ops
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.linop.algebra import chain

PRODUCTS = (
    ((256, 256), 1, "lines"),
    ((256, 256), 8, "lines"),
    ((256, 256), 8, "Poisson disc"),
    ((640, 368), 15, "lines"),
    ((128, 96, 64), 8, "Poisson disc"),
)


def products(device: torch.device) -> None:
    header("Image", "Coils", "Mask, 4x", "Measured points, ms", "All points, ms", "Plain torch, ms", "Speed-up")
    speedups = []
    for shape, coils, pattern in PRODUCTS:
        mask = mri.line_mask(shape, 4)[:1] if pattern == "lines" else mri.poisson_disc_mask(shape[-2:], 4)
        maps = torch.randn(coils, *shape, dtype=torch.complex64, device=device)
        A, x = ops.Sense(maps, mask.to(device), ndim=len(shape)), torch.randn_like(maps[0])
        with iterating(device):
            pairs = [chain(op._plan(torch.float32, device)) for op in (A._measured(x.dtype).A, A)]
            pairs.append(A._torch_gram(torch.float32, device))
            answers = [pair(x) for pair in pairs]
            seconds = np.median([[best_time(partial(pair, x))[0] for pair in pairs] for _ in range(3)], 0)
        require(all((y - answers[2]).norm() < 1e-5 * y.norm() for y in answers), "a product differs from torch's")
        speedups.append(seconds[2] / seconds[0])
        row(" x ".join(map(str, shape)), coils, pattern, *(f"{1e3 * s:.2f}" for s in seconds), f"{speedups[-1]:.1f}")
    headline("SENSE in a solve, speed-up over torch (the least)", min(speedups))


def coil_maps(data: Path, device: torch.device) -> None:
    header("Scan", "Coils", "Ours, s", "bart ecalib -m1, s", "Speed-up")
    scans, speedups = {"brain, 230 x 180": io.read_kspace(data / "brain_full.cfl").contiguous()}, []
    for coils, size in (15, 320), (32, 256):
        clean = ops.Sense(problems.coil_maps(coils, size))(problems.phantom(size)).to(torch.complex64)
        scans[f"phantom, {size}²"] = clean + 1e-3 * torch.randn_like(clean)
    with tempfile.TemporaryDirectory() as folder:
        for name, kspace in scans.items():
            io.write_array(Path(folder, "kspace.cfl"), kspace.permute(1, 2, 0)[None])
            theirs = best_time(partial(bart, Path(folder), "ecalib -m1 kspace maps"), 2)[0]
            mri.espirit(kspace.to(device))  # loads the kernel
            ours, found = best_time(partial(mri.espirit, kspace.to(device)), 2)
            maps = io.read_kspace(Path(folder, "maps.cfl"))
            alignment = torch.linalg.vecdot(found.cpu(), maps, dim=0).abs()[maps.bool().any(0)]
            require(alignment.quantile(0.1) > 0.99, f"the maps of the {name} differ from BART's")
            speedups.append(theirs / ours)
            row(name, len(kspace), f"{ours:.3f}", f"{theirs:.2f}", f"{speedups[-1]:.1f}")
    headline("Coil maps, speed-up over BART (the least)", min(speedups))


def main() -> None:
    arguments = parser(__doc__).parse_args()
    torch.manual_seed(0)
    products(torch.device(arguments.device))
    coil_maps(arguments.data, torch.device(arguments.device))


if __name__ == "__main__":
    main()
