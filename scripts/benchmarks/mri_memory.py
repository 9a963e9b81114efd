"""Peak memory of `l1pareto mri` on a short file and a long one. Fails if the long one needs 1.5 times as much."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import torch

from torch_l1pareto import mri, problems
from torch_l1pareto import operators as ops

LIMIT = 1.5


def write_scan(path: Path, slices: int, coils: int, size: int) -> None:
    """A fastMRI file of noisy phantoms, sampled on a third of the lines."""
    mask = mri.line_mask((size, size), 3, calibration=size // 8)
    clean = ops.Sense(problems.coil_maps(coils, size), mask)(problems.phantom(size))
    with h5py.File(path, "w") as file:
        kspace = file.create_dataset("kspace", (slices, *clean.shape), "complex64")
        for index in range(slices):
            kspace[index] = (clean + 0.01 * torch.randn_like(clean) * mask).numpy()


# A child's count of peak memory starts from its parent's size, so a small process stands between.
_MEASURE = (
    "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
)


def peak_mib(scan: Path, options: list[str]) -> float:
    """The largest resident set of a new process that reconstructs the file."""
    command = [sys.executable, "-m", "torch_l1pareto", "mri", str(scan), "-o", f"{scan}.nii.gz", "--quiet", *options]
    run = subprocess.run([sys.executable, "-c", _MEASURE, *command], stdout=subprocess.PIPE, text=True, check=True)
    return int(run.stdout) / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slices", type=int, nargs=2, default=(20, 200), metavar=("SHORT", "LONG"))
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--device", default="cpu", help="the host's memory is what is measured")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    peaks = []
    print("| Slices | File, MiB | Peak, MiB | Seconds |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for number, slices in enumerate((2, *arguments.slices)):
            scan = Path(folder, f"{number}.h5")
            write_scan(scan, slices, arguments.coils, arguments.size)
            started = time.perf_counter()
            peak = peak_mib(scan, ["--device", arguments.device])
            if number:  # the first run fills the kernels' cache: compiling would inflate the short file's peak
                peaks.append(peak)
                seconds = time.perf_counter() - started
                print(f"| {slices} | {os.path.getsize(scan) / 2**20:.0f} | {peak:.0f} | {seconds:.1f} |", flush=True)
    print(f"\nRatio {peaks[1] / peaks[0]:.2f}; the limit is {LIMIT}")
    return int(peaks[1] > LIMIT * peaks[0])


if __name__ == "__main__":
    sys.exit(main())
