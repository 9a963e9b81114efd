import numpy as np
import pytest
import torch

from tests.mri.scans import noise_like, simulate
from torch_l1pareto import mri


def test_whitened_noise_has_unit_covariance():
    noise = noise_like(np.empty((4, 4)), 3) @ noise_like(np.empty((4, 600)), 1, seed=1)
    white = mri.whiten(noise.reshape(4, 20, 30), noise).flatten(1)
    np.testing.assert_allclose(white @ white.mH / 600, np.eye(4), atol=1e-10)


def test_a_silent_noise_scan_changes_nothing_and_a_dead_coil_stays_finite():
    kspace = torch.tensor(simulate()[2])
    assert mri.whiten(kspace, np.zeros((4, 50))).equal(kspace)
    noise = noise_like(np.empty((4, 50)), 1)
    noise[2] = kspace[2] = 0
    assert mri.whiten(kspace, noise).isfinite().all()


@pytest.mark.parametrize("shape", [(3, 50), (4, 3), (200,)])
def test_a_noise_scan_of_the_wrong_shape_is_refused(shape):
    with pytest.raises(ValueError, match="noise has shape"):
        mri.whiten(simulate()[2], np.ones(shape))


def test_compression_keeps_each_items_top_singular_values():
    kspace = np.stack([simulate(coils=8, seed=seed)[2] * scale for seed, scale in enumerate([1, 1e25])])
    compressed = mri.compress_coils(kspace, 3)
    assert compressed.shape == (2, 3, 48, 40) and compressed.dtype == torch.complex64
    singular = np.linalg.svd(kspace.reshape(2, 8, -1).astype(complex), compute_uv=False)
    np.testing.assert_allclose(compressed.cdouble().flatten(2).norm(dim=2), singular[:, :3], rtol=1e-4)
    assert mri.compress_coils(kspace, 20).shape == kspace.shape


def test_the_noise_estimate_is_per_item_and_ignores_unmeasured_points():
    kspace = np.stack([simulate((64, 64), noise=level)[2] for level in (0.2, 1.0)] + [np.zeros((4, 64, 64))])
    levels = mri.estimate_noise(kspace, mri.line_mask((64, 64), 2, calibration=8))
    np.testing.assert_allclose(levels, [0.2, 1.0, 0], rtol=0.1)
