"""K-space from any file: which reader, and which axis is which."""

from __future__ import annotations

import re
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torch_l1pareto.io import bart, hdf5
from torch_l1pareto.io.arrays import open_array
from torch_l1pareto.io.detect import PICTURES, detect
from torch_l1pareto.io.guard import PathLike, Refusal, reading
from torch_l1pareto.io.header import Encoding, parse_header
from torch_l1pareto.io.ismrmrd import IsmrmrdScan
from torch_l1pareto.io.scan import Scan
from torch_l1pareto.io.stored import Index, Shape, Stored

if TYPE_CHECKING:
    from h5py import Dataset

_USUAL_NAMES = ("kspace", "k_space", "ksp", "kdata")
_LETTERS = "b batch, c coil, z y x image"


def read_kspace(path: PathLike, *, axes: str | None = None, key: str | None = None) -> Tensor:
    """Read all of a file's k-space as `(*batch, coils, H, W)`: complex, centred, and zero where nothing was sampled.

    That is what `l1.mri.reconstruct` takes. A 3-D scan comes as `(*batch, coils, D, H, W)`, and needs `ndim=3` there.
    `open_kspace` has the arguments, and also gives the noise scan, the crop, and a large file in parts.
    """
    with open_kspace(path, axes=axes, key=key) as scan:
        return scan.read().reshape(scan.shape)


def open_kspace(path: PathLike, *, axes: str | None = None, key: str | None = None) -> Scan:
    """Open Cartesian k-space in a BART, fastMRI, ISMRMRD, .npy, .npz, .mat or plain HDF5 file.

    Args:
        axes: For a bare array, a letter for each axis: `b` batch (any number), `c` coil, and `y`, `x` or `z`, `y`, `x`
            for the image. Axes of size one may be left out. ISMRMRD files label their own.
        key: The variable, or the ISMRMRD group, in a file that holds several.
    """
    if axes is not None and not re.fullmatch("b*c?xyz?", "".join(sorted(axes))):
        raise ValueError(
            f"axes is {axes!r}, but needs y and x once, and may have c and z once and b often ({_LETTERS})"
        )
    with reading(path), ExitStack() as files:
        kind, source = detect(path)
        if kind in (*PICTURES, "text", "gzip"):
            raise Refusal(f"is not k-space: its content is {f'a {kind.upper()} picture' if kind in PICTURES else kind}")
        scan = _open_hdf5(source, axes, key, files) if kind == "hdf5" else None
        if scan is None:
            stored = _as_complex(open_array(kind, source, key, _USUAL_NAMES, files))
            if kind == "cfl":
                scan = _open_bart(source, stored, axes, files)
            else:
                guess = axes or _guess_axes(stored.shape, from_matlab=kind.startswith("mat"))
                scan = _ArrayScan(source, "array", stored, guess, files)
                scan._axes = None if axes else guess
        scan._files = files.pop_all()
        return scan


class _ArrayScan(Scan):
    """K-space that is stored as one array."""

    def __init__(self, path: Path, format: str, stored: Stored, axes: str, files: ExitStack) -> None:
        shape = stored.shape
        places = [n for n, size in enumerate(shape) if size > 1 or len(axes) == len(shape)]
        if len(places) != len(axes):
            raise Refusal(f"has shape {shape}, but axes is {axes!r}: give one letter for each axis ({_LETTERS})")
        labelled = list(zip(axes, places, strict=True))
        self._batch = [n for letter, n in labelled if letter == "b" and shape[n] > 1]
        if format == "bart":  # slices last
            self._batch.sort(key=lambda n: (n == 13, n))
        image = [
            n for wanted in "zyx" for letter, n in labelled if letter == wanted and (shape[n] > 1 or wanted != "z")
        ]
        coil = [n for letter, n in labelled if letter == "c"]
        if min(shape[n] for n in image) < 2:
            raise Refusal(f"has shape {shape}, which holds no image with the axes {axes!r}")
        self._stored, self._kept = stored, coil + image
        self._sampled: np.ndarray | None = None
        batch, grid = (tuple(shape[n] for n in group) for group in (self._batch, image))
        super().__init__(path, format, batch, shape[coil[0]] if coil else 1, grid, files)

    def _item(self, index: int) -> np.ndarray:
        place = dict(zip(self._batch, np.unravel_index(index, self.batch_shape), strict=True))
        where = tuple(slice(None) if n in self._kept else int(place.get(n, 0)) for n in range(len(self._stored.shape)))
        part = self._stored.part(where)
        if not isinstance(part, np.ndarray):
            raise Refusal("holds a sparse matrix; save k-space as a full array")
        item = part.transpose([sorted(self._kept).index(n) for n in self._kept])
        item = item.reshape(self.shape[len(self.batch_shape) :])
        return item if self._sampled is None else np.where(self._sampled, item, 0)


def _as_complex(stored: Stored) -> Stored:
    if stored.dtype.kind == "c":
        return stored
    if len(stored.shape) < 3 or stored.shape[-1] != 2:
        raise Refusal(f"is not k-space: it holds real numbers ({stored.dtype}, shape {stored.shape}), not complex ones")
    dtype = np.result_type(stored.dtype, np.complex64)

    def part(index: Index) -> np.ndarray:
        pairs = stored.part((*index, slice(None)))
        return np.ascontiguousarray(pairs, np.finfo(dtype).dtype).view(dtype)[..., 0]

    return Stored(stored.shape[:-1], dtype, part)


def _guess_axes(shape: Shape, from_matlab: bool) -> str:
    """The package's own order, or MATLAB's usual one, if the sizes bear it out: coils are fewer than lines."""
    if len(shape) < 2 or sum(size > 1 for size in shape) < 2:
        raise Refusal(f"is not k-space: its shape is {shape}, and an image needs two axes")
    if len(shape) > 2 and shape[-3] < min(shape[-2:]):
        return "b" * (len(shape) - 3) + "cyx"
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 2:
        return "yx"
    if len(sizes) == 3 and from_matlab and sizes[2] < min(sizes[:2]):
        return "yxc"
    extra = "b" * (len(sizes) - 3)
    raise Refusal(
        f"has ambiguous axes: shape {shape} does not look like (..., coils, rows, columns); name them with --axes "
        f"(in Python, axes=), as in {'yxc' + extra} or {extra + 'cyx'} ({_LETTERS})"
    )


def _open_bart(path: Path, stored: Stored, axes: str | None, files: ExitStack) -> Scan:
    if axes is not None:
        return _ArrayScan(path, "bart", stored, axes, files)
    used = [n for n, size in enumerate(stored.shape) if size > 1]
    image = [n for n in used if n < bart.COIL]
    if len(image) < 2:
        raise Refusal(f"is not Cartesian k-space: of its sizes {stored.shape}, two of the first three must exceed 1")
    if bart.MAP_SET in used:
        raise Refusal(
            f"has {stored.shape[bart.MAP_SET]} sets of maps on axis 4, and one is supported (bart ecalib -m1)"
        )
    if stored.shape[0] == 3 and len(image) == 3:
        raise Refusal(f"has sizes {stored.shape}, like a non-Cartesian trajectory; if it is k-space, give --axes")
    letters = "zyx"[-len(image) :] + "".join("c" if n == bart.COIL else "b" for n in used[len(image) :])
    scan = _ArrayScan(path, "bart", stored, letters, files)
    scan._bart_axes = (*scan._batch, *image)
    return scan


def _open_hdf5(path: Path, axes: str | None, key: str | None, files: ExitStack) -> Scan | None:
    """An ISMRMRD or fastMRI scan, or None for any other HDF5 file."""
    datasets = hdf5.open_datasets(path, files)
    key = key and key.strip("/")
    groups = [
        name[:-4]
        for name, dataset in datasets.items()
        if name.rpartition("/")[2] == "data" and {"head", "data"} <= set(dataset.dtype.names or ())
    ]
    chosen = [group for group in groups if key is None or group == f"{key}/"]
    if len(chosen) > 1 and "dataset/" not in chosen:
        names = ", ".join(repr(group[:-1]) for group in groups[:8])
        raise Refusal(f"holds several scans: {names}; choose one with key= (on the command line, FILE:NAME)")
    if chosen:
        group = "dataset/" if "dataset/" in chosen else chosen[0]
        if f"{group}xml" not in datasets:
            raise Refusal("is ISMRMRD without its XML header")
        return IsmrmrdScan(path, datasets[f"{group}xml"], datasets[f"{group}data"], files)
    if key is None and "dataset/xml" in datasets:
        _header(datasets["dataset/xml"])  # whose faults come first
        raise Refusal("is empty: it has an ISMRMRD header but no readouts")
    if key in (None, "kspace") and "kspace" in datasets:
        return _open_fastmri(path, datasets, axes, files)
    return None


def _header(dataset: Dataset) -> Encoding:
    hdf5.check_variable_length(dataset)
    return parse_header(hdf5.read_text(dataset))


def _open_fastmri(path: Path, datasets: dict[str, Dataset], axes: str | None, files: ExitStack) -> Scan | None:
    stored = _as_complex(hdf5.open_dataset(datasets["kspace"]))
    own = {3: "byx", 4: "bcyx"}.get(len(stored.shape))
    if own is None or (axes or own)[-2:] != "yx" or "z" in (axes or own):
        return None
    scan = _ArrayScan(path, "fastmri", stored, axes or own, files)
    height, width = stored.shape[-2:]
    sampled = np.ones(width, bool)
    if "mask" in datasets:
        mask = hdf5.open_dataset(datasets["mask"]).load().squeeze()
        if mask.shape not in ((width,), (height, width)):
            raise Refusal(f"has a mask of shape {mask.shape}, but its k-space needs ({width},) or {(height, width)}")
        sampled = mask != 0
    if "ismrmrd_header" in datasets:
        header = _header(datasets["ismrmrd_header"])
        if header.centre[0] is not None and header.last_line is not None:  # the outer columns are padding
            column = np.arange(width) - ((header.encoded[1] or width) // 2 - header.centre[0])
            sampled = sampled & (column >= 0) & (column <= header.last_line)
        scan.image_shape = (min(height, header.recon[0] or height), min(width, header.recon[1] or width))
        rows, columns, thickness = header.field_of_view
        if rows and columns:
            scan.voxel_size = (thickness or 1.0, rows / height, columns / width)
    scan._sampled = sampled
    return scan
