"""From what users pass to plain tensors and shapes."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.linop.host import is_eager, is_plain, to_array

Shape = tuple[int, ...]

_COMPLEX = {torch.float32: torch.complex64, torch.float64: torch.complex128}
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_WIDE_INTEGERS = (torch.int32, torch.int64, torch.uint32, torch.uint64)


def as_shape(shape: int | Sequence[int], name: str) -> Shape:
    """`shape` as a tuple of positive Python integers."""
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, tuple | Sequence | np.ndarray) else (shape,)))
    except TypeError:
        raise TypeError(f"{name} must be an integer or a sequence of integers, but is {shape!r}") from None
    if sizes and min(sizes) < 1:
        raise ValueError(f"{name} must have positive sizes, but is {sizes}")
    return sizes


def as_data(value: Any, name: str) -> Tensor:
    """`value` as a tensor of its own dtype. A tensor is returned as it is, and an array is shared where possible."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [as_data(item, name) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"{name} must be rectangular, but has items of shapes {[tuple(t.shape) for t in items]}")
        return torch.stack(items)
    if type(value) is not np.ndarray and isinstance(value, np.ndarray) and np.ma.is_masked(value):
        advice = "pass its .filled() or .compressed() values, and an operator that leaves out the same entries"
        warnings.warn(f"{name} is a masked array, but its masked entries count too; {advice}", stacklevel=2)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    kind = array.dtype.kind
    if kind not in "biufc":
        raise TypeError(f"{name} must be a tensor, an array or numbers, but is a {type(value).__name__}")
    dtype = np.dtype(f"{kind}{min(array.itemsize, 16 if kind == 'c' else 8)}")  # native order, no long double
    regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    # NumPy aligns a complex number to its parts, on which some of torch's loops crash.
    aligned = array.ctypes.data % array.itemsize == 0 if kind == "c" else array.flags.aligned
    if not (dtype == array.dtype and regular and array.flags.writeable and aligned):
        return torch.from_numpy(np.array(array, dtype=dtype, order="C").view(dtype))
    tensor = torch.from_numpy(array.view(dtype))
    if not (isinstance(value, list | tuple | int | float) or torch.compiler.is_compiling()):
        tensor._shares_array = True  # type: ignore[attr-defined]
    return tensor


def shares_array(tensor: Tensor) -> bool:
    """Whether `as_data` made it from what may be the caller's array, whose changes torch does not count."""
    return hasattr(tensor, "_shares_array")


def as_tensor(value: Any, name: str) -> Tensor:
    """`value` as a dense real or complex tensor of single or double precision; `name` is its name in errors.

    Memory is shared where possible and gradients flow. Python numbers and 32- and 64-bit integers become float64,
    which holds them exactly; narrower integers, booleans and half precision become float32.
    """
    tensor = as_data(value, name)
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.dtype not in _COMPLEX and tensor.dtype not in _REAL:
        wide = tensor.dtype in _WIDE_INTEGERS and tensor.device.type != "mps"
        tensor = tensor.to(torch.complex64 if tensor.is_complex() else torch.float64 if wide else torch.float32)
    if tensor.dtype == torch.complex128 and is_eager() and is_plain(tensor) and tensor.data_ptr() % tensor.itemsize:
        tensor = as_data(to_array(tensor), name)  # which aligns it; even `clone` can crash on such a view
    # Compiled graphs resolve these views themselves.
    return tensor if torch.compiler.is_compiling() else tensor.resolve_conj().resolve_neg()


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision of a real or complex dtype."""
    return _REAL.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """The complex dtype of the same precision, single at least."""
    return dtype if dtype in _REAL else _COMPLEX.get(dtype, torch.complex64)


def with_precision(tensor: Tensor, precision: torch.dtype, device: torch.device | None = None) -> Tensor:
    """`tensor` at the real dtype `precision`, still complex if it was."""
    dtype = complex_dtype(precision) if tensor.is_complex() else precision
    if tensor.dtype == dtype and (device is None or tensor.device == device):
        return tensor
    return tensor.to(device=device, dtype=dtype)


def promote(x: Tensor, data: Tensor, name: str) -> Tensor:
    """The input `x` at the precision that it shares with the operator's tensor `name`. It stays real if it was."""
    if data.device != x.device and data.ndim:
        raise ValueError(
            f"the input is on {x.device}, but the operator's {name} is on {data.device}; move one with .to(device)"
        )
    return with_precision(x, torch.float64) if real_dtype(data.dtype) == torch.float64 else x


def unravel(index: Tensor, shape: Shape) -> tuple[Tensor, ...]:
    """As `torch.unravel_index`, which copies the shape to the device and so waits for it."""
    return tuple(index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


def broadcast_batches(*shapes: Sequence[int]) -> Shape:
    """The batch shapes broadcast together. Most are empty or equal, and `torch.broadcast_shapes` is slow."""
    result: Shape = ()
    for shape in map(tuple, shapes):
        if shape and shape != result:
            rank = max(len(shape), len(result))
            pairs = list(zip((1,) * (rank - len(shape)) + shape, (1,) * (rank - len(result)) + result, strict=True))
            if any(a != b and a != 1 and b != 1 for a, b in pairs):
                raise ValueError(f"the batch shapes {result} and {shape} do not broadcast")
            result = tuple(b if a == 1 else a for a, b in pairs)
    return result


def gather_rows(rows: Tensor, index: Tensor) -> Tensor:
    """The entries `index` of the last axis; the other axes broadcast."""
    batch = broadcast_batches(rows.shape[:-1], index.shape[:-1])
    return rows.expand(*batch, -1).gather(-1, index.expand(*batch, -1))


def scatter_rows(rows: Tensor, index: Tensor, shape: Shape) -> Tensor:
    """Zeros of `shape` for each row, with its entries at the distinct, flat positions `index`."""
    full = rows.new_zeros(rows.shape[:-1] + shape)
    full.flatten(-len(shape)).scatter_(-1, index.expand_as(rows), rows)
    return full
