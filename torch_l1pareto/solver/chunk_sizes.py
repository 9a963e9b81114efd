"""How many items to solve at a time: as many as fit the memory and, on a CPU, its caches; and in how many lanes."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch

from torch_l1pareto.kernels.choice import numba_for_one
from torch_l1pareto.kernels.lanes import has_lanes
from torch_l1pareto.linop.adapters import is_transparent
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import real_dtype
from torch_l1pareto.linop.host import is_eager
from torch_l1pareto.linop.matrix import Matrix
from torch_l1pareto.norms import L1, GroupL1, NonNegativeL1, Norm
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.survey import Survey, _parts

_FREE_SHARE = 0.5  # of the CUDA memory that the result leaves free
# The most vectors of each shape that an item needs at once: in the last stage, while the batch is being cut down.
_VECTORS = 32
_INSIDE_PRODUCTS = 6  # of the largest shape within an operator
_COPIES = 3  # of an operator's per-item tensors: the chunk's, the running items', and what a plan derives

_CACHED = 3 * 2**20  # bytes of one vector of each shape, for each thread; with much less, Python's share grows
_SHARING = 256  # items that repay a read of their common matrix
_ALONE = 2**21  # bytes of an item's own matrix, from which it gains from staying in the cache; less is not worth a copy

# In bytes of one vector of each shape. Lanes take turns at Python, so an item needs this much for each other lane.
_LANE_LEAST = 2**19
_LANE_MOST = 2**23  # above this, threads share an item about as well, and need less memory
_ROUNDS = 2  # items for each lane, lest too many lanes stand idle at the end


class Division(NamedTuple):
    size: int  # the items in a chunk
    lanes: int  # the chunks that are solved side by side


def _free_memory(device: torch.device) -> int:
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _entries(A: LinearOp, *others: LinearOp) -> int:
    """Of one vector of each shape."""
    return math.prod(A.in_shape) + sum(math.prod(operator.out_shape) for operator in (A, *others))


def _for_memory(budget: float | None, found: Survey, device: torch.device, operators: tuple[LinearOp, ...]) -> float:
    """The most items whose working memory is within the budget."""
    if budget is None and device.type != "cuda":
        return math.inf
    entry, entries = 2 * real_dtype(found.dtype).itemsize, _entries(*operators)  # only a product would show a real x
    if budget is None:
        budget = _FREE_SHARE * (_free_memory(device) - 2 * math.prod(found.batch) * entries * entry)
    parts = [part for operator in operators for part in _parts(operator)]
    widest = max(math.prod(shape) for part in parts for shape in (part.in_shape, part.out_shape))
    held = [(getattr(part, name), ndim) for part in parts for name, ndim in part._item_ndim.items()]
    own = sum(math.prod(tensor.shape[tensor.ndim - ndim :]) for tensor, ndim in held if tensor.ndim > ndim)
    return budget // (entry * (_VECTORS * entries + _INSIDE_PRODUCTS * widest + _COPIES * own))


def _is_divisible(found: Survey, operators: tuple[LinearOp, ...]) -> bool:
    """Whether all are built in and can be cut down. Otherwise every chunk might pass over the whole batch."""
    return all(is_transparent(A) and A._select(found.batch, torch.arange(0)) is not None for A in operators)


def _for_caches(found: Survey, operators: tuple[LinearOp, ...]) -> float:
    """The most items that a CPU gains from taking together. Of a user's operator, that is not known."""
    size: float = _CACHED * torch.get_num_threads() // (_entries(*operators) * found.dtype.itemsize)
    matrices = [part for operator in operators for part in _parts(operator) if isinstance(part, Matrix)]
    if own := sum(math.prod(part.matrix.shape[-2:]) for part in matrices if part.batch_shape):
        size = 1 if own * found.dtype.itemsize >= _ALONE else math.inf
    elif matrices:
        size = max(size, _SHARING)
    return size if size < math.prod(found.batch) and _is_divisible(found, operators) else math.inf


def chunk_size(options: Options, found: Survey, device: torch.device, *operators: LinearOp) -> int:
    """How many items to solve at a time, and at least one. The `operators` act on the same unknown."""
    items = math.prod(found.batch)
    if items == 1 or options.max_memory == math.inf:
        return items
    most = min(_for_memory(options.max_memory, found, device, operators), items)
    if device.type == "cpu" and not options.callback:  # which expects all items to step together
        most = min(_for_caches(found, operators), most)
    if most == items:
        return items
    # Chunks are about equal, so that the last does not leave the device idle, and so are the threads' shares of each.
    threads = torch.get_num_threads() if device.type == "cpu" and most >= torch.get_num_threads() else 1
    count = math.ceil(items / max(most // threads * threads, 1))
    return threads * math.ceil(items / count / threads)


def _suits_lanes(lanes: int, found: Survey, norm: Norm | None, operators: tuple[LinearOp, ...]) -> bool:
    """A user's products and norms stay on the caller's thread. A matrix is left to BLAS, and to the items together."""
    return (
        (lanes - 1) * _LANE_LEAST <= _entries(*operators) * found.dtype.itemsize <= _LANE_MOST
        and (norm is None or type(norm) in (L1, NonNegativeL1, GroupL1))
        and not any(isinstance(part, Matrix) for operator in operators for part in _parts(operator))
        and is_eager()
        and has_lanes()
        and numba_for_one() is not None
        and _is_divisible(found, operators)
    )


def divide(options: Options, found: Survey, device: torch.device, norm: Norm | None, *operators: LinearOp) -> Division:
    """A lane for each thread, with one item at a time, where that tends to be faster; otherwise chunks in turn."""
    lanes = torch.get_num_threads()
    if (
        1 < lanes <= math.prod(found.batch) // _ROUNDS
        and device.type == "cpu"
        and not options.callback
        and options.max_memory != math.inf
        and lanes <= _for_memory(options.max_memory, found, device, operators)
        and _suits_lanes(lanes, found, norm, operators)
    ):
        return Division(1, lanes)
    return Division(chunk_size(options, found, device, *operators), 1)
