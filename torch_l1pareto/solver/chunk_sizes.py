"""How many items to solve at a time: as many as fit the memory and, on a CPU, its caches."""

from __future__ import annotations

import math

import torch

from torch_l1pareto.linop.adapters import is_transparent
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import real_dtype
from torch_l1pareto.linop.matrix import Matrix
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


def _for_caches(found: Survey, operators: tuple[LinearOp, ...]) -> float:
    """The most items that a CPU gains from taking together. Of a user's operator, that is not known."""
    size: float = _CACHED * torch.get_num_threads() // (_entries(*operators) * found.dtype.itemsize)
    matrices = [part for operator in operators for part in _parts(operator) if isinstance(part, Matrix)]
    if own := sum(math.prod(part.matrix.shape[-2:]) for part in matrices if part.batch_shape):
        size = 1 if own * found.dtype.itemsize >= _ALONE else math.inf
    elif matrices:
        size = max(size, _SHARING)
    if size >= math.prod(found.batch) or not all(map(is_transparent, operators)):
        return math.inf
    # An operator that cannot be cut down would be applied to the whole batch for every chunk.
    return math.inf if any(operator._select(found.batch, torch.arange(0)) is None for operator in operators) else size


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
