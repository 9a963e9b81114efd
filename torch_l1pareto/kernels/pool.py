"""Reuse of large arrays within a solve. A fresh one costs a page fault every 4 KiB: several times its filling."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_SMALL = 64 * 1024  # bytes; the allocator itself recycles blocks under this size
_LINE = 64  # bytes; a vector load that straddles two cache lines costs two
_STRIDE = 256  # bytes; the most that one turn of a vectorised loop reads
_FORGET_AFTER = 100  # requests for other sizes, as after the batch has shrunk


_probe = [np.empty(0)]
_UNUSED = sys.getrefcount(_probe[0])  # of an array that only a list holds


class _Pool:
    """Takes each buffer back once nothing refers to it or to a view of it."""

    def __init__(self) -> None:
        self._buffers: dict[int, list[np.ndarray]] = {}  # by size, the latest first
        self._starts: dict[int, int] = {}  # of the first whole cache line, by the buffer's id
        self._asked: dict[int, int] = {}  # when each size was last wanted
        self._rows: dict[int, int] = {}  # for each size, the bytes of one index of the first axis
        self._clock = 0
        self.marks: dict[int, tuple[Any, np.ndarray]] = {}  # by the buffer's id: its last layout, and its marks

    def _choose(self, buffers: list[np.ndarray], marked: bool) -> int | None:
        """A free buffer that has marks if they are wanted, and otherwise none. The latest is likeliest to be cached."""
        others = []
        for i in range(len(buffers)):
            if sys.getrefcount(buffers[i]) == _UNUSED:
                if (id(buffers[i]) in self.marks) == marked:
                    return i
                others.append(i)
        spare = others if marked else others[1:]  # one is kept for the next who can use its marks
        return spare[0] if spare else None

    def _make_room(self, size: int, row: int) -> None:
        """Let go of sizes not wanted lately, and of unused buffers with more such rows: a batch may have been cut."""
        recent, self._rows[size] = self._clock - _FORGET_AFTER, row
        self._buffers = {other: kept for other, kept in self._buffers.items() if self._asked[other] > recent}
        for other, kept in self._buffers.items():
            if other > size and self._rows[other] == row:
                kept[:] = [kept[i] for i in range(len(kept)) if sys.getrefcount(kept[i]) != _UNUSED]

    def take(self, shape: tuple[int, ...], dtype: np.dtype[Any], size: int, marked: bool) -> np.ndarray:
        self._clock = self._asked[size] = self._clock + 1
        buffers = self._buffers.setdefault(size, [])
        if (chosen := self._choose(buffers, marked)) is not None:
            buffer = buffers.pop(chosen)
        else:
            self._make_room(size, size // shape[0])
            buffer = np.empty(size + _LINE, np.uint8)
            self._starts[id(buffer)] = -buffer.ctypes.data % _LINE
        if not marked or chosen is None:  # a new buffer may have the id of a forgotten one
            self.marks.pop(id(buffer), None)
        buffers.insert(0, buffer)
        return np.ndarray(shape, dtype, buffer, self._starts[id(buffer)])


_current: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def pooling() -> Iterator[None]:
    """Within this block `empty` recycles memory, all of which is released at the end."""
    token = _current.set(_Pool())
    try:
        yield
    finally:
        _current.reset(token)


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """An uninitialised array."""
    size = math.prod(shape) * dtype.itemsize
    if size < _STRIDE:
        # A loop whose output starts this close behind an input falls back to scalar code, which sums in another order.
        # Results would then differ in the last bit from run to run, and that fails torch's gradcheck.
        return np.ndarray(shape, dtype, np.empty(_STRIDE + size, np.uint8), _STRIDE)
    pool = _current.get() if size >= _SMALL else None
    return np.empty(shape, dtype) if pool is None else pool.take(shape, dtype, size, marked=False)


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    """`empty`, but at the start of a cache line even outside a solve, which takes a microsecond more."""
    size = math.prod(shape) * dtype.itemsize
    return (_current.get() or _Pool()).take(shape, dtype, size, marked=False)


def marked(shape: tuple[int, int], dtype: np.dtype[Any], blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """An array with a mark for each of the `blocks` of a row, which are infinite at first.

    The marks stay with the memory. They come back as the last user left them, if the contents do too.
    """
    size, pool = math.prod(shape) * dtype.itemsize, _current.get()
    if pool is None or size < _SMALL:
        return empty(shape, dtype), np.full((shape[0], blocks), np.inf)
    array, layout = pool.take(shape, dtype, size, marked=True), (shape, dtype, blocks)
    last = pool.marks.get(id(array.base))
    if last is None or last[0] != layout:
        last = pool.marks[id(array.base)] = layout, np.full((shape[0], blocks), np.inf)
    return array, last[1]


def zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> np.ndarray:
    array = empty(shape, dtype)
    array.fill(0)
    return array
