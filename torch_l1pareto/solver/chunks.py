"""Solving a batch a run of items at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from threading import Lock
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_l1pareto.kernels.lanes import side_by_side
from torch_l1pareto.linop.base import LinearOp, Map
from torch_l1pareto.linop.convert import Shape, unravel
from torch_l1pareto.linop.state import shallow_copy
from torch_l1pareto.norms import Norm, _WeightedSum
from torch_l1pareto.solver.chunk_sizes import Division
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import Request, check_finite, weights_batch
from torch_l1pareto.solver.solution import History, Progress, Solution, Status
from torch_l1pareto.solver.survey import Survey

Result = TypeVar("Result", bound=Solution)


def select_items(A: LinearOp, batch: Shape, index: Tensor) -> LinearOp | None:
    """As `A._select`. On a CPU one item loses its batch axis, and so gets views and the plans of a single operator."""
    return A._select(batch, index[0] if len(index) == 1 and index.is_cpu else index)


class _Window(LinearOp):
    """Some items of an operator that hides its batch. Its products still pass over the whole batch."""

    def __init__(self, A: LinearOp, chunk: Chunk) -> None:
        super().__init__(A.in_shape, A.out_shape)
        self.A, self.chunk = A, chunk

    def _apply_within(self, function: Map, vectors: Tensor) -> Tensor:
        batch, rows = self.chunk.batch, self.chunk.rows
        whole = vectors.new_zeros((math.prod(batch), *vectors.shape[1:]))
        whole[rows] = vectors
        return function(whole.reshape(batch + vectors.shape[1:])).flatten(0, len(batch) - 1)[rows].clone()

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_within(self.A, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply_within(self.A.H, y)

    def _plan(self, dtype: torch.dtype, device: torch.device) -> tuple[Map, Map]:
        forward, adjoint = self.A._plan(dtype, device)
        return partial(self._apply_within, forward), partial(self._apply_within, adjoint)


@dataclass(frozen=True)
class Chunk:
    """The `rows` of a flattened `batch`. The methods cut a problem's parts down to them."""

    batch: Shape
    rows: slice

    def __len__(self) -> int:
        return self.rows.stop - self.rows.start

    def _index(self, device: torch.device) -> Tensor:
        return torch.arange(self.rows.start, self.rows.stop, device=device)

    def tensor(self, tensor: Any, item: Shape) -> Any:
        """For a tensor that broadcasts to `(*batch, *item)`, or None."""
        if tensor is None:
            return None
        whole = tensor.detach().expand(self.batch + item)
        if len(self.batch) == 1:
            return whole[self.rows]
        return whole[unravel(self._index(tensor.device), self.batch)]

    def operator(self, A: LinearOp, found: Survey, device: torch.device) -> LinearOp:
        selected = A if found.shared else select_items(A, self.batch, self._index(device))
        return _Window(A, self) if selected is None else selected

    def norm(self, norm: Norm | None, shape: Shape) -> Norm | None:
        if not (isinstance(norm, _WeightedSum) and weights_batch(norm, shape)):
            return norm
        clone = shallow_copy(norm)
        clone._parameters.pop("weights", None)
        clone._buffers["weights"] = self.tensor(norm.weights, norm._weight_shape(shape))
        return clone

    def request(self, request: Request, found: Survey) -> tuple[Request, Survey]:
        A, batch = request.A, (len(self),)
        part = replace(
            request,
            A=self.operator(A, found, request.b.device),
            b=self.tensor(request.b, A.out_shape),
            parameter=self.tensor(request.parameter, ()),
            norm=self.norm(request.norm, A.in_shape),
            x0=self.tensor(request.x0, A.in_shape),
            y0=self.tensor(request.y0, A.out_shape),
            batch=batch,
        )
        return part, found._replace(batch=batch)


class _Gathered:
    """The tensors of the whole batch's solution, flat, filled in as the chunks end, in any order and from any lane."""

    def __init__(self, batch: Shape) -> None:
        self.batch, self.lock = batch, Lock()
        self.fields: dict[str, Tensor] = {}
        self._histories: dict[int, History] = {}  # by the chunk's first row

    def store(self, chunk: Chunk, solution: Solution) -> None:
        self._kind = type(solution)
        if solution.history:
            self._histories[chunk.rows.start] = solution.history
        for name, value in vars(solution).items():
            if isinstance(value, Tensor):
                with self.lock:
                    if name not in self.fields:
                        self.fields[name] = value.new_empty((math.prod(self.batch), *value.shape[1:]))
                self.fields[name][chunk.rows] = value

    def shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self.batch + values.shape[1:])

    def solution(self) -> Any:
        fields = {name: self.shaped(values) for name, values in self.fields.items()}
        histories = [self._histories[start] for start in sorted(self._histories)]
        return self._kind(**fields, history=_joined(histories, self.batch) if histories else None)


class _Relay:
    """Shows the user's callback the whole batch: the items that have ended, are running, or are yet to start."""

    def __init__(self, callback: Callable[[Progress], Any], whole: _Gathered) -> None:
        self.callback, self.whole = callback, whole
        self.steps, self.stop = 0, False

    def __call__(self, chunk: Chunk, progress: Progress) -> bool:
        start, stop, whole = chunk.rows.start, chunk.rows.stop, self.whole
        fields = {
            name: whole.shaped(whole.fields[name].slice_scatter(value, 0, start, stop))
            for name, value in vars(progress).items()
            if name != "iteration"
        }
        self.steps += 1
        self.stop = bool(self.callback(Progress(self.steps, **fields))) or self.stop
        return self.stop


def _joined(histories: list[History], batch: Shape) -> History:
    length = max(len(history.tau) for history in histories)

    def padded(values: Tensor) -> Tensor:
        return torch.cat([values, values[-1:].expand(length - len(values), -1)])

    columns = zip(*(vars(history).values() for history in histories), strict=True)
    return History(*(torch.cat(list(map(padded, parts)), 1).reshape(length, *batch) for parts in columns))


@contextmanager
def _bar(items: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    """A function that counts finished items."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="solving", unit="item", total=items) as bar:
        yield bar.update


def solve_in_chunks(
    solve: Callable[[Chunk, Options], Result], request: Request, batch: Shape, division: Division, options: Options
) -> Result:
    """The solution of the whole `batch`, given a function that solves a chunk of it."""
    check_finite(request.b, "b", len(request.A.out_shape))  # now, so that the error has the item's true place
    items, size, whole = math.prod(batch), division.size, _Gathered(batch)
    chunks = [Chunk(batch, slice(start, min(start + size, items))) for start in range(0, items, size)]
    quiet, relay = replace(options, callback=None, progress=False), None
    if options.callback:
        relay = _Relay(options.callback, whole)
        for chunk in chunks:
            whole.store(chunk, solve(chunk, replace(quiet, max_iter=0, history=False)))

    def run(chunk: Chunk) -> None:
        if relay and relay.stop:
            solution = solve(chunk, replace(quiet, max_iter=0))
            solution.status.masked_fill_(solution.status == Status.MAX_ITER, Status.STOPPED)
        else:
            solution = solve(chunk, replace(quiet, callback=partial(relay, chunk)) if relay else quiet)
        whole.store(chunk, solution)
        with whole.lock:
            count(len(chunk))

    with _bar(items, options.progress) as count:
        side_by_side(run, chunks, division.lanes)
    return whole.solution()  # type: ignore[no-any-return]
