import numpy as np
import pytest
import scipy.io
import torch

from tests.io.writers import centred, header, noise, tool, write_hdf5
from torch_l1pareto.io import FileError, open_kspace, read_array, read_kspace, write_array


@pytest.mark.parametrize("name", ["k.npy", "k.npz", "k.mat", "k73.mat", "k.h5"])
def test_slices_are_read_in_parts(tmp_path, name):
    kspace = noise(5, 2, 6, 7)
    if name == "k.h5":
        write_hdf5(tmp_path / name, raw=kspace)
    else:
        write_array(tmp_path / name, kspace, mat_version="7.3" if "73" in name else None)
    np.testing.assert_array_equal(read_kspace(tmp_path / name), kspace)
    with open_kspace(tmp_path / name) as scan:
        assert (len(scan), scan.shape, scan.ndim, scan.noise, scan.calibration()) == (5, (5, 2, 6, 7), 2, None, None)
        np.testing.assert_array_equal(scan.read(3, 9), kspace[3:])
    with pytest.raises(ValueError, match="closed"):
        scan.read()


def test_a_file_over_the_limit_can_be_read_in_parts(tmp_path, monkeypatch):
    np.save(tmp_path / "k.npy", noise(64, 2, 32, 64))
    monkeypatch.setenv("L1PARETO_MAX_GIB", str(2**-10))
    with pytest.raises(FileError, match="open_kspace.*limit of 1 MiB"):
        read_kspace(tmp_path / "k.npy")
    with open_kspace(tmp_path / "k.npy") as scan:
        assert scan.read(60).shape == (4, 2, 32, 64)


def test_axes(tmp_path):
    kspace = noise(3, 2, 6, 7)
    np.save(tmp_path / "k.npy", kspace.transpose(2, 3, 1, 0))
    with pytest.raises(FileError, match=r"ambiguous axes: shape \(6, 7, 2, 3\).*--axes.*yxcb"):
        read_kspace(tmp_path / "k.npy")
    np.testing.assert_array_equal(read_kspace(tmp_path / "k.npy", axes="yxcb"), kspace)
    with open_kspace(tmp_path / "k.npy", axes="yxcz") as scan:
        assert scan.ndim == 3
        np.testing.assert_array_equal(scan.read()[0], kspace.swapaxes(0, 1))
    with pytest.raises(FileError, match="one letter for each axis"):
        read_kspace(tmp_path / "k.npy", axes="yxc")
    with pytest.raises(ValueError, match="axes is 'yxcc'"):
        read_kspace(tmp_path / "k.npy", axes="yxcc")


def test_layouts_that_need_no_flag(tmp_path):
    kspace = noise(2, 6, 7)
    scipy.io.savemat(tmp_path / "k.mat", {"ksp": kspace.transpose(1, 2, 0)[:, :, None], "mask": np.ones((6, 7))})
    np.testing.assert_array_equal(read_kspace(tmp_path / "k.mat"), kspace)
    np.save(tmp_path / "pairs.npy", np.stack([kspace.real, kspace.imag], -1))
    np.testing.assert_array_equal(read_kspace(tmp_path / "pairs.npy"), kspace)
    np.save(tmp_path / "one.npy", kspace[0].astype(complex))
    one = read_kspace(tmp_path / "one.npy")
    assert one.dtype == torch.complex128
    np.testing.assert_array_equal(one, kspace[:1])


@pytest.mark.parametrize("options", [(), ("-3",)])
def test_bart_phantom_transforms_as_in_bart(tmp_path, options):
    tool("bart", "phantom", "-x", 12, "-s", 2, "-k", *options, tmp_path / "k")
    tool("bart", "fft", "-u", "-i", 7, tmp_path / "k", tmp_path / "image")
    with open_kspace(tmp_path / "k") as scan:
        assert scan.shape == (2, *[12] * (2 + len(options)))
        image = centred(np.fft.ifftn, scan.read()[0].numpy(), tuple(range(-scan.ndim, 0)))
    expected = np.moveaxis(read_array(tmp_path / "image").numpy().squeeze(), -1, 0)
    np.testing.assert_allclose(image, expected, atol=1e-5 * abs(expected).max())


def test_bart_batch_axes(tmp_path):
    kspace = noise(2, 3, 4, 5, 6)  # echo, slice, coil, y, z
    write_array(tmp_path / "k.cfl", kspace.transpose(3, 4, 2, 0, 1).reshape(1, 5, 6, 4, 1, 2, *[1] * 7, 3))
    np.testing.assert_array_equal(read_kspace(tmp_path / "k.hdr"), kspace)


def test_real_scans(data):
    assert read_kspace(data / "brain_full").shape == (8, 230, 180)
    np.testing.assert_array_equal(
        read_kspace(data / "brain_8coil_kspace.npy"), np.load(data / "brain_8coil_kspace.npy")
    )
    assert read_kspace(data / "brain_simulated_ismrmrd.h5").shape == (1, 256, 256)


def test_fastmri(tmp_path):
    kspace, mask = noise(3, 2, 16, 12), np.arange(12) % 3 > 0
    xml = header((16, 12, 1), (8, 9, 1), limits=(8, 4))
    path = write_hdf5(
        tmp_path / "k.h5", kspace=kspace, mask=mask, ismrmrd_header=xml, reconstruction_rss=np.ones((3, 8, 9))
    )
    with open_kspace(path) as scan:
        assert (scan.format, scan.image_shape, scan.voxel_size) == ("fastmri", (8, 9), (5, 2, 3))
        np.testing.assert_array_equal(scan.read(), kspace * (mask & (np.arange(12) >= 2) & (np.arange(12) < 11)))
        np.testing.assert_array_equal(scan.crop(kspace), kspace[..., 4:12, 2:11])


def test_fastmri_with_one_coil_and_no_header(tmp_path):
    kspace = noise(3, 16, 12)
    np.testing.assert_array_equal(read_kspace(write_hdf5(tmp_path / "k.h5", kspace=kspace)), kspace[:, None])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((8, 8)), "real numbers"),
        (noise(9), "needs two axes"),
        (noise(0, 4, 4), "is empty"),
        (noise(2, 2, 4, 4) * np.array([1, np.nan])[:, None, None, None], "NaN or infinite samples in item 1"),
        (np.array(["a"]), "not numbers"),
    ],
)
def test_arrays_that_are_not_kspace(tmp_path, array, cause):
    np.save(tmp_path / "k.npy", array)
    with pytest.raises(FileError, match=cause):
        read_kspace(tmp_path / "k.npy")
