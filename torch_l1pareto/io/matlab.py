"""MATLAB's .mat files: version 5 (which `save` writes by default) through SciPy, and 7.3, which is HDF5."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from torch_l1pareto.io import hdf5
from torch_l1pareto.io.guard import Refusal, check_expansion, check_size
from torch_l1pareto.io.stored import Shape, Stored, choose

if TYPE_CHECKING:
    from h5py import Dataset

_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER = 128
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15


def open_mat5(path: Path, key: str | None, usual: Sequence[str]) -> Stored:
    """One numeric variable. SciPy trusts the tags of a file and crashes on bad ones, so they are checked first."""
    import scipy.io
    import scipy.sparse

    with path.open("rb") as stream:
        header = stream.read(_HEADER)
        order = "<" if header[126:] == b"IM" else ">"
        variables = _list_variables(stream, order, path.stat().st_size)
        name = choose({name: shape for name, (_, shape) in variables.items()}, key, usual)
        stream.seek(variables[name][0])
        element = _read_element(stream, order)
    fields = _fields(element, order)
    flags = struct.unpack_from(f"{order}I", fields[0])[0]
    sparse, is_complex = flags & 0xFF == _SPARSE_CLASS, bool(flags & 0x800)
    if len(fields) != 4 + 2 * sparse + is_complex:
        raise Refusal(f"is damaged or truncated: the variable {name!r} lacks its values")
    check_size((max(variables[name][1]),) if sparse else variables[name][1], 8)
    array = scipy.io.loadmat(io.BytesIO(header + element), spmatrix=False)[name]
    if scipy.sparse.issparse(array):
        array.check_format(full_check=True)
    elif flags & 0x200:
        array = array.astype(bool)
    elif flags & 0xFF == 6 and not is_complex:  # MATLAB stores whole-numbered doubles as small integers
        array = array.astype(np.float64, copy=False)
    return Stored.of(array)


def _list_variables(stream: IO[bytes], order: str, file_size: int) -> dict[str, tuple[int, Shape]]:
    """The offset and shape of each numeric variable, from the first bytes of each."""
    variables = {}
    offset = _HEADER
    while offset + 8 <= file_size:
        stream.seek(offset)
        kind, size = struct.unpack(f"{order}II", tag := stream.read(8))
        if size == 0 or offset + 8 + size > file_size:
            raise Refusal(f"is truncated: a variable claims {size} bytes, and {file_size - offset - 8} remain")
        start = stream.read(min(size, 4096))
        start = zlib.decompressobj().decompress(start, 4096) if kind == _COMPRESSED else tag + start
        if _SPARSE_CLASS <= struct.unpack_from(f"{order}I", start, 16)[0] & 0xFF <= _LAST_NUMERIC_CLASS:
            _, sizes, name = _fields(start, order, count=3)
            if len(name):  # MATLAB's own workspace has none
                variables[bytes(name).decode("latin-1")] = offset, tuple(np.frombuffer(sizes, f"{order}i4").tolist())
        offset += 8 + size
    return variables


def _read_element(stream: IO[bytes], order: str) -> bytes:
    """A variable with its tag, unpacked no further than the tag claims."""
    kind, size = struct.unpack(f"{order}II", tag := stream.read(8))
    check_size((size,), 1, "a variable")
    if kind != _COMPRESSED:
        return tag + stream.read(size)
    packed = stream.read(size)
    _, unpacked = struct.unpack(f"{order}II", zlib.decompressobj().decompress(packed[:4096], 8))
    check_expansion(check_size((unpacked,), 1, "a variable"), size)
    inflater = zlib.decompressobj()
    element = inflater.decompress(packed, unpacked + 16)  # room to reach the checksum
    if not inflater.eof:
        raise Refusal("is damaged or truncated: a compressed variable does not end where it should")
    return element


def _fields(element: bytes, order: str, count: int = 8) -> list[memoryview]:
    """The first `count` parts of a numeric variable: flags, sizes, name, then indices and values."""
    fields: list[memoryview] = []
    offset = 8
    while offset < len(element) and len(fields) < count:
        kind, size = struct.unpack_from(f"{order}II", element, offset)
        start, step = offset + 8, 8 + size + -size % 8
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, step = kind & 0xFFFF, kind >> 16, offset + 4, 8
        if kind not in _NUMBER_TYPES or start + size > min(len(element), offset + step) or not (fields or size == 8):
            raise Refusal("is damaged or truncated: a variable has a part of unknown type or impossible size")
        fields.append(memoryview(element)[start : start + size])
        offset += step
    return fields


def open_mat73(path: Path, key: str | None, usual: Sequence[str], files: ExitStack) -> Stored:
    """One numeric variable, with MATLAB's order of axes. The field of a struct is called `struct/field`."""
    datasets = hdf5.open_datasets(path, files)
    shapes, sparse = {}, set()
    for name, dataset in datasets.items():
        if "MATLAB_sparse" in dataset.parent.attrs:
            if name.endswith("/jc"):
                sparse.add(name[:-3])
                shapes[name[:-3]] = (int(dataset.parent.attrs["MATLAB_sparse"]), dataset.size - 1)
        elif not name.startswith("#") and _holds_numbers(dataset):
            shapes[name] = dataset.shape[::-1]
    name = choose(shapes, key, usual)
    if name in sparse:
        return _sparse73(datasets, name, shapes[name])
    stored = hdf5.open_dataset(datasets[name])
    if _matlab_class(datasets[name]) == "logical":
        return Stored(shapes[name], np.dtype(bool), lambda index: stored.part(index[::-1]).T != 0)
    return Stored(shapes[name], stored.dtype, lambda index: stored.part(index[::-1]).T)


def _matlab_class(dataset: Dataset) -> str:
    value = dataset.attrs.get("MATLAB_class", "double")
    return value.decode() if isinstance(value, bytes) else str(value)


def _holds_numbers(dataset: Dataset) -> bool:
    numeric = hdf5.numeric_dtype(dataset) is not None and _matlab_class(dataset) in _CLASSES
    return numeric and "MATLAB_empty" not in dataset.attrs


def _sparse73(datasets: dict[str, Dataset], name: str, shape: Shape) -> Stored:
    import scipy.sparse

    if f"{name}/data" not in datasets:
        return Stored.of(scipy.sparse.coo_array(shape))
    values, rows, starts = (hdf5.open_dataset(datasets[f"{name}/{part}"]).load() for part in ("data", "ir", "jc"))
    matrix = scipy.sparse.csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)
    matrix.check_format(full_check=True)
    return Stored.of(matrix)


def write_mat(path: Path, array: np.ndarray, key: str, version: str | None) -> None:
    """Write one variable; a vector becomes a column. Version 5 cannot hold 2 GiB."""
    if version not in (None, "5", "7.3"):
        raise ValueError(f"mat_version is {version!r}, but must be '5' or '7.3'")
    if not (key.isidentifier() and key.isascii() and key[0] != "_"):
        raise ValueError(f"key is {key!r}, but a MATLAB name is a letter followed by letters, digits or underscores")
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    array = array.astype(np.float32) if array.dtype == np.float16 else array
    if version == "7.3" or (version is None and array.nbytes >= 2**31 - 1024):
        _write_mat73(path, array, key)
    else:
        import scipy.io

        with path.open("wb") as stream:
            scipy.io.savemat(stream, {key: array})


def _write_mat73(path: Path, array: np.ndarray, key: str) -> None:
    import h5py

    real = array.real.dtype
    values = np.ascontiguousarray(array.T)
    if array.dtype.kind in "cb":
        values = values.view([("real", real), ("imag", real)] if array.dtype.kind == "c" else np.uint8)
    with h5py.File(path, "w", userblock_size=512) as file:
        attributes = file.create_dataset(key, data=values).attrs
        attributes["MATLAB_class"] = np.bytes_(next(name for name, code in _CLASSES.items() if real == code))
        if array.dtype.kind == "b":
            attributes["MATLAB_int_decode"] = np.int32(1)
    with path.open("rb+") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")
