import numpy as np
import pytest
import torch

from tests.mri.scans import bart, needs_bart, read_cfl, simulate, to_kspace
from torch_l1pareto import mri
from torch_l1pareto.mri import calibration


def alignment(maps, truth):
    return np.abs((maps.cpu().numpy().conj() * truth).sum(0))


@pytest.mark.parametrize(
    ("shape", "coils", "noise"),
    [((48, 40), 4, 0.01), ((47, 41), 2, 0), ((48, 48), 16, 0.1), ((20, 24, 22), 4, 0.01), ((1, 40, 40), 4, 0.01)],
)
def test_maps_match_the_true_ones_up_to_a_phase(shape, coils, noise, device):
    image, truth, kspace = simulate(shape, coils, noise)
    if shape[0] == 1:  # a volume one slice thick
        image, truth, kspace = (array[..., None, :, :] for array in simulate(shape[1:], coils, noise))
    maps = mri.espirit(torch.tensor(kspace, device=device), ndim=len(shape))
    assert maps.shape == kspace.shape and maps.dtype == torch.complex64
    assert alignment(maps, truth)[image != 0].min() > 0.99
    norm = maps.norm(dim=0)
    assert ((norm == 0) | ((norm - 1).abs() < 1e-5)).all()


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize(("shape", "coils"), [((47, 41), 5), ((30, 6), 2), ((13, 16, 19), 3)])
@pytest.mark.parametrize(("dtype", "tol"), [(torch.complex64, 1e-4), (torch.complex128, 1e-11)])
def test_the_cpu_kernel_gives_the_maps_of_plain_torch(shape, coils, dtype, tol, monkeypatch):
    kspace = torch.tensor(np.stack([simulate(shape, coils, seed=seed)[2] for seed in range(3)])).to(dtype)
    found = [mri.espirit(kspace, ndim=len(shape))]
    monkeypatch.setattr(calibration, "_CHUNK", 2**11)
    found.append(mri.espirit(kspace, ndim=len(shape)))
    monkeypatch.setattr(calibration, "is_eager", lambda: False)
    expected = mri.espirit(kspace, ndim=len(shape))
    assert expected.any()
    for maps in found:
        torch.testing.assert_close(maps, expected, rtol=0, atol=tol)


def test_a_narrow_centre_is_enough():
    image, truth, kspace = simulate()
    maps = mri.espirit(kspace, mri.line_mask((48, 40), 4, calibration=6))
    assert alignment(maps, truth)[image != 0].min() > 0.98


@pytest.mark.parametrize("shift", [(25, 0), (0, -14), (-20, 12)])
def test_the_calibration_region_follows_an_echo_that_is_off_centre(shift):
    image, truth, kspace = simulate((80, 64))
    kspace = kspace * mri.line_mask((80, 64), 3, calibration=12, pattern="equispaced").numpy()
    assert alignment(mri.espirit(np.roll(kspace, shift, (1, 2))), truth)[image != 0].min() > 0.99


def test_a_spike_is_no_echo():
    kspace = simulate((80, 64))[2]
    expected = mri.espirit(kspace)
    kspace[:, 12, 30] = 2 * np.abs(kspace).max()
    torch.testing.assert_close(mri.espirit(kspace), expected, rtol=0, atol=1e-3)


def test_a_bright_point_is_not_taken_for_noise():
    image, truth, kspace = simulate(coils=8, noise=0.002)
    point = np.zeros_like(image)
    point[20, 15] = 200
    assert alignment(mri.espirit(kspace + to_kspace(truth * point)), truth)[image != 0].min() > 0.98


def test_each_item_gets_its_own_maps_whatever_its_units_and_mask():
    kspace = torch.tensor(np.stack([simulate(seed=seed)[2] for seed in range(4)]))
    masks = torch.stack([mri.line_mask((48, 40), 2, calibration=width) for width in (10, 16, 16, 16)])
    maps = mri.espirit(kspace * torch.tensor([1e-25, 1, 1e25, 0])[:, None, None, None], masks)
    for item in range(3):
        alone = mri.espirit(kspace[item], masks[item])
        assert (maps[item] - alone).abs().median() < 1e-4
    assert not maps[3].any()


def test_options_take_effect():
    kspace = simulate()[2]
    default = mri.espirit(kspace)
    assert mri.espirit(kspace, crop=0).any(0).all() and not default.any(0).all()
    for option in ({"kernel": 4}, {"calibration": 12}, {"threshold": 0.2}):
        assert (mri.espirit(kspace, **option) - default).abs().max() > 0.01


def test_a_missing_calibration_region_names_the_item():
    masks = torch.stack([mri.line_mask((48, 40), 2, calibration=width, pattern="equispaced") for width in (12, 0)])
    with pytest.raises(ValueError, match=r"kspace\[1\] has no calibration region.*pass maps"):
        mri.espirit(np.stack([simulate()[2]] * 2), masks)


@needs_bart
def test_maps_agree_with_barts_on_a_real_scan(data, tmp_path):
    kspace = read_cfl(data / "brain_full")
    theirs, ours = bart(tmp_path, "ecalib -m1", kspace), mri.espirit(kspace)
    assert np.quantile(alignment(ours, theirs)[theirs.any(0)], 0.1) > 0.995
