import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.cli.scans import error, l1pareto, report, simulate
from tests.io.writers import header, lines, shepp_logan, tool, write_hdf5, write_ismrmrd
from torch_l1pareto import mri, problems
from torch_l1pareto.cli.mri_job import Job
from torch_l1pareto.io import read_array, read_image, read_kspace, write_array


@pytest.fixture
def calls(monkeypatch):
    """The k-space and keywords of each call of `reconstruct`."""
    seen, reconstruct = [], mri.reconstruct

    def spy(kspace, **keywords):
        seen.append((kspace, keywords))
        return reconstruct(kspace, **keywords)

    monkeypatch.setattr(mri, "reconstruct", spy)
    return seen


@pytest.mark.parametrize("calibration", [16, 0])
def test_ismrmrd_generator_to_nifti_the_right_way_up(calibration):
    nibabel = pytest.importorskip("nibabel")
    phantom, maps = shepp_logan("scan.h5", "-m", 64, "-c", 4, "-a", 2, "-w", calibration, "-C", "-n", 0.004)
    assert l1pareto("mri", "scan.h5", "-o", "image.nii.gz") == 0
    truth, image = abs(phantom) * np.linalg.norm(maps, axis=0), nibabel.load("image.nii.gz")
    assert image.shape == (64, 64, 2) and image.header.get_zooms() == (4.6875, 4.6875, 6)
    for repetition in np.moveaxis(image.get_fdata(), -1, 0):
        assert error(repetition, truth) < 0.05 < min(error(repetition[::-1], truth), error(repetition[:, ::-1], truth))
    assert error(read_image("image.preview.png")[:, :64], truth) < 0.05
    found = report("image.report.json")
    assert found["shape"] == [2, 64, 64] and [item["status"] for item in found["items"]] == ["CONVERGED"] * 2
    assert sorted(os.listdir()) == ["image.nii.gz", "image.preview.png", "image.report.json", "scan.h5"]


@pytest.mark.parametrize("axes", ["as made", "no readout"])
def test_bart_phantom_as_bart_reads_it(axes):
    tool("bart", "phantom", "-x", 64, "-s", 4, "-k", "full")
    tool("bart", "upat", "-Y", 64, "-Z", 1, "-y", 2, "-c", 10, "mask")
    tool("bart", "fmac", "full", "mask", "k")
    if axes == "no readout":
        for name in ("full", "k"):
            tool("bart", "transpose", 0, 2, name, "turned")
            tool("bart", "copy", "turned", name)
    tool("bart", "fft", "-u", "-i", 7, "full", "coils")
    tool("bart", "rss", 8, "coils", "truth")
    assert l1pareto("mri", "k", "-o", "image") == 0
    tool("bart", "cabs", "image", "magnitude")
    assert float(tool("bart", "nrmse", "truth", "magnitude")) < 0.08
    tool("bart", "ecalib", "-m1", "-r", 16, "k", "maps")
    tool("bart", "pattern", "k", "pattern")
    assert l1pareto("mri", "full.hdr", "--mask", "pattern", "--maps", "maps", "-o", "given.cfl") == 0
    assert 0.001 < error(read_array("given"), read_array("truth")) < 0.08


def test_a_bart_volume():
    tool("bart", "phantom", "-3", "-x", 16, "-s", 2, "-k", "k")
    tool("bart", "fft", "-u", "-i", 7, "k", "coils")
    tool("bart", "rss", 8, "coils", "truth")
    assert l1pareto("mri", "k.cfl", "-o", "image.cfl") == 0
    assert error(read_array("image"), read_array("truth")) < 0.2 < error(read_array("image").mT, read_array("truth"))


def test_fastmri_is_cropped():
    kspace, images = simulate(2)
    write_hdf5("scan.h5", kspace=kspace, ismrmrd_header=header((24, 24, 1), (16, 20, 1)))
    assert l1pareto("mri", "scan.h5", "-o", "image.npy") == 0
    assert error(np.load("image.npy"), images[:, 4:20, 2:22]) < 0.15


@pytest.mark.parametrize("suffix", ["npz", "mat", "tif", "png", "cfl"])
def test_output_formats(suffix):
    kspace, images = simulate(2)
    np.save("k.npy", kspace)
    assert l1pareto("mri", "k.npy", "-o", f"image.{suffix}") == 0
    expected = {"png": np.concatenate(images, 1), "cfl": images.transpose(1, 2, 0)}.get(suffix, images)
    found = read_array(f"image.{suffix}").squeeze()
    assert found.shape == expected.shape and error(found, expected) < 0.15


def test_the_memory_budget_sets_the_chunks_and_not_the_images(calls, capsys):
    kspace, _ = simulate(3)
    kspace[1] = 0  # a slice outside the body
    np.save("k.npy", kspace)
    assert l1pareto("mri", "k.npy", "-o", "image.npy", "--memory", "1k") == 0
    assert [len(chunk) for chunk, _ in calls] == [1, 1, 1] and "over the --memory budget" in capsys.readouterr().err
    expected = mri.reconstruct(read_kspace("k.npy")).image
    np.testing.assert_allclose(np.load("image.npy"), expected, atol=0.01 * expected.abs().max())


def test_options_reach_the_reconstruction(calls):
    kspace, _ = simulate(2)
    masks = np.random.default_rng(0).random((2, 24, 24)) < 0.9
    scipy.io.savemat("k.mat", {"raw": kspace.T, "mask": masks, "csm": problems.coil_maps(3, 24).numpy().T[..., None]})
    options = "--axes xycb --mask k.mat --maps k.mat:csm --sigma 0.3 --coils 2 --prior tv --tol 1e-6 --max-iter 2"
    assert l1pareto("mri", "k.mat:raw", "-o", "image.npy", *options.split()) == 1
    ((chunk, keywords),) = calls
    np.testing.assert_array_equal(chunk, kspace)
    np.testing.assert_array_equal(keywords["mask"], masks)
    assert keywords["maps"].shape == (1, 3, 24, 24)
    assert [keywords[name] for name in ("sigma", "coils", "prior", "tol", "max_iter")] == [0.3, 2, "tv", 1e-6, 2]
    assert np.load("image.npy").shape == (2, 24, 24) and not report("image.report.json")["converged"]


def test_shared_maps_need_no_batch_axis(calls, refused):
    maps = problems.coil_maps(3, 24).numpy()
    scipy.io.savemat("k.mat", {"raw": simulate(2)[0].T, "csm": maps.T, "one": maps[0]})
    command = ["mri", "k.mat:raw", "--axes", "xycb", "--max-iter", "2", "-o", "image.npy", "--maps"]
    assert "has shape (24, 24), but axes is 'xycb'" in refused(*command, "k.mat:one")
    assert l1pareto(*command, "k.mat:csm") == 1
    np.testing.assert_array_equal(calls[0][1]["maps"], maps[None])


@pytest.mark.parametrize("name", ["scan.npz", "scan.h5"])
def test_maps_beside_the_kspace_are_found_by_their_name(calls, refused, name):
    def save(**arrays):
        np.savez("scan.npz", **arrays)
        write_hdf5("scan.h5", **arrays)

    kspace, maps = simulate(2)[0], problems.coil_maps(3, 24).numpy()
    command = "mri", name, "--maps", name, "--max-iter", 2, "-o", "image.npy"
    save(kspace=kspace, other=maps)
    assert "own file" in refused(*command)
    save(kspace=kspace, maps=maps)
    assert l1pareto(*command) == 1
    np.testing.assert_array_equal(calls[0][1]["maps"], maps[None])


def test_a_transposed_mask_is_a_warning(capsys):
    kspace = simulate(1)[0]
    kspace[..., 1:6:2] = 0
    np.save("k.npy", kspace)
    for shape in ((1, 24), (24, 1)):
        np.savetxt("mask.csv", kspace.any((0, 1, 2)).reshape(shape), "%d")
        l1pareto("mri", "k.npy", "--mask", "mask.csv", "--max-iter", 2, "-o", "image.npy")
        assert ("would fit it if transposed" in capsys.readouterr().err) == (shape == (24, 1))


def test_a_damaged_saved_item_is_redone(monkeypatch, capsys):
    def finish(job, plan):
        job._part(plan.fingerprint, 1).write_bytes(b"PK\x03\x04")
        monkeypatch.setattr(Job, "finish", original)
        return original(job, plan)

    np.save("k.npy", simulate(2)[0])
    original = Job.finish
    monkeypatch.setattr(Job, "finish", finish)
    assert l1pareto("mri", "k.npy", "-o", "image.npy") == 2 and "item 1 was damaged" in capsys.readouterr().err
    assert l1pareto("mri", "k.npy", "-o", "image.npy") == 0 and "resuming with 1 done" in capsys.readouterr().out


def test_an_impossible_sigma_is_a_warning(capsys):
    kspace, images = simulate(2)
    np.save("k.npy", kspace)
    l1pareto("mri", "k.npy", "-o", "image.npy", "--sigma", 1e-4, "--memory", "1M")
    assert "too small for item 1" in capsys.readouterr().err and len(report("image.report.json")["warnings"]) == 2
    assert error(np.load("image.npy"), images) < 0.15


def test_bad_files(refused):
    kspace, _ = simulate(1)
    write_ismrmrd("radial.h5", header((24, 24, 1), trajectory="radial"), lines(kspace[0]))
    Path("cut.h5").write_bytes(Path("radial.h5").read_bytes()[:3000])
    Path("empty.h5").touch()
    Path("letter.h5").write_text("Dear colleague")
    write_array("k.cfl", kspace[0].T[:, :, None])
    for name, array in {
        "last": kspace[0].T,
        "zero": 0 * kspace,
        "gaps": kspace * (np.arange(24) % 2),
        "k": kspace,
    }.items():
        np.save(name, array)
    causes = {
        "radial.h5": "'radial' trajectory",
        "cut.h5": "truncated",
        "empty.h5": "is empty",
        "letter.h5": "is not k-space",
        "absent.h5": "No such file",
        "last.npy": "--axes",
        "zero.npy": "every sample is zero",
        "gaps.npy": "item 0 has no calibration region",
    }
    for name, cause in causes.items():
        line = refused("mri", name, "-o", "image.npy")
        assert name in line and cause in line
    assert "is an input" in refused("mri", "k.hdr", "-o", "k.cfl")
    assert "--mask has shape" in refused("mri", "k.npy", "--mask", "last.npy", "-o", "image.npy")
    assert "need a folder" in refused("mri", "k.npy", "k.cfl", "-o", "image.npy")
    assert "the input folder" in refused("mri", ".", "-o", ".", "--format", "npy")
    assert not list(Path().glob(".*"))


def test_in_a_folder_one_bad_file_does_not_stop_the_others(capsys):
    kspace, images = simulate(1)
    Path("in").mkdir()
    Path("in/a.h5").write_text("broken")
    Path("in/notes.txt").write_text("ignored")
    np.save("in/b.npy", kspace)
    write_array("in/b.cfl", kspace[0].transpose(1, 2, 0)[:, :, None])
    write_hdf5("in/c.raw", kspace=kspace)
    assert l1pareto("mri", "in", "-o", "out", "--format", "npy") == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    for name in ("b.cfl", "b.npy", "c"):
        assert error(np.load(f"out/{name}.npy"), images) < 0.15
    assert [entry["exit_status"] for entry in report("out/summary.json")["files"]] == [2, 0, 0, 0]


@pytest.mark.parametrize(
    ("change", "redone"), [("nothing", 2), ("content", 3), ("option", 3), ("restart", 3), ("memory", 2)]
)
def test_an_interrupted_run_resumes_unless_something_changed(monkeypatch, calls, change, redone):
    kspace, images = simulate(3)
    np.save("k.npy", kspace)
    command, spy = ["mri", "k.npy", "-o", "image.npy", "--memory", "1M"], mri.reconstruct

    def interrupt(*arguments, **keywords):
        if calls:
            raise KeyboardInterrupt
        return spy(*arguments, **keywords)

    monkeypatch.setattr(mri, "reconstruct", interrupt)
    assert l1pareto(*command) == 130 and not Path("image.npy").exists()
    monkeypatch.setattr(mri, "reconstruct", spy)
    if change == "content":  # of the same size and date
        status = os.stat("k.npy")
        np.save("k.npy", 2 * kspace)
        os.utime("k.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    command += {"option": ["--prior", "tv"], "restart": ["--restart"], "memory": ["--memory", "1G"]}.get(change, [])
    calls.clear()
    assert l1pareto(*command) == 0
    assert sum(len(chunk) for chunk, _ in calls) == redone and error(np.load("image.npy"), images) < 0.15


def test_a_finished_file_is_done_again_only_if_its_result_changed(calls):
    np.save("k.npy", simulate(1)[0])
    for expected in (1, 1):
        assert l1pareto("mri", "k.npy", "-o", "image.npy") == 0 and len(calls) == expected
    np.save("image.npy", np.ones(3))
    assert l1pareto("mri", "k.npy", "-o", "image.npy") == 0 and np.load("image.npy").shape == (24, 24)
