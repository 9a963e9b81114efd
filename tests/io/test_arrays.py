import gzip
import pickle
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from tests.io.writers import noise, tool, write_hdf5
from torch_l1pareto.io import FileError, read_array, write_array, write_image

MATLAB_FILES = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"  # written by MATLAB itself


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat", "a73.mat", "a.cfl", "a.csv"])
@pytest.mark.parametrize("real", [True, False])
def test_round_trip(tmp_path, name, real):
    array = noise(3, 5).real if real else noise(3, 5)
    write_array(tmp_path / name, torch.tensor(array, requires_grad=True), mat_version="7.3" if "73" in name else None)
    np.testing.assert_array_equal(read_array(tmp_path / name), array)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(("value", "fate"), [(1e-60, "zero"), (-1e60, "infinite")])
def test_values_beyond_a_format_s_range_give_a_warning(tmp_path, value, fate):
    with pytest.warns(UserWarning, match=f"{fate} in a file of complex64"):
        write_array(tmp_path / "a.cfl", [value, 0, np.nan])
    with pytest.warns(UserWarning, match=f"{fate} in a file of float32"):
        write_image(tmp_path / "a.tif", np.full((2, 2), value), bits=32)
    write_array(tmp_path / "a.cfl", [1e-60, 1, np.inf])  # negligible beside the rest


def test_others_read_what_we_write(tmp_path):
    array = noise(2, 3, 4)
    for name in ("a.npy", "a.npz", "a.mat"):
        write_array(tmp_path / name, array, key="k")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), array)
    with np.load(tmp_path / "a.npz") as archive:
        np.testing.assert_array_equal(archive["k"], array)
    np.testing.assert_array_equal(scipy.io.loadmat(tmp_path / "a.mat")["k"], array)
    write_array(tmp_path / "b.mat", array, mat_version="7.3")
    assert scipy.io.matlab.matfile_version(str(tmp_path / "b.mat")) == (2, 0)
    with h5py.File(tmp_path / "b.mat") as file:
        np.testing.assert_array_equal(file["x"]["imag"], array.imag.T)
        assert file["x"].attrs["MATLAB_class"] == b"single"


def test_bart_reads_ours_and_we_read_its(tmp_path):
    array = noise(3, 4, 5)
    write_array(tmp_path / "a.cfl", array)
    tool("bart", "slice", 1, 2, tmp_path / "a", tmp_path / "b.v1")
    for name in ("b.v1", "b.v1.cfl", "b.v1.hdr"):
        np.testing.assert_array_equal(read_array(tmp_path / name), array[:, 2:3])


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti(tmp_path, name):
    nibabel = pytest.importorskip("nibabel")
    array = noise(2, 3, 4, 5).real
    write_array(tmp_path / name, array, voxel_size=(5, 1, 2))
    image = nibabel.load(tmp_path / name, mmap=False)
    np.testing.assert_array_equal(image.get_fdata(), array.transpose(2, 3, 1, 0))
    assert image.header.get_zooms()[:3] == (1, 2, 5)
    assert nibabel.aff2axcodes(image.affine) == ("P", "R", "S")


@pytest.mark.parametrize("dtype", [">f4", ">c16", "u2", "i1", "?", "f2"])
def test_npy_of_any_type_and_order_under_any_name(tmp_path, dtype):
    array = np.asfortranarray(np.arange(6).reshape(2, 3).astype(dtype))
    with (tmp_path / "a.mat").open("wb") as stream:
        np.save(stream, array)
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat") + 0, array)


@pytest.mark.parametrize(
    "name",
    [
        "testcomplex_6.1_SOL2",
        "test3dmatrix_7.4_GLNX86",
        "testsparsecomplex_7.4_GLNX86",
        "testsparse_6.1_SOL2",
        "logical_sparse",
        "testminus_6.5.1_GLNX86",
    ],
)
def test_files_from_matlab(name):
    if not (path := MATLAB_FILES / f"{name}.mat").exists():
        pytest.skip("this SciPy ships no test files")
    (expected,) = (value for key, value in scipy.io.loadmat(path).items() if key[0] != "_")
    expected = expected.toarray() if scipy.sparse.issparse(expected) else expected
    np.testing.assert_array_equal(read_array(path).to_dense(), expected)


def test_hdf5_file_from_matlab():
    if not (path := MATLAB_FILES / "testhdf5_7.4_GLNX86.mat").exists():
        pytest.skip("this SciPy ships no test files")
    np.testing.assert_allclose(read_array(path), np.linspace(0, 2 * np.pi, 9)[None])


def test_a_sparse_vector_is_read_and_a_sparse_matrix_written(tmp_path):
    scipy.sparse.save_npz(tmp_path / "v.npz", scipy.sparse.csr_array(np.array([0.0, 2.0, 0.0])))
    assert read_array(tmp_path / "v.npz").to_dense().tolist() == [0, 2, 0]
    write_array(tmp_path / "a.npy", scipy.sparse.eye_array(2))
    assert np.load(tmp_path / "a.npy").tolist() == [[1, 0], [0, 1]]


def test_sparse_matrices_stay_sparse(tmp_path):
    matrix = scipy.sparse.random_array((6, 9), density=0.3, format="csc", random_state=0)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress((tmp_path / "a.mtx").read_bytes()))
    scipy.io.savemat(tmp_path / "a.mat", {"A": matrix}, do_compression=True)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    write_array(tmp_path / "b.mat", [1.0], mat_version="7.3")
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        group = file.create_group("A")
        group.attrs["MATLAB_sparse"] = np.uint64(6)
        group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices.astype("u8"), matrix.indptr.astype("u8")
    for path in tmp_path.iterdir():
        tensor = read_array(path)
        assert tensor.is_sparse
        np.testing.assert_allclose(tensor.to_dense(), matrix.toarray())


def test_several_variables_need_a_key(tmp_path):
    variables = {"A": np.eye(2), "b": np.ones((2, 1)), "note": "text"}
    np.savez(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables)
    write_hdf5(tmp_path / "a.h5", **variables)
    for path in tmp_path.iterdir():
        assert read_array(path, key="b").shape == (2, 1)
        with pytest.raises(FileError, match=r"several arrays: 'A' \(2, 2\), 'b' \(2, 1\).*FILE:NAME"):
            read_array(path)
        with pytest.raises(FileError, match="no numeric array called 'c'"):
            read_array(path, key="c")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", a=trap)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "a.npz", "b.npy"):
        with pytest.raises(FileError, match="pickle"):
            read_array(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("how", ["link", "storage", "virtual"])
def test_hdf5_reaches_no_other_file(tmp_path, how):
    other = str(write_hdf5(tmp_path / "other.h5", a=np.ones(4)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if how == "link":
            file["inner/a"] = h5py.ExternalLink(other, "a")
            file["a"] = h5py.SoftLink("/inner/a")
        elif how == "storage":
            file.create_dataset("a", (4,), "f8", external=[(other, 0, 32)])
        else:
            layout = h5py.VirtualLayout((4,), "f8")
            layout[:] = h5py.VirtualSource(other, "a", (4,))
            file.create_virtual_dataset("a", layout)
    with pytest.raises(FileError, match="external.*never followed"):
        read_array(tmp_path / "a.h5")


def test_headers_that_claim_too_much(tmp_path):
    with (tmp_path / "a.npy").open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "a.npy")
    (tmp_path / "a.hdr").write_text("# Dimensions\n100000 100000\n")
    (tmp_path / "a.cfl").write_bytes(bytes(64))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10**4, 10**4), "f8", chunks=(10, 10))[0, 0] = 1
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 1 1\n")
    (tmp_path / "b.mtx").write_text("%%MatrixMarket matrix coordinate real general\n99999999999 9 1\n1 1 1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="claims|limit"):
            read_array(path)


def test_decompression_bombs(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_l1pareto.io.guard._FREE_EXPANSION_BYTES", 2**20)  # so that the bombs can be small
    zeros = np.zeros((1000, 1000))
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"a": zeros}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=zeros, compression=9, chunks=zeros.shape)
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match="limit is 200 times.*L1PARETO_MAX_GIB"):
            read_array(path)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0\n" * 10**6))
    with pytest.raises(FileError, match="limit is 200 times"):
        read_array(tmp_path / "a.gz")
    monkeypatch.setenv("L1PARETO_MAX_GIB", "1")
    assert read_array(tmp_path / "a.npz").shape == zeros.shape


def test_the_size_limit_can_be_set(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.ones(2**18))
    monkeypatch.setenv("L1PARETO_MAX_GIB", str(2**-10))
    with pytest.raises(FileError, match="takes 2 MiB, over the limit of 1 MiB"):
        read_array(tmp_path / "a.npy")


@pytest.mark.parametrize("compressed", [False, True])
def test_mat_with_an_unknown_type_which_would_crash_scipy(tmp_path, compressed):
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.ones((2, 2))})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[176:178] = b"\xff\x7f"
    if compressed:
        packed = zlib.compress(data[128:])
        data[128:] = struct.pack("<II", 15, len(packed)) + packed
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(FileError, match="unknown type"):
        read_array(tmp_path / "a.mat")


def test_missing_and_empty_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_array(tmp_path / "absent.npy")
    (tmp_path / "empty.npy").touch()
    (tmp_path / "a.cfl").write_bytes(noise(9).tobytes())
    (tmp_path / "b.hdr").write_text("# Dimensions\n3 3\n")
    (tmp_path / "c.bin").write_bytes(bytes(range(256)))
    causes = {"empty.npy": "is empty", "a": "a.hdr is missing", "b": "b.cfl is missing", "c.bin": "no known format"}
    for name, cause in {**causes, ".": "is a folder"}.items():
        with pytest.raises(FileError, match=cause):
            read_array(tmp_path / name)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(ValueError, match="a vector or a matrix"):
        write_array(tmp_path / "a.csv", np.ones((2, 2, 2)))
    with pytest.raises(ValueError, match="must end in one of"):
        write_array(tmp_path / "a.xyz", np.ones(2))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]
