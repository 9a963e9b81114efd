"""A damaged file gives an answer or a one-line `FileError`, and nothing else."""

import random
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.io.writers import header, lines, noise, write_hdf5, write_ismrmrd
from torch_l1pareto.io import FileError, read_array, read_image, read_kspace, write_array, write_image

KSPACE = noise(2, 2, 6, 8)
SPARSE = scipy.sparse.random_array((5, 6), density=0.3, format="csc", random_state=0)
XML = header((8, 6, 1), (4, 6, 1), limits=(5, 3))
WORDS = [
    b"\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\0",
    b"99999999999",
    b"-1",
    b"1e999",
    b",",
    b";",
    b'"',
    b"\n",
]
SAMPLES = {
    "k.npy": (lambda path: np.save(path, KSPACE), read_kspace),
    "k.npz": (lambda path: np.savez_compressed(path, kspace=KSPACE, n=1), read_kspace),
    "k.hdr": (lambda path: write_array(path, KSPACE.T), read_kspace),
    "k.mat": (lambda path: scipy.io.savemat(path, {"kspace": KSPACE[0, :, :3, :3], "n": "text"}), read_kspace),
    "packed.mat": (lambda path: scipy.io.savemat(path, {"a": KSPACE}, do_compression=True), read_array),
    "sparse.mat": (lambda path: scipy.io.savemat(path, {"a": SPARSE}), read_array),
    "sparse.npz": (lambda path: scipy.sparse.save_npz(path, SPARSE), read_array),
    "k73.mat": (lambda path: write_array(path, KSPACE, mat_version="7.3"), read_kspace),
    "fastmri.h5": (lambda path: write_hdf5(path, kspace=KSPACE, mask=np.ones(8), ismrmrd_header=XML), read_kspace),
    "ismrmrd.h5": (
        lambda path: write_ismrmrd(path, XML, [(noise(2, 8), {"flags": [19]}), *lines(KSPACE[0])]),
        read_kspace,
    ),
    "sparse.mtx": (lambda path: scipy.io.mmwrite(path, SPARSE), read_array),
    "dense.mtx": (lambda path: scipy.io.mmwrite(path, np.eye(3)), read_array),
    "a.csv": (lambda path: path.write_text('Title\n,a,b\nr,1.5,"2,000.5"\ns,3+4i,5\n'), read_array),
    "a.png": (lambda path: write_image(path, abs(KSPACE[0, 0]), bits=16), read_image),
    "a.tif": (lambda path: write_image(path, np.ones((3, 4, 4)), bits=16), read_image),
}


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 6])):
        start, word = rng.randrange(len(data) + 1), rng.choice([*WORDS, rng.randbytes(1), rng.randbytes(1)])
        match rng.randrange(10):
            case 0:
                del data[start:]
            case 1:
                data[start:start] = word
            case 2 | 3 | 4 if start < len(data):
                data[start] ^= 1 << rng.randrange(8)
            case _:
                data[start : start + len(word)] = word
    return bytes(data)


def outcome(read, path):
    try:
        with warnings.catch_warnings(action="ignore"):
            assert read(path).numel() > 0
    except FileError as error:
        assert str(error).startswith(str(path.with_suffix(""))) and "\n" not in str(error)
        return "refused"
    return "read"


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_files(tmp_path, name):
    (write, read), path, rng = SAMPLES[name], tmp_path / name, random.Random(name)
    write(path)
    assert outcome(read, path) == "read"
    data = path.read_bytes()
    for _ in range(8 if name.endswith(".h5") else 100):
        path.write_bytes(damage(data, rng))
        outcome(read, path)
    path.write_bytes(data[:5])
    assert outcome(read, path) == "refused"


def test_a_hole_in_the_heap_which_hangs_libhdf5(tmp_path):
    data = bytearray(write_hdf5(tmp_path / "k.h5", kspace=KSPACE, ismrmrd_header=XML).read_bytes())
    start = data.index(b"GCOL") + 16
    data[start : start + 1024] = bytes(1024)
    (tmp_path / "k.h5").write_bytes(data)
    with pytest.raises(FileError, match="damaged"):
        read_kspace(tmp_path / "k.h5")
