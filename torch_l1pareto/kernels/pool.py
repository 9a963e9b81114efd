"""Reuse of large arrays. A fresh one costs a page fault every 4 KiB, which is several times the cost of filling it."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

_SMALL = 64 * 1024  # bytes; the allocator itself recycles blocks under this size


def _references(arrays: list[np.ndarray]) -> list[int]:
    return [sys.getrefcount(array) for array in arrays]


_UNUSED = _references([np.empty(0)])[0]


class Pool:
    """Hands out uninitialised arrays, and takes each back once nothing refers to it or to a view of it."""

    def __init__(self) -> None:
        self._arrays: dict[tuple[Any, ...], list[np.ndarray]] = {}
        self._items = 0

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
        if shape[0] * shape[1] * dtype.itemsize < _SMALL:
            return np.empty(shape, dtype)
        if shape[0] != self._items:  # the batch has shrunk, and the old sizes will not be wanted again
            self._arrays, self._items = {}, shape[0]
        arrays = self._arrays.setdefault((shape, dtype), [])
        references = _references(arrays)
        if _UNUSED in references:
            return arrays[references.index(_UNUSED)]
        arrays.append(np.empty(shape, dtype))
        return arrays[-1]
