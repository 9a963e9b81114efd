"""Writing NIfTI-1, plane by plane."""

import gzip
from collections.abc import Sequence
from contextlib import nullcontext
from typing import IO, Any

import numpy as np

from torch_l1pareto.io.stored import Stack


def upright_affine(voxel_size: Sequence[float]) -> np.ndarray:
    """For an image whose place in the scanner is unknown: viewers show row 0 on top and column 0 on the left.

    `voxel_size` is the distance between slices, rows and columns, in millimetres.
    """
    if len(voxel_size) != 3 or not all(0 < size < np.inf for size in voxel_size):
        raise ValueError(f"voxel_size is {voxel_size}, but must be three positive lengths: slice, row, column")
    depth, height, width = voxel_size
    return np.array([[0, width, 0, 0], [-height, 0, 0, 0], [0, 0, depth, 0], [0, 0, 0, 1.0]])


def write_nifti(stream: IO[bytes], stack: Stack, affine: np.ndarray, *, compress: bool, scanner: bool) -> None:
    """Write `(..., slices, rows, columns)` with the voxel axes `(rows, columns, slices, ...)`."""
    import nibabel

    if not 2 <= len(stack.shape) <= 7 or len(stack.item) < 2 or max(stack.shape) >= 2**15:
        raise ValueError(f"array has shape {stack.shape}, but NIfTI holds 2 to 7 axes of at most 32767")
    header = nibabel.Nifti1Header()
    header.set_data_shape((*stack.shape[-2:], *(stack.shape[:-2][::-1] or (1,))))
    header.set_data_dtype({"?": np.uint8, "e": np.float32}.get(stack.dtype.char, stack.dtype))
    header.set_xyzt_units("mm")
    header.set_qform(affine, "scanner" if scanner else "aligned")
    header.set_sform(affine, "scanner" if scanner else "aligned")
    packer: Any = gzip.GzipFile("", "wb", 1, stream, mtime=0) if compress else nullcontext(stream)
    with packer as output:
        header.write_to(output)
        for item in stack:
            output.write(item.astype(header.get_data_dtype(), copy=False).swapaxes(-1, -2).tobytes())
