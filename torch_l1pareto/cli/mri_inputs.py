"""The files of `--mask` and `--maps`, fitted to a scan."""

import math
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path

from torch import Tensor

from torch_l1pareto.cli.common import Source, identities
from torch_l1pareto.io import FileError, Scan, open_kspace
from torch_l1pareto.io.arrays import open_array
from torch_l1pareto.io.detect import detect
from torch_l1pareto.io.guard import reading

_MAPS_NAMES = ("maps", "smaps", "coil_maps", "sens", "sens_maps", "csm")


def _misfit(flag: str, shape: tuple[int, ...], *wanted: tuple[int, ...]) -> ValueError:
    choices = " or ".join(map(str, dict.fromkeys(wanted)))
    return ValueError(f"{flag} has shape {shape}, but the k-space needs {choices}")


def read_mask(name: str | None, scan: Scan) -> Tensor | None:
    """The mask as `(1 or items, *grid)`. A vector selects columns."""
    if not name:
        return None
    mask = Source.parse(name).read(("mask",)) != 0
    grid, shape = scan.shape[-scan.ndim :], tuple(mask.shape)
    if scan._bart_axes and mask.ndim > 2 and scan.ndim == 2:  # (1, Y, Z) or (X, Y, 1, ...), as BART's k-space
        padded = mask.reshape(shape + (1,) * (16 - mask.ndim))
        if math.prod(padded.shape[axis] for axis in scan._bart_axes) == mask.numel():
            mask = padded.movedim(scan._bart_axes, tuple(range(len(scan._bart_axes))))
            mask = mask.reshape(mask.shape[: len(scan._bart_axes)])
    for candidate in (mask, mask.squeeze()):
        with suppress(RuntimeError):
            return candidate.expand(1, *grid)
        with suppress(RuntimeError):
            return candidate.expand(*scan.batch_shape, *grid).reshape(-1, *grid)
    raise _misfit("--mask", shape, grid, (*scan.batch_shape, *grid))


def check_direction(mask: Tensor | None, scan: Scan) -> None:
    """Warn if the first slice shows that the mask is transposed, which on a square grid its shape does not."""
    if mask is not None and scan.ndim == 2 and mask.shape[1] == mask.shape[2]:
        empty = (scan.read(0, 1)[0] == 0).all(0)
        if (count := int((mask[0] & empty).sum())) >= len(empty) + 10 * (mask[0].T & empty).sum():
            warnings.warn(
                f"--mask keeps {count:,} points that are zero in the k-space, and would fit it if transposed; "
                "a mask's axes are rows and then columns, whatever --axes says",
                stacklevel=1,
            )


def _maps_key(source: Source, scan: Scan) -> str | None:
    """The variable of the maps. Left to itself, the reader would prefer any k-space beside them."""
    if source.key:
        return source.key
    for name in _MAPS_NAMES:
        with suppress(FileError), reading(source.path), ExitStack() as files:
            open_array(*detect(source.path), name, (), files)
            return name
    if identities([source]) & identities([Source(scan._path)]):
        raise ValueError(f"--maps names the k-space's own file; choose the maps in it with {source}:NAME")
    return None


def _open_any_maps(path: Path, key: str | None, axes: str | None) -> Scan:
    """Maps that all items share may lack the batch's axes."""
    try:
        return open_kspace(path, axes=axes, key=key)
    except FileError:
        if axes and "b" in axes:
            with suppress(FileError):
                return open_kspace(path, axes=axes.replace("b", ""), key=key)
        raise


def open_maps(name: str, axes: str | None, scan: Scan) -> Scan:
    """The maps for all of the scan's items, or for each."""
    source, item = Source.parse(name), scan.shape[len(scan.batch_shape) :]
    maps = _open_any_maps(source.path, _maps_key(source, scan), axes)
    if maps.shape not in (scan.shape, item):
        maps.close()
        raise _misfit("--maps", maps.shape, item, scan.shape)
    return maps
