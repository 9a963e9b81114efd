"""Work on arrays entry by entry, within an iteration: large ones on the kernels' threads, in recycled memory.

Torch's threads are as fast on an idle machine, but never rest on a busy one, where each call then costs a time slice.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from numpy import ndarray

from torch_l1pareto.kernels import pool

_LARGE = 2**19  # bytes, from which threads repay their slower start


@cache
def _loops() -> Any:
    return import_module("torch_l1pareto.kernels.numba_entrywise")


def _suits(array: ndarray) -> bool:
    return array.flags.c_contiguous and array.dtype.char in "fdFD"


def _binary(function: np.ufunc, a: ndarray, b: ndarray) -> ndarray:
    if a.nbytes < _LARGE and b.nbytes < _LARGE:
        return function(a, b)
    if a.size < b.size:
        a, b = b, a
    out = pool.empty(np.broadcast(a, b).shape, np.result_type(a, b))
    item = b.shape[1:] if b.shape[:1] == (1,) else b.shape
    if out.size != a.size or out.shape[out.ndim - len(item) :] != item or not (_suits(a) and _suits(b)):
        return function(a, b, out=out)
    loops = _loops()
    loops.launch(getattr(loops, function.__name__), *(array.reshape(-1, b.size) for array in (out, a, b)))
    return out


@np.errstate(all="ignore")
def add(a: ndarray, b: ndarray) -> ndarray:
    return _binary(np.add, a, b)


@np.errstate(all="ignore")
def multiply(a: ndarray, b: ndarray) -> ndarray:
    return _binary(np.multiply, a, b)


@np.errstate(all="ignore")
def scale(a: ndarray, factor: complex) -> ndarray:
    if a.nbytes < _LARGE or not _suits(a):
        return a * factor
    out, loops = pool.empty(a.shape, np.result_type(a, factor)), _loops()
    number = np.result_type(a.real, factor).type(factor)
    loops.launch(loops.scale, out.reshape(1, -1), a.reshape(1, -1), number)
    return out


def positive_part(a: ndarray) -> ndarray:
    """Of a real array."""
    out = pool.empty(a.shape, a.dtype)
    if a.size < 4096 or not _suits(a):  # NumPy starts sooner, but then is several times as slow
        return np.maximum(a, 0, out=out)
    loops = _loops()
    loops.launch(loops.positive_part, out.reshape(1, -1), a.reshape(1, -1))
    return out


def concatenate(parts: Sequence[ndarray]) -> ndarray:
    """Along the last axis, before which the shapes must be equal."""
    if sum(part.nbytes for part in parts) < 2 * _LARGE:
        return np.concatenate(parts, -1)
    (batch,), n = {part.shape[:-1] for part in parts}, sum(part.shape[-1] for part in parts)
    out = pool.empty((*batch, n), np.result_type(*parts))
    if not all(map(_suits, parts)):
        return np.concatenate(parts, -1, out)
    rows, start, loops = out.reshape(-1, n), 0, _loops()
    for part in parts:
        loops.launch(loops.place, rows, part.reshape(len(rows), -1), start)
        start += part.shape[-1]
    return out
