"""Arrays in any format: the choice of reader by content, and of writer by suffix."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torch_l1pareto.io import bart, hdf5, images, matlab, nifti, npy, table, text
from torch_l1pareto.io.detect import PICTURES, detect
from torch_l1pareto.io.guard import PathLike, Refusal, atomic, reading
from torch_l1pareto.io.stored import Stack, Stored, choose, to_numpy, to_tensor

SUFFIXES = (".npy", ".npz", ".mat", ".cfl", ".hdr", ".csv", ".nii", ".nii.gz")
CONTAINERS = ("npz", "mat5", "mat73", "hdf5")


def read_array(path: PathLike, *, key: str | None = None, decimal: str | None = None) -> Tensor:
    """Read an array from .npy, .npz, .mat, HDF5, BART, Matrix Market, CSV or an image, with the file's own axes.

    A sparse matrix comes back as a sparse tensor, and a table always has two axes.

    Args:
        key: The variable to read from a file that holds several.
        decimal: The decimal mark of a table, "." or ",", for the rare file that does not show which it uses.
    """
    return load(path, key, decimal)


def load(path: PathLike, key: str | None, decimal: str | None, usual: Sequence[str] = ()) -> Tensor:
    """`read_array`, which without a `key` prefers a variable of a `usual` name."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but must be '.' or ','")
    with reading(path), ExitStack() as files:
        return to_tensor(open_array(*detect(path), key, usual, files, decimal).load())


def open_array(
    kind: str, path: Path, key: str | None, usual: Sequence[str], files: ExitStack, decimal: str | None = None
) -> Stored:
    """The array in a file of a known `kind`. It can be read until `files` is closed."""
    if key is not None and kind not in CONTAINERS:
        raise Refusal(f"holds one array with no name, so it has no {key!r}")
    if kind in PICTURES:
        return Stored.of(images.load_picture(path)[0])
    match kind:
        case "cfl":
            return bart.open_cfl(path, files)
        case "npy":
            return npy.open_npy(files.enter_context(path.open("rb")))
        case "npz":
            return npy.open_npz(path, key, usual, files)
        case "mat5":
            return matlab.open_mat5(path, key, usual)
        case "mat73":
            return matlab.open_mat73(path, key, usual, files)
        case "hdf5":
            datasets = hdf5.open_datasets(path, files)
            shapes = {name: item.shape for name, item in datasets.items() if hdf5.numeric_dtype(item) is not None}
            return hdf5.open_dataset(datasets[choose(shapes, key and key.lstrip("/"), usual)])
    content = text.read_text(path, compressed=kind == "gzip")
    if text.is_matrix_market(content):
        return Stored.of(text.parse_matrix_market(content))
    return Stored.of(table.parse_table(content, decimal))


def write_array(
    path: PathLike,
    array: Any,
    *,
    key: str = "x",
    mat_version: str | None = None,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
) -> None:
    """Write an array atomically, in the format that the name's suffix gives: .npy, .npz, .mat, .cfl, .csv, .nii(.gz).

    Args:
        key: The variable's name in a .npz or .mat file.
        mat_version: "5" or "7.3". The default is 5 for what fits in it.
        voxel_size: For NIfTI, the millimetres between slices, rows and columns of `(..., slices, rows, columns)`.
    """
    stack = Stack.of(to_numpy(array, "array"))
    write_stack(Path(path), stack, key=key, mat_version=mat_version, voxel_size=voxel_size)


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def write_stack(
    path: Path,
    stack: Stack,
    *,
    key: str,
    mat_version: str | None = None,
    voxel_size: Sequence[float] = (1.0, 1.0, 1.0),
    affine: np.ndarray | None = None,
    bart_axes: Sequence[int] | None = None,
) -> None:
    """`write_array`, holding one item in memory at a time where the format allows."""
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        raise ValueError(f"path is {str(path)!r}, but an array's name must end in one of {', '.join(SUFFIXES)}")
    if suffix in (".cfl", ".hdr"):
        bart.write_cfl(path, stack, bart_axes)
        return
    with atomic(path) as temporary:
        if suffix == ".mat":
            matlab.write_mat(temporary, stack.whole(), key, mat_version)
        elif suffix == ".csv":
            table.write_csv(temporary, stack.whole())
        else:
            with temporary.open("wb") as stream:
                if suffix == ".npy":
                    npy.write_npy(stream, stack)
                elif suffix == ".npz":
                    npy.write_npz(stream, stack, key)
                else:
                    placed = nifti.upright_affine(voxel_size) if affine is None else affine
                    nifti.write_nifti(stream, stack, placed, compress=suffix != ".nii", scanner=affine is not None)
