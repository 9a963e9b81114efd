"""NumPy's .npy and .npz. The header is checked before anything is allocated, and nothing is unpickled."""

import math
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from torch_l1pareto.io.guard import Refusal, check_expansion, describe_bytes
from torch_l1pareto.io.stored import Shape, Stack, Stored, choose, mapped

_MAX_MEMBERS = 10_000


def _header(stream: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    start = stream.tell()
    if major > 1 and int.from_bytes(stream.read(4), "little") > 2**16:  # NumPy would read it all before refusing
        raise Refusal("has a damaged header: it is over 64 KiB long")
    stream.seek(start)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if any(n < 0 for n in shape):
        raise Refusal(f"has a damaged header: its shape is {shape}")
    return shape, fortran, dtype


def open_npy(stream: IO[bytes]) -> Stored:
    shape, fortran, dtype = _header(stream)
    return mapped(stream, stream.tell(), shape, dtype, "F" if fortran else "C")


def open_npz(path: Path, key: str | None, usual: Sequence[str], files: ExitStack) -> Stored:
    """One array of an archive, unpacked to a temporary file so that it too can be read in parts."""
    with zipfile.ZipFile(path) as archive:
        members = {info.filename[:-4]: info for info in archive.infolist() if info.filename.endswith(".npy")}
        if not members:
            raise Refusal("is a zip archive with no NumPy array in it; save a workbook as CSV, and a tensor as .npy")
        if len(members) > _MAX_MEMBERS:
            raise Refusal(f"holds {len(members)} arrays, over the limit of {_MAX_MEMBERS}")
        if any(info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for info in members.values()):
            raise Refusal("is compressed by a method that NumPy does not write")  # and whose output cannot be bounded
        shapes = {}
        for name, info in members.items():
            with archive.open(info) as stream:
                shape, _, dtype = _header(stream)
            if dtype.kind in "biufc" or len(members) == 1:
                shapes[name] = shape

        def unpack(name: str) -> Stored:
            check_expansion(members[name].file_size, path.stat().st_size)
            copy = files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 (the stack closes it)
            with archive.open(members[name]) as stream:
                shape, _, dtype = _header(stream)
                if (size := math.prod(shape) * dtype.itemsize) > members[name].file_size and not dtype.hasobject:
                    raise Refusal(f"is truncated: {name!r} claims {describe_bytes(size)} that the archive lacks")
                stream.seek(0)
                while block := stream.read(2**20):
                    copy.write(block)
            copy.seek(0)
            return open_npy(copy)

        if key is None and {"format", "shape", "data"} <= members.keys():
            return _sparse({name: unpack(name).load() for name in shapes}, path)
        return unpack(choose(shapes, key, usual))


def _sparse(parts: dict[str, np.ndarray], path: Path) -> Stored:
    """A matrix from `scipy.sparse.save_npz`, whose `parts` have passed the size checks."""
    import scipy.sparse

    with np.load(path, allow_pickle=False) as archive:
        if archive.zip.getinfo("format.npy").file_size > 1024:
            raise Refusal("is not a SciPy sparse matrix: its 'format' is no short name")
    Stored.of(scipy.sparse.coo_array(tuple(int(n) for n in parts["shape"])))
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    return Stored.of(matrix)


def write_npy(stream: IO[bytes], stack: Stack) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(stack.dtype), "fortran_order": False, "shape": stack.shape}
    np.lib.format.write_array_header_1_0(stream, header)
    for item in stack:
        stream.write(item.tobytes())


def write_npz(stream: IO[bytes], stack: Stack, key: str) -> None:
    with zipfile.ZipFile(stream, "w") as archive, archive.open(f"{key}.npy", "w", force_zip64=True) as member:
        write_npy(member, stack)
