"""HDF5 containers, opened so that a file can reach nothing outside itself."""

from __future__ import annotations

import functools
import math
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_l1pareto.io import trial
from torch_l1pareto.io.guard import Refusal, check_expansion, check_size
from torch_l1pareto.io.stored import Index, Stored, part_shape

if TYPE_CHECKING:
    from h5py import Dataset

_MAX_OBJECTS = 100_000
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def open_datasets(path: Path, files: ExitStack) -> dict[str, Dataset]:
    """Every dataset, by its path. Only hard links are followed."""
    import h5py

    file = files.enter_context(h5py.File(path, "r", locking="best-effort"))
    links: list[tuple[bytes, int]] = []

    def note(name: bytes, info: Any) -> bool | None:
        links.append((name, info.type))
        return len(links) > _MAX_OBJECTS or None

    if file.id.links.visit(note, info=True):
        raise Refusal(f"holds more than the limit of {_MAX_OBJECTS} objects")
    datasets = {}
    for link, kind in links:
        name = link.decode(errors="replace")
        if kind == h5py.h5l.TYPE_EXTERNAL:
            raise Refusal(f"has an external link, {name!r}; other files are never followed")
        if kind == h5py.h5l.TYPE_HARD and isinstance(item := file[link], h5py.Dataset):
            if item.is_virtual or item.external:
                raise Refusal(f"keeps {name!r} in external files, which are never followed")
            datasets[name] = item
    return datasets


def check_storage(dataset: Dataset) -> None:
    """Refuse a dataset that would unpack to far more than the file holds."""
    stored = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    for shape in (dataset.shape, dataset.chunks or ()):  # a chunk is unpacked whole, and may exceed the dataset
        check_expansion(math.prod(shape) * dataset.dtype.itemsize, stored)
    if stored == 0 and dataset.size:
        raise Refusal(f"is empty: no data was ever written to {dataset.name!r}")


def check_variable_length(*datasets: Dataset) -> None:
    """Refuse strings and records that libhdf5 cannot be trusted to read; see `trial`."""
    for dataset in datasets:
        check_storage(dataset)
    if names := tuple(dataset.name for dataset in datasets if dataset.dtype.hasobject):
        path = os.path.abspath(datasets[0].file.filename)
        status = os.stat(path)
        _try_reading(path, names, (status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns))


@functools.lru_cache(maxsize=256)
def _try_reading(path: str, names: tuple[str, ...], version: tuple[int, ...]) -> None:
    child = subprocess.run([sys.executable, "-P", trial.__file__, path, *names], capture_output=True, text=True)
    if child.returncode != 0 and "ModuleNotFoundError" not in child.stderr:  # as when sys.path was set by hand
        cause = child.stdout.strip() if child.returncode == trial.DAMAGED else "the HDF5 library hangs or crashes on it"
        raise Refusal(f"is damaged or truncated ({cause[:200]})")


def numeric_dtype(dataset: Dataset) -> np.dtype | None:
    """The type of a dataset's numbers, with pairs of fields as complex; None if it holds anything else."""
    dtype = dataset.dtype
    if dataset.shape is None:
        return None
    if dtype.names in _COMPLEX_FIELDS and dtype[0].kind in "iuf" and dtype[1].kind in "iuf":
        return np.result_type(dtype[0], np.complex64)
    return dtype if dtype.kind in "biufc" else None


def open_dataset(dataset: Dataset) -> Stored:
    dtype = numeric_dtype(dataset)
    if dtype is None:
        raise Refusal(f"holds no numbers in {dataset.name!r}")
    check_storage(dataset)

    def part(index: Index) -> np.ndarray:
        check_size(part_shape(dataset.shape, index), dtype.itemsize)
        values = np.asarray(dataset[index])
        if values.dtype.names is None:
            return values
        joined = np.empty(values.shape, dtype)
        joined.real, joined.imag = (values[name] for name in values.dtype.names)
        return joined

    return Stored(dataset.shape, dtype, part)


def read_text(dataset: Dataset) -> bytes:
    """A string, however it was stored: scalar or in an array of one, of fixed or variable length, or as bytes.

    It must have passed `check_variable_length`.
    """
    value = np.asarray(dataset[()])
    if value.dtype.kind in "iu" and value.dtype.itemsize == 1:
        return value.tobytes()
    if value.size != 1 or not isinstance(text := value.item(), bytes):
        raise Refusal(f"holds no text in {dataset.name!r}")
    return text
