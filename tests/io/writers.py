"""Files made by other people's writers, for the tests of the readers and of the command line."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest


def tool(name, *arguments):
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    return subprocess.run([name, *map(str, arguments)], check=True, capture_output=True, text=True).stdout


def shepp_logan(path, *options):
    """Run ISMRMRD's own generator, and return the phantom and the coil maps that it stores."""
    tool("ismrmrd_generate_cartesian_shepp_logan", "-o", path, *options)
    with h5py.File(path) as file:
        return tuple(file[f"dataset/{name}"][0].view(np.complex64) for name in ("phantom", "csm"))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def centred(transform, array, axes=(-2, -1)):
    return np.fft.fftshift(transform(np.fft.ifftshift(array, axes), axes=axes, norm="ortho"), axes)


def header(encoded, recon=None, *, limits=None, trajectory="cartesian", calibration=None, millimetres=(2, 3, 5)):
    """An ISMRMRD header. Sizes are (x, y, z); `limits` is the last line and the centre line."""

    def space(name, sizes):
        matrix = "".join(f"<{a}>{n}</{a}>" for a, n in zip("xyz", sizes, strict=True))
        view = "".join(f"<{a}>{n * d}</{a}>" for a, n, d in zip("xyz", sizes, millimetres, strict=True))
        return f"<{name}><matrixSize>{matrix}</matrixSize><fieldOfView_mm>{view}</fieldOfView_mm></{name}>"

    parts = [space("encodedSpace", encoded), f"<trajectory>{trajectory}</trajectory>"]
    if recon:
        parts.append(space("reconSpace", recon))
    if limits:
        parts.append(
            "<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{}</maximum><center>{}</center>"
            "</kspace_encoding_step_1></encodingLimits>".format(*limits)
        )
    if calibration:
        parts.append(f"<parallelImaging><calibrationMode>{calibration}</calibrationMode></parallelImaging>")
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{"".join(parts)}</encoding></ismrmrdHeader>'


def write_ismrmrd(path, xml, readouts):
    """Write `(samples, fields)` pairs in the record type of the `ismrmrd` package. `flags` is a list of numbers."""
    dtype = pytest.importorskip("ismrmrd.hdf5").acquisition_dtype
    records = np.zeros(len(readouts), dtype)
    for record, (samples, fields) in zip(records, readouts, strict=True):
        head = record["head"]
        head["active_channels"], head["number_of_samples"] = samples.shape
        for name, value in {"center_sample": samples.shape[1] // 2, **fields}.items():
            name = {"y": "kspace_encode_step_1", "z": "kspace_encode_step_2"}.get(name, name)
            value = sum(1 << (n - 1) for n in value) if name == "flags" else value
            (head if name in head.dtype.names else head["idx"])[name] = value
        record["traj"] = np.zeros(0, np.float32)
        record["data"] = np.ascontiguousarray(samples, np.complex64).view(np.float32).ravel()
    with h5py.File(path, "w") as file:
        file.create_dataset("dataset/xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        file["dataset/data"] = records
    return path


def lines(kspace, **fields):
    """The readouts of `(coils, y, x)`."""
    return [(kspace[:, y], {"y": y, **fields}) for y in range(kspace.shape[1])]


def write_hdf5(path, **datasets):
    with h5py.File(path, "w") as file:
        for name, value in datasets.items():
            file[name] = value
    return path
