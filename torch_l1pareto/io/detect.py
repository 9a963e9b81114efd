"""Telling formats apart by their first bytes."""

import errno
import os
from pathlib import Path

from torch_l1pareto.io import bart
from torch_l1pareto.io.guard import PathLike, Refusal
from torch_l1pareto.io.text import looks_like_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "hdf5": (_HDF5,),
    "png": (b"\x89PNG\r\n\x1a\n",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "jpeg": (b"\xff\xd8\xff",),
    "gzip": (b"\x1f\x8b\x08",),
}
PICTURES = ("png", "tiff", "jpeg")


def detect(path: PathLike) -> tuple[str, Path]:
    """The format of a file, and the file that holds its data."""
    path = Path(path)
    header, data = bart.pair(path)
    named_pair = path in (header, data) or not path.is_file()
    # BART's data is bare, so only the header beside it can tell.
    if named_pair and header.is_file() and not (path.is_file() and _signature(path) in ("npy", "hdf5", "png")):
        if not data.is_file():
            raise Refusal(f"is half of a BART pair: the data file {data.name} is missing")
        return "cfl", data
    if not path.exists():
        if named_pair and data.is_file():
            return detect(data)
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), os.fspath(path))
    if not path.is_file():
        raise Refusal("is a folder, not a file" if path.is_dir() else "is not a regular file")
    if path.stat().st_size == 0:
        raise Refusal("is empty")
    kind = _signature(path)
    if path == data and kind in (None, "text"):
        raise Refusal(f"is half of a BART pair: the header {header.name} is missing")
    if kind is None:
        raise Refusal(
            "is in no known format (BART, ISMRMRD, fastMRI, HDF5, .npy, .npz, MATLAB 5 or 7.3, Matrix Market, CSV, "
            "PNG, TIFF, JPEG)"
        )
    return kind, path


def _signature(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(8192)
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if any(head[offset:].startswith(_HDF5) for offset in (512, 1024, 2048, 4096)):  # after a user block
        return "mat73" if head.startswith(b"MATLAB") else "hdf5"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat5"
    if head[128:132] == b"DICM":
        raise Refusal("is a DICOM file, which is not read; k-space comes from the scanner's raw data, through ISMRMRD")
    if head.startswith(b"\x80") and head[1:2] in (b"\x02", b"\x03", b"\x04", b"\x05"):
        raise Refusal("is a Python pickle, which is never loaded; save the array with numpy.save")
    return "text" if looks_like_text(head) else None
