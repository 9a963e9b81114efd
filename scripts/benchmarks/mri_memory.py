"""Peak memory of `l1pareto mri` on a short file and a long one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import torch
from common import header, headline, parser, row

from torch_l1pareto import mri, problems
from torch_l1pareto import operators as ops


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


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=256)
    arguments, peaks = options.parse_args(), []
    torch.manual_seed(0)
    header("Slices", "File, MiB", "Peak on the host, MiB", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        for slices in (2, 20, 200):
            scan = Path(folder, f"{slices}.h5")
            write_scan(scan, slices, 8, arguments.size)
            started = time.perf_counter()
            peak = peak_mib(scan, ["--device", str(arguments.device)])
            if slices > 2:  # the first run fills the kernels' cache: compiling would inflate the short file's peak
                peaks.append(peak)
                row(
                    slices,
                    f"{os.path.getsize(scan) / 2**20:.0f}",
                    f"{peak:.0f}",
                    f"{time.perf_counter() - started:.0f}",
                )
    headline("MRI file, peak memory for 200 slices over 20", peaks[1] / peaks[0], at_most=1.5)


if __name__ == "__main__":
    main()
