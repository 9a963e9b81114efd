"""Time `mri.reconstruct` on one brain slice beside BART and SigPy, or compare its error with BART's on many scans.

Errors are of the magnitude, after the best scalar fit, against the fully sampled coil combination. Each peer gets the
weight at which its error is least; ours is the default call.
"""

from __future__ import annotations

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from common import header, headline, parser, require, row
from torch import Tensor

from torch_l1pareto import io, mri, problems
from torch_l1pareto import operators as ops

# Name, full k-space, mask, and added noise relative to the root mean square of the k-space.
Scans = Iterator[tuple[str, Tensor, Tensor, float]]
PHANTOMS = ("64 -k -s8", "80 -k -s8", "160 -k -s8", "112 -k -s6", "96 -k -s4 -G", "160 -k -s8 -N6", "128 -k -s8 -B")
# These had no part in choosing the constants. Whoever tunes on them must put others in their place.
UNSEEN = (
    *("88 -k -s8", "176 -k -s8", "96 -k -s3", "104 -k -s5 -G", "144 -k -s8 -T", "120 -k -s8 -N5 -r7"),
    *("phantom 112 6", "camera 96 8"),
)


class Timing(NamedTuple):
    seconds: float
    error: float


def error(image: Any, truth: Tensor) -> float:
    ours, true = (torch.as_tensor(array).abs().cpu().double().flatten() for array in (image, truth))
    return float((ours * (ours @ true) / (ours @ ours) - true).norm() / true.norm())


def best_weight(error_at: Callable[[float], float], weight: float) -> float:
    """Go downhill in factors of two, until both neighbours are worse."""
    error_at = cache(error_at)
    while (best := min((weight, weight / 2, weight * 2), key=error_at)) != weight and best > 1e-6:
        weight = best
    return weight


class Case:
    """An undersampled scan in a folder, with BART's maps."""

    def __init__(self, folder: Path, full: Tensor, mask: Tensor, noise: float = 0) -> None:
        self.folder, full = folder, full / full.abs().max()
        draw = torch.randn(full.shape, dtype=full.dtype, generator=torch.Generator().manual_seed(0))
        self.kspace = (full + noise * full.abs().square().mean().sqrt() * draw) * mask
        io.write_array(folder / "kspace.cfl", self.kspace.permute(1, 2, 0)[None])
        bart(folder, "ecalib -m1 kspace maps")
        self.maps = io.read_kspace(folder / "maps.cfl").contiguous()
        self.truth = ops.Sense(self.maps).H(full)
        self.root_sum_of_squares = ops.Fourier(mask.shape, centered=True).H(full).norm(dim=0)

    def pics(self, weight: float, iterations: int = 100) -> Tensor:
        bart(self.folder, f"pics -l1 -r {weight} -i {iterations} kspace maps image")
        return io.read_array(self.folder / "image.cfl").squeeze()


def bart(folder: Path, command: str) -> None:
    subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)


def brain(data: Path) -> tuple[Tensor, Tensor]:
    return io.read_kspace(data / "brain_full.cfl"), torch.from_numpy(np.load(data / "brain_mask_5x.npy") != 0)


def measure(data: Path, device: str, repeats: int = 3) -> dict[str, Timing]:
    """The best time and the error of each contender. BART's time includes starting it; ours is of a warm process."""
    from sigpy.mri.app import L1WaveletRecon

    with tempfile.TemporaryDirectory() as folder:
        case = Case(Path(folder), *brain(data))
        kspace, maps = case.kspace.to(device), case.maps.to(device)

        def timed(call: Callable[[], Any]) -> Timing:
            seconds = []
            for _ in range(repeats):
                start = time.perf_counter()
                image = call()
                seconds.append(time.perf_counter() - start)
            return Timing(min(seconds), error(image, case.truth))

        def ours(**keywords: Any) -> Tensor:
            return mri.reconstruct(kspace, maps=maps, **keywords).image.cpu()

        def sigpy(weight: float) -> np.ndarray:
            return L1WaveletRecon(case.kspace.numpy(), case.maps.numpy(), weight, show_pbar=False).run()

        weight = best_weight(lambda w: error(case.pics(w), case.truth), 0.004)
        results = {
            "bart pics -l1 -i 100": timed(partial(case.pics, weight)),
            "bart pics -l1 (30 iterations)": timed(partial(case.pics, weight, 30)),
            "SigPy L1WaveletRecon": timed(partial(sigpy, best_weight(lambda w: error(sigpy(w), case.truth), 0.0002))),
        }
        goal = min(timing.error for name, timing in results.items() if name.startswith("bart"))
        require(error(ours(), case.truth) <= goal, f"our error is above BART's {goal:.4f}")
        early = (partial(ours, max_iter=steps, on_failure="ignore") for steps in range(501))
        quickest = next(call for call in early if error(call(), case.truth) <= goal)
        return {"ours": timed(ours), "ours, stopped at BART's error": timed(quickest), **results}


def scans(data: Path, folder: Path) -> Scans:
    full, poisson = brain(data)
    bart(folder, "phantom -x128 -k -s8 phantom")
    phantom = io.read_kspace(folder / "phantom.cfl")
    for name, kspace, disc, centre in (
        ("brain", full, poisson, 24),
        ("phantom", phantom, mri.poisson_disc_mask((128, 128), 5), 20),
    ):
        masks = {"Poisson disc 5x": disc} | {
            f"{pattern} lines {factor}x": mri.line_mask(disc.shape, factor, calibration=centre, pattern=pattern)
            for pattern in ("random", "equispaced")
            for factor in (3, 4)
        }
        yield from ((f"{name}, {label}", kspace, mask, 0) for label, mask in masks.items())
        for label, noise in (("Poisson disc 5x", 0.1), ("equispaced lines 3x", 0.3)):
            yield f"{name}, {label}, noise {noise}", kspace, masks[label], noise


def phantom_kspace(folder: Path, options: str) -> Tensor:
    """One of BART's analytic phantoms, or an image of `l1.problems` as "name size coils"."""
    if options[0].isdigit():
        bart(folder, f"phantom -x{options} phantom")
        return io.read_kspace(folder / "phantom.cfl")
    name, size, coils = options.split()
    image = problems.phantom(int(size)) if name == "phantom" else problems.sample_image(name, int(size))
    return ops.Sense(problems.coil_maps(int(coils), int(size)))(image).to(torch.complex64)


def phantoms(names: Sequence[str], folder: Path) -> Scans:
    """Where phantoms have no noise, the error comes from ringing and from faults in the maps."""
    for options in names:
        kspace = phantom_kspace(folder, options)
        shape, centre = kspace.shape[1:], 20 if kspace.shape[1] < 128 else 24
        masks = {"Poisson disc 5x": mri.poisson_disc_mask(shape, 5, calibration=centre, seed=2)}
        for factor in (3, 4):
            masks[f"random lines {factor}x"] = mri.line_mask(shape, factor, calibration=16, seed=factor - 1)
            masks[f"equispaced lines {factor}x"] = mri.line_mask(
                shape, factor, calibration=centre, pattern="equispaced"
            )
        yield from ((f"{options}, {label}", kspace, mask, 0) for label, mask in masks.items())
        yield f"{options}, equispaced lines 3x, noise 0.1", kspace, masks["equispaced lines 3x"], 0.1


def lightly_sampled(data: Path, folder: Path) -> Scans:
    """The brain, and phantoms of few coils and of many, under masks that leave little to the prior."""
    others = ("64 -k -s8", "160 -k -s8", "112 -k -s6", "96 -k -s4 -G", "100 -k -s3", "80 -k -s2")
    for name, kspace in {"brain": brain(data)[0], **{name: phantom_kspace(folder, name) for name in others}}.items():
        shape, centre = kspace.shape[1:], 20 if kspace.shape[1] < 128 else 24
        for pattern in ("random", "equispaced"):
            yield f"{name}, {pattern} lines 2x", kspace, mri.line_mask(shape, 2, calibration=centre, pattern=pattern), 0
        for factor in (2, 3):
            yield f"{name}, Poisson disc {factor}x", kspace, mri.poisson_disc_mask(shape, factor, calibration=centre), 0


def quality(source: Callable[[Path], Scans], device: str, only: str = "") -> list[tuple[float, float]]:
    """Print the table of errors, and return ours over BART's, with the same maps and with each one's own."""
    header("Scan", "BART", "Ours, same maps", "Ratio", "Ratio, own maps")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for name, *scan in source(Path(folder)):
            if only not in name:
                continue
            case = Case(Path(folder), *scan)  # type: ignore[arg-type]
            pics, kspace, plain = cache(case.pics), case.kspace.to(device), case.root_sum_of_squares
            peer = pics(best_weight(lambda w: error(pics(w), case.truth), 0.004))  # noqa: B023
            theirs, ours = error(peer, case.truth), error(mri.reconstruct(kspace, maps=case.maps).image, case.truth)
            own = error(mri.reconstruct(kspace).image, plain) / error(peer, plain)
            row(name, f"{theirs:.4f}", f"{ours:.4f}", f"{ours / theirs:.2f}", f"{own:.2f}")
            ratios.append((ours / theirs, own))
    return ratios


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--quality", nargs="?", const="", metavar="TEXT", help="errors, for the scans named so")
    options.add_argument("--phantoms", action="store_true", help="errors, for more of BART's phantoms")
    options.add_argument("--unseen", action="store_true", help="errors, for phantoms that nothing was tuned on")
    options.add_argument("--light", action="store_true", help="errors, under masks that keep a third to a half")
    arguments = options.parse_args()
    if arguments.quality is not None:
        ratios = quality(partial(scans, arguments.data), arguments.device, arguments.quality)
        require(all(same <= 1 and own <= 1.05 for same, own in ratios), "an error is above its limit")
        return
    if arguments.phantoms or arguments.unseen or arguments.light:
        names = UNSEEN if arguments.unseen else PHANTOMS
        source = partial(lightly_sampled, arguments.data) if arguments.light else partial(phantoms, names)
        for maps, ratios in zip(("same", "own"), np.transpose(quality(source, arguments.device)), strict=True):
            headline(f"Error over BART's, {maps} maps (geometric mean)", np.exp(np.log(ratios).mean()), at_most=1)
            headline(f"Error over BART's, {maps} maps (the most)", max(ratios), at_most=1 if maps == "same" else 1.05)
        return
    results = measure(arguments.data, arguments.device)
    header("Method", "Error", "Seconds")
    for name, (seconds, miss) in results.items():
        row(name, f"{miss:.4f}", f"{seconds:.2f}")
    ours, early, hundred, thirty, sigpy = (timing.seconds for timing in results.values())
    headline("Brain slice, speed-up over BART at 100 iterations", hundred / ours, at_least=1.5)
    headline("Brain slice, speed-up over SigPy", sigpy / ours, at_least=3)
    headline("Brain slice to BART's error, speed-up over BART at 30 iterations", thirty / early)


if __name__ == "__main__":
    main()
