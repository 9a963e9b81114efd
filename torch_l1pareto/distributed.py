"""One batch over the processes that `torchrun` starts, one device each. Without `torchrun`, one process does all."""

from __future__ import annotations

import atexit
import dataclasses
import functools
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_l1pareto._checkpoint import Checkpoint
from torch_l1pareto.io.guard import PathLike
from torch_l1pareto.linop import LinearOp
from torch_l1pareto.solver import History

__all__ = ["init", "map_batch", "rank", "shard", "world_size"]

# Processes meet only when their shares are done, which may be hours apart. One that dies is noticed at once.
_PATIENCE = timedelta(days=7)
_GRACE = 0.5  # seconds, in which even a busy machine runs every waiting thread


def init(device: str | torch.device | None = None) -> torch.device:
    """Join the other processes, if `torchrun` started this one, and return this process's device.

    By default that is the GPU of its local rank if there are GPUs, and otherwise the CPU. GPUs talk through NCCL and
    CPUs through gloo. A process group that exists already is left as it is.
    """
    chosen = _choose_device(device)
    if chosen.type == "cuda":
        torch.cuda.set_device(chosen)
    if "RANK" in os.environ and "WORLD_SIZE" in os.environ and not _joined():
        dist.init_process_group("cpu:gloo,cuda:nccl" if chosen.type == "cuda" else "gloo", timeout=_PATIENCE)
        atexit.register(_leave)
    return chosen


def _leave() -> None:
    if _joined():
        dist.destroy_process_group()
    # A DistributedDataParallel keeps gloo's threads alive past this point. One may still need the GIL to free its last
    # work, and would abort the process by asking once Python shuts down. torch has no call that waits for them.
    time.sleep(_GRACE)


def _choose_device(device: str | torch.device | None) -> torch.device:
    try:
        chosen = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except RuntimeError:
        raise ValueError(f"device is {device!r}, but must be a torch device such as cpu, cuda or cuda:1") from None
    if chosen.type == "cpu":
        return chosen
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if accelerator and accelerator.type == chosen.type else 0
    index = int(os.environ.get("LOCAL_RANK", 0)) if chosen.index is None else chosen.index
    if index >= count:
        raise ValueError(f"device {chosen.type}:{index} is not available: this machine has {count} of that type")
    return torch.device(chosen.type, index)


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    """This process's number, from 0."""
    return dist.get_rank() if _joined() else 0


def world_size() -> int:
    """The number of processes."""
    return dist.get_world_size() if _joined() else 1


def shard(count: int) -> slice:
    """This process's part of `count` items. Parts differ by at most one item, and may be empty."""
    if count < 0:
        raise ValueError(f"count is {count}, but must not be negative")
    size, extra = divmod(count, world_size())
    start = rank() * size + min(rank(), extra)
    return slice(start, start + size + (rank() < extra))


def _gather(value: Any) -> list[Any]:
    """Every process's value, in every process."""
    if world_size() == 1:
        return [value]
    values = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def _runs(items: Sequence[int], longest: int) -> Iterator[tuple[int, int]]:
    """Cover ascending indices with ranges `start, stop`."""
    start = 0
    for end in range(1, len(items) + 1):
        if end == len(items) or items[end] != items[end - 1] + 1 or end - start == longest:
            yield items[start], items[end - 1] + 1
            start = end


def map_batch(
    function: Callable[..., Any],
    /,
    *arguments: Any,
    chunk: int | None = None,
    device: str | torch.device | None = None,
    checkpoint: PathLike | None = None,
    **keywords: Any,
) -> Any:
    """`function(*arguments, **keywords)`, with the batch shared out: `map_batch(l1.bpdn, A, b, sigma)`.

    Call it in every process with the same arguments; each gets the whole result, without gradients. Positional tensors
    and arrays are split along their first axis, and so is an operator with a batch of its own. Numbers, other operators
    and all keywords are passed whole. The result is a tensor with the batch first, or a `Solution`, dataclass,
    dictionary or tuple of such. If `function` raises in one process, all processes raise.

    Args:
        chunk: The most items in one call. By default a process takes its whole share at once.
        device: Where to move each chunk's tensors, if the batch is too large to keep there. Results come back.
        checkpoint: A folder that all processes see. Each finished chunk is saved there, and a later call with the same
            function name, arguments and keywords does only the rest, with any number of processes.
    """
    if chunk is not None and not (isinstance(chunk, int) and chunk > 0):
        raise ValueError(f"chunk is {chunk!r}, but must be a positive integer")
    init(device or "cpu")
    count = _batch_size(arguments)
    home = next((value.device for value in arguments if isinstance(value, Tensor) and value.ndim), torch.device("cpu"))
    store = None if checkpoint is None else Checkpoint(Path(checkpoint), function, arguments, keywords, device or home)
    # All follow one listing, since a quick process may save a chunk before a slow one looks.
    saved: list[tuple[int, int]] = []
    if store:
        store.name, saved = _gather((store.name, store.ranges()))[0]
    pending = sorted(set(range(count)).difference(*(range(*span) for span in saved)))
    pieces, failure = {}, None
    try:
        for start, stop in _runs(pending[shard(len(pending))], chunk or count) if count else [(0, 0)]:
            with torch.no_grad():
                result = function(*(_cut(value, start, stop, device) for value in arguments), **keywords)
            pieces[start] = _plain(result, stop - start)
            if store and count:
                store.save(start, stop, pieces[start])
        for start, stop in saved[shard(len(saved))] if store else ():
            pieces[start] = store.load(start, stop)  # type: ignore[union-attr]
    except Exception as error:
        failure = error
    shares = _gather(pieces if failure is None else repr(failure))
    if failure is not None:
        raise failure
    for number, share in enumerate(shares):
        if isinstance(share, str):
            raise RuntimeError(f"rank {number} failed with {share}")
        pieces |= share
    return _join([pieces[start] for start in sorted(pieces)], home)


def _length(value: Any) -> int | None:
    """The size of an argument's first batch axis, if it has one."""
    if isinstance(value, LinearOp):
        return value.batch_shape[0] if value.batch_shape else None
    return len(value) if isinstance(value, Tensor | np.ndarray) and value.ndim else None


def _batch_size(arguments: Sequence[Any]) -> int:
    lengths = [length for value in arguments if (length := _length(value)) is not None]
    if not lengths or len(set(lengths) - {1}) > 1:
        raise ValueError(
            f"the positional arguments have first axes of {lengths}, but must share one batch size; wrap a matrix for "
            "all items in as_operator, and pass other shared tensors by keyword"
        )
    return next(iter(set(lengths) - {1}), 1)


def _cut(value: Any, start: int, stop: int, device: str | torch.device | None) -> Any:
    if _length(value) not in (None, 1):
        if not isinstance(value, LinearOp):
            value = value[start:stop]
        elif (
            len(value.batch_shape) > 1 or (value := value._select(value.batch_shape, torch.arange(start, stop))) is None
        ):
            raise ValueError("the operator's batch cannot be split; pass its tensors, and build it inside the function")
    return value.to(device) if device and isinstance(value, Tensor) else value


def _plain(value: Any, items: int) -> tuple[str, Any]:
    """A result as tagged containers of CPU tensors, which can be saved, and loaded without running any code."""
    if isinstance(value, History):
        raise ValueError("history=True is not supported by map_batch")
    if isinstance(value, Tensor):
        if value.ndim == 0 or len(value) != items:
            raise ValueError(f"function returned shape {tuple(value.shape)} for {items} items; the batch must be first")
        return "tensor", value.detach().to("cpu", copy=True)
    if isinstance(value, tuple | list):
        return "tuple", {place: _plain(entry, items) for place, entry in enumerate(value)}
    if isinstance(value, dict):
        return "dict", {name: _plain(entry, items) for name, entry in value.items()}
    if dataclasses.is_dataclass(value) and "<locals>" not in type(value).__qualname__:
        fields = {field.name: _plain(getattr(value, field.name), items) for field in dataclasses.fields(value)}
        return f"{type(value).__module__}:{type(value).__qualname__}", fields
    if value is None:
        return "none", None
    raise TypeError(f"function returned a {type(value).__name__}, but must return tensors, or containers of them")


def _join(pieces: list[tuple[str, Any]], device: torch.device) -> Any:
    """Undo `_plain`, with the pieces' items one after another."""
    tag, first = pieces[0]
    if tag in ("tensor", "none"):
        return None if first is None else torch.cat([tensor for _, tensor in pieces]).to(device)
    fields = {name: _join([content[name] for _, content in pieces], device) for name in first}
    if tag in ("tuple", "dict"):
        return fields if tag == "dict" else tuple(fields.values())
    module, _, name = tag.partition(":")
    kind: Any = functools.reduce(getattr, name.split("."), sys.modules[module])
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise ValueError(f"checkpoint names {tag}, which is no dataclass")
    return kind(**fields)
