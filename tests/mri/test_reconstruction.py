import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import torch_l1pareto as l1
from tests.mri.scans import error, noise_like, simulate, to_images, to_kspace
from torch_l1pareto import mri
from torch_l1pareto.mri import tuning

SHAPE = (48, 40)
MASK = mri.line_mask(SHAPE, 3, calibration=12, pattern="equispaced")


def distance(image, truth):
    """The relative error with no fit: scale and phase count."""
    return np.linalg.norm(np.asarray(image.cpu(), complex) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("prior", ["wavelet", "tv"])
def test_the_image_has_the_true_scale_and_phase_and_meets_its_sigma(prior, device):
    image, maps, kspace = simulate(noise=0.02)
    result = mri.reconstruct(torch.tensor(kspace, device=device), MASK, maps, prior=prior)
    assert distance(result.image, image) < 0.04 and result.image.dtype == torch.complex64
    residual = (kspace - to_kspace(maps * result.image.cpu().numpy())) * MASK.numpy()
    assert np.linalg.norm(residual) == pytest.approx(result.sigma.item(), rel=1e-3)
    assert result.noise_level.item() == pytest.approx(0.02, rel=0.15)
    assert result.solution.converged and np.array_equal(result.maps.cpu(), maps)


@pytest.mark.parametrize("noise", [0.03, 0.2])
def test_one_fully_sampled_coil_is_denoised(noise):
    image, maps, kspace = simulate((64, 64), coils=1, noise=noise)
    result = mri.reconstruct(kspace, maps=maps)
    assert result.noise_level.item() == pytest.approx(noise, rel=0.2)
    assert distance(result.image, image) < 0.8 * distance(torch.tensor(to_images(kspace)[0] / maps[0]), image)


def test_one_coil_s_fine_pattern_is_not_taken_for_noise():
    kspace = np.pad(noise_like(np.empty((1, 40, 40)), 1), ((0, 0), (12, 12), (12, 12)), constant_values=1e-3)
    result = mri.reconstruct(kspace)
    assert distance(result.image, to_images(kspace[0])) < 0.01


def test_a_coil_that_is_dead_in_one_input_alone_is_named():
    _, maps, kspace = simulate(noise=0.02)
    live = (np.arange(len(maps)) != 2)[:, None, None]
    noise = live[:, 0] * np.random.default_rng(0).standard_normal((len(maps), 50))
    quick = {"max_iter": 1, "on_failure": "ignore"}
    with pytest.warns(UserWarning, match="coil 2 is zero in kspace but not in maps"):
        mri.reconstruct(live * kspace, MASK, maps, **quick)
    with pytest.warns(UserWarning, match="coil 2 is zero in noise but not in kspace"):
        mri.reconstruct(kspace, MASK, maps, noise=noise, **quick)
    mri.reconstruct(live * kspace, MASK, live * maps, noise=noise, **quick)


def test_the_estimated_sigma_gives_the_same_image_and_a_larger_one_is_obeyed():
    _, maps, kspace = simulate(noise=0.03)
    auto = mri.reconstruct(kspace, MASK, maps, tol=1e-5)
    same, loose = (mri.reconstruct(kspace, MASK, maps, factor * auto.sigma, tol=1e-5) for factor in (1, 1.5))
    assert distance(same.image, auto.image.numpy()) < 1e-3
    assert loose.sigma == 1.5 * auto.sigma and loose.solution.tau < auto.solution.tau
    assert loose.solution.residual_norm.item() == pytest.approx(loose.sigma.item(), rel=1e-3)


@pytest.mark.parametrize("factor", [0, 0.5, 0.7])
def test_a_sigma_out_of_reach_is_replaced_for_its_item_alone(factor):
    _, maps, kspace = simulate(noise=0.03)
    auto = mri.reconstruct(kspace, MASK, maps)
    with pytest.warns(l1.ConvergenceWarning, match=r"too small for kspace\[1\]") as caught:
        result = mri.reconstruct(np.stack([kspace] * 2), MASK, maps, torch.tensor([1.2, factor]) * auto.sigma)
    assert len(caught) == 1 and result.solution.converged.all()
    torch.testing.assert_close(result.sigma, torch.tensor([1.2, 1]) * auto.sigma, rtol=1e-3, atol=0)
    assert distance(result.image[1], auto.image.numpy()) < 1e-3


def test_sigma_zero_is_met_where_that_does_no_harm():
    image, _, kspace = simulate(coils=1, noise=0.005)
    result = mri.reconstruct(kspace, mri.poisson_disc_mask(SHAPE, 2, calibration=8), sigma=0)
    assert result.sigma == 0 and result.solution.residual_norm < 1e-3 and error(result.image, image) < 0.03


def test_each_slice_gets_its_solo_answer():
    scans = [simulate(noise=noise, seed=seed) for seed, noise in enumerate([0, 0.02, 0.2, 0.02])]
    scales = np.float32([1e-18, 1, 1e13, 0])
    kspace = np.stack([scan[2] * scale for scan, scale in zip(scans, scales, strict=True)])
    masks = torch.stack([mri.line_mask(SHAPE, 2, calibration=10 + seed, seed=seed) for seed in range(4)])
    maps = np.stack([scan[1] for scan in scans])
    for given in (maps, None):
        square = [None if array is None else array.reshape(2, 2, *array.shape[1:]) for array in (kspace, masks, given)]
        together = mri.reconstruct(*square)
        assert together.image.shape == (2, 2, *SHAPE) and together.sigma.shape == (2, 2)
        for item in range(3):
            alone = mri.reconstruct(scans[item][2], masks[item], None if given is None else given[item])
            assert distance(together.image.flatten(0, 1)[item] / float(scales[item]), alone.image.numpy()) < 2e-3
        assert not together.image[1, 1].any() and together.sigma[1, 1] == together.noise_level[1, 1] == 0


@pytest.mark.parametrize("coils", [1, 3])
def test_a_large_batch_is_tuned_in_runs(coils, monkeypatch):
    _, maps, kspace = map(
        np.stack, zip(*(simulate(coils=coils, noise=0.02 * n, seed=n) for n in (1, 2, 3)), strict=True)
    )
    expected, sizes, tune = mri.reconstruct(kspace, MASK, maps), [], tuning._tune_at_once
    monkeypatch.setattr(tuning, "RECYCLED", 2 * 10 * kspace[0, 0].nbytes)  # the bands of two items
    monkeypatch.setattr(tuning, "_tune_at_once", lambda *run, **rest: sizes.append(len(run[0])) or tune(*run, **rest))
    found = mri.reconstruct(kspace, MASK, maps)
    assert sizes == [2, 1] and distance(found.image, expected.image.numpy()) < 2e-3
    torch.testing.assert_close(
        (found.sigma, found.noise_level), (expected.sigma, expected.noise_level), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("coils", [1, 4])
def test_full_noise_free_data_come_back_as_they_are(coils):
    image, maps, kspace = simulate((33, 45), coils, noise=0)
    result = mri.reconstruct(kspace.astype(complex), maps=maps)
    assert distance(result.image, image) < 1e-3 and result.image.dtype == torch.complex128


def test_the_scale_and_shading_of_given_maps_are_kept():
    image, maps, kspace = simulate()
    shading = np.linspace(1e5, 3e5, SHAPE[1], dtype=np.float32)
    assert distance(mri.reconstruct(kspace, MASK, maps * shading).image, image / shading) < 0.04


def test_the_maps_of_loops_close_to_the_object():
    image, _, _ = simulate()
    pixels = np.add.outer(np.linspace(-1, 1, SHAPE[0]), 1j * np.linspace(-1, 1, SHAPE[1]))
    offsets = pixels - 1.5 * np.exp(0.25j * np.pi * np.arange(8))[:, None, None]
    maps = (offsets / (np.abs(offsets) ** 2 + 0.04) ** 2).astype(np.complex64)
    kspace = to_kspace(maps * image)
    kspace, seen = (kspace + noise_like(kspace, 0.002)).astype(np.complex64) * MASK.numpy(), []
    result = mri.reconstruct(kspace, maps=maps, callback=seen.append)
    assert distance(result.image, image) < 0.02 and 0.001 < result.noise_level < 0.004
    assert seen[-1].x.equal(result.solution.x) and result.solution.x.equal(result.image)
    residual = kspace - to_kspace(maps * result.image.numpy()) * MASK.numpy()
    np.testing.assert_allclose(result.solution.residual, residual, atol=1e-4)

    _, even, other = simulate(coils=8)
    even[:, :3] = 0
    batch = mri.reconstruct(np.stack([kspace, other, 0 * other]), MASK, np.stack([maps, even, maps])).solution.x
    assert distance(batch[0], result.image.numpy()) < 2e-3 and not batch[2].any()
    assert distance(batch[1], mri.reconstruct(other, MASK, even).solution.x.numpy()) < 2e-3


def test_the_roughness_of_maps_stays_out_of_the_image():
    image, maps, _ = simulate(coils=8)
    rough, noise = maps * np.exp(0.3 * np.random.default_rng(0).standard_normal(SHAPE)), noise_like(maps, 0.02)
    errors = [distance(mri.reconstruct(to_kspace(m * image) + noise, MASK, m).image, image) for m in (rough, maps)]
    assert errors[0] < 1.2 * errors[1]


def test_all_ways_to_give_a_line_mask_agree_and_inputs_are_unchanged():
    kspace = torch.tensor(simulate()[2])
    spoiled = torch.where(MASK, kspace, torch.nan)
    before, expected = kspace.clone(), mri.reconstruct(kspace * MASK).image
    for data, mask in ((kspace, MASK[0].numpy()), (kspace, MASK[None].float()), (spoiled, MASK)):
        assert mri.reconstruct(data, mask).image.equal(expected)
    assert kspace.equal(before)


def test_padding_and_a_partial_echo_are_not_taken_for_measurements():
    image, _, kspace = simulate()
    padded = kspace.copy()
    padded[:, :12] = padded[..., :3] = padded[..., -3:] = 0
    assert error(mri.reconstruct(padded, MASK).image, image) < 0.5 * error(
        np.linalg.norm(to_images(padded), axis=0), image
    )


def test_gaps_that_hold_round_off_give_a_warning():
    kspace = torch.tensor(simulate()[2]) * MASK
    kspace = torch.fft.fft(torch.fft.ifft(kspace))
    with pytest.warns(UserWarning, match="nearly but not exactly zero.*pass mask"):
        mri.reconstruct(kspace)
    mri.reconstruct(kspace, MASK)
    bell = torch.exp(-(torch.arange(-24.0, 24) ** 2) / 8)  # sinks below round-off by degrees
    mri.reconstruct(torch.outer(bell, bell)[None])
    mri.reconstruct(to_kspace(np.pad(np.ones((1, 8, 12)), ((0, 0), (20, 20), (18, 18)))))  # a box has nulls


def test_no_calibration_region_needs_maps():
    image, maps, kspace = simulate()
    mask = mri.line_mask(SHAPE, 2, calibration=0, pattern="equispaced")
    assert distance(mri.reconstruct(kspace, mask, maps).image, image) < 0.03
    with pytest.raises(ValueError, match="no calibration region"):
        mri.reconstruct(kspace, mask)


def test_a_volume():
    image, _, kspace = simulate((16, 28, 24))
    result = mri.reconstruct(kspace, mri.poisson_disc_mask((28, 24), 2.5, calibration=10), ndim=3)
    assert result.image.shape == image.shape and error(result.image, image) < 0.05


def test_a_volume_of_one_plane_is_like_its_slice():
    _, maps, kspace = simulate(noise=0.03)
    volume = mri.reconstruct(kspace[:, None], MASK, maps[:, None], ndim=3).image
    assert distance(volume[0], mri.reconstruct(kspace, MASK, maps).image.numpy()) < 1e-3


def test_whitening_helps_under_correlated_noise_and_its_maps_can_be_reused():
    image, maps, kspace = simulate(coils=6, noise=0)
    mixing = np.diag([0.01] * 6) + 0.15 * np.outer([1, 0, 1j, 0, 0, -1], np.eye(6)[0])
    kspace = kspace + np.tensordot(mixing, noise_like(kspace, 1), 1)
    scan = mixing @ noise_like(np.empty((6, 500)), 1, seed=1)
    assert distance(mri.reconstruct(kspace, MASK, maps, noise=scan).image, image) < 0.5 * distance(
        mri.reconstruct(kspace, MASK, maps).image, image
    )
    own = mri.reconstruct(kspace, MASK, noise=scan, coils=5)
    assert own.maps.shape == maps.shape and own.solution.residual.shape == (5, *SHAPE)
    assert distance(own.image.abs(), np.abs(image)) < 0.05
    assert distance(mri.reconstruct(kspace, MASK, own.maps, noise=scan, coils=5).image, own.image.numpy()) < 1e-3


@pytest.mark.parametrize("given", [False, True])
def test_compression_loses_little(given):
    image, maps, kspace = simulate(coils=16)
    result = mri.reconstruct(kspace, MASK, maps if given else None, coils=6)
    assert result.solution.residual.shape == (6, *SHAPE) and error(result.image, image) < 0.03


@pytest.mark.parametrize("shape", [(0, 2, 8, 8), (1, 1, 1), (1, 2, 3), (3, 1, 16), (2, 4, 4)])
def test_empty_and_tiny_scans(shape):
    result = mri.reconstruct(torch.randn(shape, dtype=torch.complex64))
    assert result.image.shape == shape[:-3] + shape[-2:] and result.image.isfinite().all()


def test_solver_keywords_reach_the_final_solve():
    _, maps, kspace = simulate()
    seen = []
    with pytest.warns(l1.ConvergenceWarning, match="MAX_ITER.*gap_tol$") as caught:  # and no advice to pass x0
        result = mri.reconstruct(1e6 * kspace, MASK, maps, max_iter=3, history=True, callback=seen.append)
    assert len(caught) == 1 and len(result.solution.history.tau) == 4 and seen[-1].x.equal(result.solution.x)
    loose, tight = (mri.reconstruct(kspace, MASK, maps, tol=tol).solution.iterations for tol in (1e-3, 1e-5))
    assert loose < tight


def test_a_memory_budget_changes_nothing():
    kspace = np.stack([simulate(seed=seed)[2] for seed in range(3)])
    whole, chunked = (mri.reconstruct(kspace, MASK, max_memory=budget).image for budget in (None, 1))
    assert distance(chunked, whole.numpy()) < 1e-4


def test_torch_modes_and_kernels_change_nothing():
    kspace = torch.tensor(simulate()[2]) * MASK
    expected = mri.reconstruct(kspace).image.numpy()
    for mode in (torch.inference_mode(), torch.autocast("cpu"), l1.use_kernels("torch")):
        with mode:
            assert distance(mri.reconstruct(kspace).image, expected) < 1e-3
    torch.set_default_dtype(torch.float64)
    try:
        image = mri.reconstruct(kspace).image
    finally:
        torch.set_default_dtype(torch.float32)
    assert image.dtype == torch.complex64 and distance(image, expected) < 1e-2


@pytest.mark.parametrize("function", [lambda k: mri.reconstruct(k).image, mri.espirit, mri.estimate_noise])
def test_derivatives_are_refused(function):
    kspace = torch.tensor(simulate()[2])
    with pytest.raises(RuntimeError, match="is not differentiable"):
        torch.func.grad(lambda k: function(k).abs().sum())(kspace)
    result = function(kspace.requires_grad_())
    with pytest.raises(RuntimeError, match="is not differentiable"):
        result.abs().sum().backward()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kspace": np.ones(SHAPE)}, r"kspace has shape \(48, 40\), but needs \(..., coils, H, W\)"),
        ({"kspace": np.full((2, *SHAPE), np.inf)}, "kspace must be finite"),
        ({"mask": np.ones(48)}, "mask has shape"),
        ({"mask": np.full(SHAPE, 0.5)}, "mask must hold"),
        ({"mask": np.zeros(SHAPE)}, "mask keeps nothing"),
        ({"maps": np.ones((3, *SHAPE))}, "maps has shape"),
        ({"maps": np.zeros((4, *SHAPE))}, "maps of kspace are zero"),
        ({"maps": np.full((4, *SHAPE), np.nan)}, "maps must be finite"),
        ({"sigma": -1}, "sigma must be"),
        ({"sigma": [1, 2]}, "sigma has shape"),
        ({"ndim": 1}, "ndim must be"),
        ({"coils": 0}, "coils must be"),
        ({"prior": "curvelet"}, "prior"),
        ({"lam": 1}, "unexpected keyword 'lam'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mri.reconstruct(**{"kspace": simulate()[2]} | change)


@pytest.mark.skipif(shutil.which("ismrmrd_generate_cartesian_shepp_logan") is None, reason="needs ismrmrd-tools")
@pytest.mark.parametrize("noise", ["0", "0.02"])
def test_interleaved_repetitions_of_an_independent_writer(noise, tmp_path):
    options = ["-m", "64", "-c", "4", "-a", "2", "-w", "16", "-C", "-n", noise, "-o", "scan.h5"]
    subprocess.run(["ismrmrd_generate_cartesian_shepp_logan", *options], cwd=tmp_path, check=True, capture_output=True)
    with h5py.File(tmp_path / "scan.h5") as file:
        phantom, maps = (file["dataset"][name][0].view(np.complex64) for name in ("phantom", "csm"))
    with l1.io.open_kspace(tmp_path / "scan.h5") as scan:
        images = scan.crop(mri.reconstruct(scan.read(), noise=scan.noise).image)
    truth = np.linalg.norm(maps * phantom, axis=0)
    unaccelerated = float(noise) * np.sqrt(2 * truth.size) / np.linalg.norm(truth)  # the noise in a full scan's image
    assert len(images) == 2 and all(error(image, truth) < max(unaccelerated, 0.02) for image in images)


def test_the_example_draws_a_converged_image(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "scan.npy", simulate(noise=0.05)[2] * MASK.numpy())
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "scan.npy"), "-o", str(tmp_path / "out.png")])
    assert runpy.run_path(str(Path(__file__).parents[2] / "examples" / "mri_brain.py"))["main"]() == 0
    assert "CONVERGED" in capsys.readouterr().out and (tmp_path / "out.png").stat().st_size > 1000


def test_other_libraries_layouts_are_noticed():
    kspace = torch.randn(4, 96, 80, dtype=torch.complex64)
    with pytest.raises(ValueError, match="view_as_complex"):
        mri.reconstruct(torch.view_as_real(kspace))
    with pytest.warns(UserWarning, match="96 coils of 4 columns"):
        mri.estimate_noise(kspace.movedim(0, -1))
