"""An open file of k-space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.io.guard import Refusal, check_size, reading
from torch_l1pareto.io.stored import Shape

_MAX_COILS = 256
_MAX_ITEMS = 10**6
_Array = TypeVar("_Array", Tensor, np.ndarray)


class Scan(ABC):
    """Cartesian k-space in a file, read a few items at a time. Get one from `open_kspace`, and close it.

    An item is a slice, or a volume, of one contrast and repetition; `len(scan)` counts them.

    Attributes:
        format: "bart", "fastmri", "ismrmrd" or "array".
        shape: `(*batch_shape, coils, *grid)`, the shape of all the k-space.
        batch_shape: The leading axes, with slices last. Axes of size one are left out.
        ndim: 2 for slices, 3 for volumes.
        image_shape: The part of the reconstructed grid that the scanner meant to show; see `crop`.
        voxel_size: The millimetres between slices, rows and columns, or None if the file does not say.
        noise: A noise scan `(coils, samples)`, scaled to the level of the noise in this k-space, or None.
    """

    def __init__(self, path: Path, format: str, batch_shape: Shape, coils: int, grid: Shape, files: ExitStack) -> None:
        if coils > _MAX_COILS:
            raise Refusal(f"seems to have {coils} coils, over the limit of {_MAX_COILS}")
        if math.prod(batch_shape) > _MAX_ITEMS:
            raise Refusal(f"is too large: it has {math.prod(batch_shape):,} items, over the limit of {_MAX_ITEMS:,}")
        check_size((coils, *grid), 8, "one item")
        self.format = format
        self.shape: Shape = (*batch_shape, coils, *grid)
        self.batch_shape = batch_shape
        self.ndim = len(grid)
        self.image_shape = grid
        self.voxel_size: tuple[float, ...] | None = None
        self.noise: Tensor | None = None
        self._path, self._files = path, files
        self._closed = False
        self._axes: str | None = None  # where they were guessed
        self._affine: np.ndarray | None = None  # (row, column, slice) -> the scanner's RAS millimetres
        self._bart_axes: Shape | None = None  # of the batch and image axes, in a BART file

    def __len__(self) -> int:
        return math.prod(self.batch_shape)

    def __repr__(self) -> str:
        return f"Scan({str(self._path)!r}, format={self.format!r}, shape={self.shape}, ndim={self.ndim})"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file."""
        self._closed = True
        self._files.close()

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The items `start:stop` of the flattened batch, as `(items, coils, *grid)`: centred, zero where unsampled."""
        return self._gather(self._item, start, stop)

    def calibration(self, start: int = 0, stop: int | None = None) -> Tensor | None:
        """K-space to estimate those items' coil maps from, or None if their own centres are meant for that."""
        return None

    def crop(self, image: _Array) -> _Array:
        """The centre `image_shape` of images on the grid, which drops what oversampling added."""
        grid: Shape = self.shape[-self.ndim :]
        if tuple(image.shape[-self.ndim :]) != grid:
            raise ValueError(f"image has shape {tuple(image.shape)}, but must end in the grid {grid}")
        index: Any = (..., *(centre(n, m) for n, m in zip(grid, self.image_shape, strict=True)))
        return image[index]

    @abstractmethod
    def _item(self, index: int) -> np.ndarray:
        """One item, `(coils, *grid)`."""

    def _gather(self, read: Callable[[int], np.ndarray], start: int, stop: int | None) -> Tensor:
        if self._closed:
            raise ValueError(f"the scan {self._path} is closed")
        indices = range(len(self))[start:stop]
        shape = (len(indices), *self.shape[len(self.batch_shape) :])
        with reading(self._path), np.errstate(all="ignore"):
            check_size(shape, 8, "the k-space (which open_kspace can read in parts)")
            items = np.empty(shape, np.complex64)
            for place, index in enumerate(indices):
                item = read(index)
                if not np.isfinite(item).all():
                    raise Refusal(f"has NaN or infinite samples in item {index}")
                if place == 0 and item.dtype.itemsize > items.itemsize:
                    items = np.empty(shape, np.complex128)
                items[place] = item
        return torch.from_numpy(items)


def centre(size: int, kept: int) -> slice:
    """The `kept` samples around the origin of a centred Fourier transform."""
    return slice(size // 2 - kept // 2, size // 2 - kept // 2 + kept)
