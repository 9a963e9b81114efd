"""What one pass has learnt about the blocks of a long vector, so that the next need not read those that do not matter.

The peaks of a vector are upper bounds on |entry|/weight, `(items, blocks)`. They last as long as the array object.
"""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np
from numpy import ndarray

from torch_l1pareto.kernels import pool

BLOCK = 64  # entries
_LONG = 128 * BLOCK  # for fewer entries in all, notes cost more than they save

UNKNOWN = np.empty((0, 0))

_notes: dict[int, tuple[weakref.ref[ndarray], Any, ndarray]] = {}


def _blocks(vector: ndarray) -> int:
    return -(-vector.shape[1] // BLOCK)


def room(vector: ndarray) -> ndarray:
    """Zeros in the shape of the peaks of `vector`."""
    return np.zeros((len(vector), _blocks(vector)))


def recycled(like: ndarray) -> tuple[ndarray, ndarray]:
    """Room for a sparse vector, and peaks that are zero where its blocks already are, and infinite elsewhere.

    Whoever writes to the vector must keep them true, and `note` them: its next user skips the blocks that stay zero.
    """
    if like.size < _LONG:  # it gets no note, through which `note_selection` could keep its peaks true
        return pool.empty(like.shape, like.dtype), np.full((len(like), _blocks(like)), np.inf)
    return pool.marked(like.shape, like.dtype, _blocks(like))


def note(vector: ndarray, weights: Any, peaks: ndarray) -> None:
    if vector.size >= _LONG:
        key, notes = id(vector), _notes
        notes[key] = weakref.ref(vector, lambda _: notes.pop(key, None)), weights, peaks


def recall(vector: ndarray, weights: Any) -> ndarray:
    """The peaks of `vector` under these very weights, or `UNKNOWN`."""
    found = _notes.get(id(vector))
    return found[2] if found and found[1] is weights else UNKNOWN


def note_selection(vector: ndarray, mask: ndarray, a: ndarray, b: ndarray) -> None:
    """For a vector that now has the items of `a` where `mask` is set, and of `b` elsewhere. It may be `a` itself."""
    first, second = _notes.get(id(a)), _notes.get(id(b))
    if not (known := first or second):
        return
    ours, theirs = (found[2] if found and found[1] is known[1] else np.inf for found in (first, second))
    merged = np.where(mask[:, None], ours, theirs)
    if first and vector is a:
        first[2][:] = merged  # in place, as they may be `recycled`
    else:
        note(vector, known[1], merged)
