"""The default call against `bart pics -l1 -i 100` at its best weight."""

from functools import cache

import numpy as np
import pytest

from tests.mri.scans import bart, error, needs_bart, noise_like, read_cfl, to_images
from torch_l1pareto import mri

pytestmark = needs_bart


def compare(folder, full, mask, noise, weight):
    """`weight` is where the search for BART's best starts; it goes downhill in factors of two."""
    kspace = (full + noise_like(full, noise * np.sqrt(np.mean(np.abs(full) ** 2)))).astype(np.complex64) * mask
    maps, coil_images = bart(folder, "ecalib -m1", kspace), to_images(full)
    truth, root_sum_of_squares = (maps.conj() * coil_images).sum(0), np.linalg.norm(coil_images, axis=0)
    pics = cache(lambda weight: bart(folder, f"pics -l1 -r {weight} -i 100", kspace, maps))
    while (best := min((weight, weight / 2, weight * 2), key=lambda w: error(pics(w), truth))) != weight:
        weight = best
    assert error(mri.reconstruct(kspace, maps=maps).image, truth) <= error(pics(best), truth)
    # With maps of their own, the two are judged by a reference that needs none.
    assert error(mri.reconstruct(kspace).image, root_sum_of_squares) <= 1.05 * error(pics(best), root_sum_of_squares)


@pytest.mark.parametrize(
    ("pattern", "acceleration", "noise", "weight"),
    [("poisson", 5, 0, 0.004), ("random", 3, 0, 0.004), ("equispaced", 4, 0, 0.004), ("random", 4, 0.2, 0.016)],
)
def test_brain(pattern, acceleration, noise, weight, data, tmp_path):
    if pattern == "poisson":
        mask = np.load(data / "brain_mask_5x.npy") != 0
    else:
        mask = mri.line_mask((230, 180), acceleration, pattern=pattern).numpy()
    compare(tmp_path, read_cfl(data / "brain_full"), mask, noise, weight)


@pytest.mark.parametrize(
    ("kind", "pattern", "acceleration", "noise", "weight"),
    [("", "random", 3, 0, 0.002), ("", "equispaced", 3, 0.2, 0.008), ("-G", "equispaced", 4, 0, 0.0005)],
)
def test_phantoms(kind, pattern, acceleration, noise, weight, tmp_path):
    mask = mri.line_mask((96, 96), acceleration, calibration=20, pattern=pattern).numpy()
    compare(tmp_path, bart(tmp_path, f"phantom -x96 -k -s8 {kind}"), mask, noise, weight)
