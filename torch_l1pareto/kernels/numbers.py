"""One number for each item of a batch: step lengths, norms, counters.

A method decides with masks and `where`, never with `if`, so that the same lines run on tensors that stay on a GPU, on
NumPy arrays, and on the bare scalars that make a single small problem cheap.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

Numbers = Any  # floats of shape (items,), in the array type of the kernels in use
Mask = Any  # what comparing `Numbers` gives


def upload(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Host memory on `device`. A plain copy would first wait for all the work that is queued there."""
    tensor = torch.as_tensor(values, device="cpu")
    if device.type == "cuda" and type(tensor) is Tensor:
        tensor = tensor.pin_memory()  # torch keeps this copy alive until the device has read it
    return tensor.to(device, non_blocking=device.type != "mps")  # which may read its source after that is freed


class ArrayNumbers:
    """Numbers as NumPy arrays. The other kinds have the same methods."""

    on_host = True  # whether looking at a number is free

    def where(self, mask: Mask, a: Numbers, b: Numbers) -> Numbers:
        return np.where(mask, a, b)

    def maximum(self, a: Numbers, b: Numbers) -> Numbers:
        """The larger of the two. `b` may be a constant."""
        return np.maximum(a, b)

    def minimum(self, a: Numbers, b: Numbers) -> Numbers:
        return np.minimum(a, b)

    def full(self, like: Numbers, value: float) -> Numbers:
        return np.full(len(like), float(value))

    def maybe(self, mask: Mask) -> bool:
        """False only if no item is set and that is known without waiting for a device: a licence to skip work."""
        return bool(np.count_nonzero(mask))  # several times faster than `any`

    def read(self, values: Numbers) -> np.ndarray:
        """The values on the host. This is the one method that waits for a device."""
        return values

    def from_tensor(self, values: Tensor) -> Numbers:
        return values.numpy().astype(np.float64)

    def from_host(self, values: np.ndarray) -> Numbers:
        return values

    def to_tensor(self, values: Numbers) -> Tensor:
        return torch.from_numpy(values)

    def unpack(self, table: np.ndarray) -> Any:
        """The columns of an `(items, k)` table."""
        return table.T


class ScalarNumbers(ArrayNumbers):
    """The numbers of a single item. They are NumPy scalars, which divide by zero as arrays do."""

    def where(self, mask: Mask, a: Numbers, b: Numbers) -> Numbers:
        value = a if mask else b
        return value if type(value) is np.float64 else np.float64(value)

    def maximum(self, a: Numbers, b: Numbers) -> Numbers:
        return np.float64(b) if a < b else a

    def minimum(self, a: Numbers, b: Numbers) -> Numbers:
        return np.float64(b) if a > b else a

    def full(self, like: Numbers, value: float) -> Numbers:
        return np.float64(value)

    def maybe(self, mask: Mask) -> bool:
        return mask

    def read(self, values: Numbers) -> np.ndarray:
        return np.array([values])

    def from_tensor(self, values: Tensor) -> Numbers:
        return np.float64(values.item())

    def from_host(self, values: np.ndarray) -> Numbers:
        return values[0]

    def to_tensor(self, values: Numbers) -> Tensor:
        return torch.from_numpy(np.array([values]))

    def unpack(self, table: np.ndarray) -> Any:
        return table[0]


class TensorNumbers(ArrayNumbers):
    """Numbers as tensors on a device."""

    def __init__(self, device: torch.device, dtype: torch.dtype, on_host: bool) -> None:
        self.device, self.dtype, self.on_host = device, dtype, on_host

    def where(self, mask: Mask, a: Numbers, b: Numbers) -> Numbers:
        if not isinstance(a, Tensor) and not isinstance(b, Tensor):  # two constants would give the default dtype
            a = self.full(mask, a)
        return torch.where(mask, a, b)

    def maximum(self, a: Numbers, b: Numbers) -> Numbers:
        return a.clamp(min=b)

    def minimum(self, a: Numbers, b: Numbers) -> Numbers:
        return a.clamp(max=b)

    def full(self, like: Numbers, value: float) -> Numbers:
        return torch.full((like.shape[0],), float(value), dtype=self.dtype, device=self.device)

    def maybe(self, mask: Mask) -> bool:
        return not self.on_host or bool(mask.any())

    def read(self, values: Numbers) -> np.ndarray:
        return values.cpu().numpy()

    def from_tensor(self, values: Tensor) -> Numbers:
        return values.to(self.dtype)

    def from_host(self, values: np.ndarray) -> Numbers:
        return upload(torch.from_numpy(values).to(self.dtype), self.device)

    def to_tensor(self, values: Numbers) -> Tensor:
        return values
