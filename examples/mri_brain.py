"""Reconstruct an undersampled multi-coil slice by basis pursuit denoise on its wavelet coefficients.

    python examples/mri_brain.py KSPACE.npy [-o brain.png]

The file holds centred k-space, (coils, H, W), with zeros where nothing was measured. This builds the problem from
parts; `torch_l1pareto.mri.reconstruct` is the one-line way, with a stronger prior.
"""

import argparse
import time

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto import operators as ops


def draw(images: dict[str, Tensor], path: str) -> None:
    figure = Figure(figsize=(4 * len(images), 5), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        magnitude = image.abs().numpy()
        axes.imshow(magnitude, cmap="gray", vmin=0, vmax=np.quantile(magnitude, 0.995))
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=120)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kspace")
    parser.add_argument("-o", "--output", default="brain.png")
    arguments = parser.parse_args()

    kspace = torch.from_numpy(np.load(arguments.kspace))
    mask = (kspace != 0).any(0)
    sense = ops.Sense(l1.mri.espirit(kspace), mask)
    W = ops.Wavelet(mask.shape, "db4")
    sigma = l1.mri.estimate_noise(kspace) * (len(kspace) * mask.sum()) ** 0.5  # the expected norm of the noise

    started = time.perf_counter()
    solution = l1.bpdn(sense @ W.H, kspace, sigma)
    print(f"{solution} in {time.perf_counter() - started:.1f} s")

    draw(
        {f"zero-filled, {mask.float().mean():.0%} sampled": sense.H(kspace), "BPDN": W.H(solution.x)}, arguments.output
    )
    print(f"wrote {arguments.output}")
    return 0 if solution.converged else 1


if __name__ == "__main__":
    raise SystemExit(main())
