import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from torch_l1pareto import mri


@pytest.mark.parametrize(("shape", "acceleration"), [((64, 48), 4), ((51, 77), 2.5), ((40, 40), 1), ((96, 96), 12)])
def test_poisson_disc_keeps_the_stated_share_and_the_centre(shape, acceleration):
    mask = mri.poisson_disc_mask(shape, acceleration, calibration=12)
    assert mask.dtype == torch.bool and mask.shape == shape
    assert mask.sum() == round(mask.numel() / acceleration)
    assert mask[tuple(slice(n // 2 - 6, n // 2 + 6) for n in shape)].all()


def test_poisson_disc_points_keep_apart_and_thin_out():
    points = mri.poisson_disc_mask((96, 96), 12, calibration=0).nonzero().numpy()
    nearest = KDTree(points).query(points, 2)[0][:, 1]
    outer = np.hypot(*(points - 48).T) > 32
    assert nearest[outer].min() >= 2
    assert nearest[outer].mean() > 1.3 * nearest[~outer].mean()


@pytest.mark.parametrize("make", [mri.poisson_disc_mask, mri.line_mask])
def test_the_seed_alone_decides_the_pattern(make):
    first, again, other = (make((32, 64), 3, calibration=8, seed=seed) for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)


def test_random_lines_are_whole_columns():
    mask = mri.line_mask((10, 91), 3, calibration=11)
    assert (mask == mask[0]).all() and mask[0].sum() == 30 and mask[0, 40:51].all()


def test_equispaced_lines_pass_through_the_centre():
    columns = mri.line_mask((2, 21), 4, calibration=3, pattern="equispaced")[0]
    assert columns.nonzero()[:, 0].tolist() == [2, 6, 9, 10, 11, 14, 18]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mri.line_mask((64, 64), 4), "calibration takes 24 of 64"),
        (lambda: mri.line_mask((64, 64), 0.5, pattern="equispaced"), "acceleration must be"),
        (lambda: mri.line_mask((64, 64), 2, pattern="spiral"), "pattern"),
        (lambda: mri.poisson_disc_mask((64, 64), float("nan")), "acceleration must be"),
        (lambda: mri.poisson_disc_mask((8, 8, 8), 2), r"shape must be \(H, W\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
