"""Arrays that stay on disk until a part is asked for, on the way in and on the way out."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, Literal

import numpy as np
import torch

from torch_l1pareto.io.guard import Refusal, check_size, describe_bytes

Shape = tuple[int, ...]
Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Stored:
    """An array in a file. `part` takes an integer or a full slice for each axis."""

    shape: Shape
    dtype: np.dtype
    part: Callable[[Index], Any]

    def __post_init__(self) -> None:
        check_numeric(self.dtype)
        if math.prod(self.shape) == 0:
            raise Refusal(f"is empty: its array has shape {self.shape}")

    @classmethod
    def of(cls, array: Any) -> Stored:
        """Wrap a dense or sparse array that is in memory already."""
        if isinstance(array, np.ndarray):
            return cls(array.shape, array.dtype, lambda index: np.asarray(array[index]))
        check_size((max(array.shape),), 16, "one row or column")
        return cls(array.shape, array.dtype, lambda index: array)

    def load(self) -> Any:
        """The whole array, dense or sparse."""
        return self.part((slice(None),) * len(self.shape))


def check_numeric(dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise Refusal("holds pickled Python objects, which are never loaded; save a numeric array")
    if dtype.kind not in "biufc":
        raise Refusal(f"holds values of type {dtype}, not numbers")


def part_shape(shape: Shape, index: Index) -> Shape:
    return tuple(n for n, i in zip(shape, index, strict=True) if isinstance(i, slice))


def mapped(stream: IO[bytes], offset: int, shape: Shape, dtype: np.dtype, order: Literal["C", "F"]) -> Stored:
    """Bare binary data at `offset` in an open file."""
    check_numeric(dtype)
    needed, held = math.prod(shape) * dtype.itemsize, os.fstat(stream.fileno()).st_size - offset
    if needed > held:
        raise Refusal(
            f"is truncated: its header claims shape {shape}, which is {describe_bytes(needed)}, "
            f"but it holds {describe_bytes(held)}"
        )

    def part(index: Index) -> np.ndarray:
        check_size(part_shape(shape, index), dtype.itemsize)
        # A map that outlived the call would keep every page it had touched resident.
        return np.array(np.memmap(stream, dtype, "r", offset, shape, order)[index], order="C")

    return Stored(shape, dtype, part)


def choose(shapes: Mapping[str, Shape], key: str | None, usual: Sequence[str]) -> str:
    """The variable that the user means: the one named, one of a `usual` name, or the only one that is no scalar."""
    listing = ", ".join(f"{name[:40]!r} {shape}" for name, shape in list(shapes.items())[:8])
    if not shapes:
        raise Refusal("holds no numeric array")
    if key is not None:
        if key not in shapes:
            raise Refusal(f"has no numeric array called {key!r}; it has {listing}")
        return key
    named = [name for name in shapes if name.lower() in usual]
    for candidates in (named, list(shapes), [name for name in shapes if math.prod(shapes[name]) > 1]):
        if len(candidates) == 1:
            return candidates[0]
    raise Refusal(f"holds several arrays: {listing}; choose one with key= (on the command line, FILE:NAME)")


@dataclass(frozen=True)
class Stack:
    """An array of shape `(*batch, *item)` to be written, which yields one item at a time."""

    batch: Shape
    item: Shape
    dtype: np.dtype
    get: Callable[[int], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> Stack:
        return cls((), array.shape, array.dtype, lambda index: array)

    @property
    def shape(self) -> Shape:
        return self.batch + self.item

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self.get(index) for index in range(math.prod(self.batch)))

    def whole(self) -> np.ndarray:
        return np.stack(list(self)).reshape(self.shape)

    def magnitude(self) -> Stack:
        """The moduli of complex values; real ones as they are."""
        if self.dtype.kind != "c":
            return self
        return Stack(self.batch, self.item, np.finfo(self.dtype).dtype, lambda index: np.abs(self.get(index)))


def to_numpy(array: Any, name: str) -> np.ndarray:
    """A tensor on any device, a sparse matrix, or anything that NumPy takes, as a numeric array."""
    if isinstance(array, torch.Tensor):
        array = array.detach().to_dense()
        array = (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
    array = np.asarray(array.toarray() if hasattr(array, "toarray") else array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} has dtype {array.dtype}, but must hold numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def narrowed(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The array in a format's floating-point type, with a warning if that lacks the range."""
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > (limits := np.finfo(dtype)).bits:
        peak = np.abs(array).max(where=np.isfinite(array), initial=0)
        if peak > limits.max or 0 < peak < limits.tiny:
            fate = "become infinite" if peak > 1 else "lose digits or become zero"
            warnings.warn(
                f"values of {peak:.3g} {fate} in a file of {dtype}; rescale them, or write .npy", stacklevel=1
            )
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False)


def to_tensor(array: Any) -> torch.Tensor:
    """A NumPy array or SciPy sparse matrix as a tensor, in a type that torch can compute with."""
    if not isinstance(array, np.ndarray):
        entries = array.tocoo()
        indices = torch.from_numpy(np.stack(entries.coords).astype(np.int64))
        with torch.sparse.check_sparse_tensor_invariants():
            return torch.sparse_coo_tensor(indices, to_tensor(entries.data), entries.shape).coalesce()
    wider = {"H": np.int32, "I": np.int64, "L": np.float64, "Q": np.float64, "g": np.float64, "G": np.complex128}
    dtype = wider.get(array.dtype.char, array.dtype.newbyteorder("="))
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))
