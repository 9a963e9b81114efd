"""Reading and writing k-space, matrices and images. Inputs are recognised by content, outputs by suffix."""

from torch_l1pareto.io.arrays import read_array, write_array
from torch_l1pareto.io.guard import FileError
from torch_l1pareto.io.images import read_image, write_image
from torch_l1pareto.io.kspace import open_kspace, read_kspace
from torch_l1pareto.io.scan import Scan

__all__ = [
    "FileError",
    "Scan",
    "open_kspace",
    "read_array",
    "read_image",
    "read_kspace",
    "write_array",
    "write_image",
]
