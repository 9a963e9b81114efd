"""The backward pass over a batch: which items take part, at which point, and what to say if it fails."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._doubt import HIGH_GAIN, Checks
from torch_l1pareto._sensitivity import Data, Gradients, Point, solve_backward
from torch_l1pareto._settling import settle
from torch_l1pareto._support import column_norms, length
from torch_l1pareto._tightening import tight_survey, tightened
from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import Shape, unravel
from torch_l1pareto.linop.packing import Packing
from torch_l1pareto.solver.chunk_sizes import chunk_size
from torch_l1pareto.solver.chunks import select_items
from torch_l1pareto.solver.columns import known_squares
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.packing import pack_all, packing_for
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import Status, name_item, signal_failure
from torch_l1pareto.solver.survey import Findings, Survey, survey
from torch_l1pareto.solver.terms import Terms

_GROWTH = 10  # the most by which a tighter solve may raise the gain


def _check_unchanged(A: LinearOp, products: Products, point: Point, data: Data) -> None:
    """Autograd's version counters miss NumPy arrays and what a function closes over, so look at the residual."""
    kernels = products.kernels
    change = length(kernels, data.b - point.r - kernels.to_tensor(products.forward(kernels.from_tensor(point.x))))
    share, column = 3e-5 if change.dtype == torch.float32 else 1e-6, data.columns.amax(1, keepdim=True)
    rounding = share * (length(kernels, data.b) + length(kernels, point.x) * column)
    underflow = torch.finfo(change.dtype).tiny * point.x.shape[1] * (1 + column)
    if (change > rounding + underflow).any():
        raise RuntimeError(
            f"{A!r} no longer gives what it gave during the solve: something that it uses was modified by an "
            "inplace operation or replaced. Call backward before changing the operator"
        )


def _pull_rows(
    request: Request, options: Options, products: Products, gram: Products, point: Point, given: tuple[Tensor, ...]
) -> tuple[Gradients, Checks]:
    """`solve_backward` for the `given` b, parameter and weights, at a point that has yet to be checked and settled."""
    (b, parameter, w), terms = given, Terms(request.norm, request.A.in_shape)
    squares = known_squares(products, b)
    data = Data(b, parameter, w, column_norms(terms, squares))
    if request.unversioned:
        _check_unchanged(request.A, products, point, data)
    limit = torch.full_like(parameter, math.inf)
    if request.form is Bpdn:
        point, limit = settle(request, options, products, terms, point, data, squares)
    return solve_backward(request, options, products, gram, terms, point, data, limit)


def _pull_packed(
    request: Request, options: Options, products: Products, packing: Packing, point: Point, given: tuple[Tensor, ...]
) -> tuple[Gradients, Checks]:
    """`_pull_rows` on the measured points alone, if b is zero at the others, where r's gradient passes unchanged."""
    gram, shape, dtype = products.through(packing.A), products.batch + products.A.out_shape, point.r.dtype
    if products._rows is not None or (b := pack_all(packing, given[0].view(shape), dtype)) is None:
        return _pull_rows(request, options, products, gram, point, given)
    gram.findings, items = products.findings, len(point.r)
    r, r_bar = (packing.pack(y.view(shape), dtype).reshape(items, -1) for y in (point.r, point.r_bar))
    given = b.reshape(items, -1), *given[1:]
    found, checks = _pull_rows(request, options, gram, gram, point._replace(r=r, r_bar=r_bar), given)
    added = packing.unpack((found.r - r_bar).view(b.shape))
    return found._replace(r=added.view(items, -1).add_(point.r_bar)), checks


def _pull_items(
    request: Request, options: Options, point: Point, found: Survey, index: np.ndarray
) -> tuple[Gradients, Checks]:
    """The gradients of the items `index` as rows."""
    A, batch, like, device = request.A, request.batch, point.tau, point.x.device
    items, terms, kernels = math.prod(batch), Terms(request.norm, A.in_shape), kernels_for(device, len(index))
    chosen = torch.from_numpy(index).to(device) if len(index) < items else None
    selected = None if chosen is None else select_items(A, batch, chosen)  # lest every chunk plan for all items
    if selected is not None:
        products = Products(kernels, selected, (len(index),), found.shared, point.r.dtype, device)
    else:
        products = Products(kernels, A, batch, found.shared, point.r.dtype, device)
        products = products if chosen is None else products.take(kernels, index)
    products.x_dtype, products.findings = point.x.dtype, found.findings

    def rows(tensor: Tensor) -> Tensor:
        part = tensor.detach() if chosen is None else tensor.detach()[unravel(chosen, batch)]
        return part.resolve_conj().resolve_neg().reshape(len(index), -1).contiguous()

    w = like.new_ones(()) if request.weights is None else request.weights.to(like)
    parameter, w = rows(request.parameter.to(like).expand(batch)), rows(w.expand(batch + terms.item))
    given = rows(request.b.expand(batch + A.out_shape)).to(point.r.dtype), parameter, w
    point = Point(*map(rows, point))
    if packing := packing_for(products.A, found):
        return _pull_packed(request, options, products, packing, point, given)
    return _pull_rows(request, options, products, products, point, given)


def _where(index: np.ndarray, batch: Shape) -> str:
    return f" in {len(index)} of {math.prod(batch)} items, first {name_item(index[0], batch)}" if batch else ""


def _report(checks: Checks, batch: Shape, options: Options) -> None:
    if (failed := np.flatnonzero(checks.failure)).size:
        where = _where(failed, batch)
        signal_failure(
            f"the backward solve ran out of iterations{where} (relative residual {checks.failure[failed[0]]:.2g}), "
            "so the gradient is inexact; raise max_iter, or loosen tol",
            options.on_failure,
        )
    doubted = np.flatnonzero(checks.doubt * checks.gain > HIGH_GAIN)
    if doubted.size and options.on_failure != "ignore":
        signal_failure(  # never an error, as the gradient may well be right
            f"the gradient may be far off{_where(doubted, batch)}: x uses nearly dependent columns, and a "
            "tighter solve did not confirm that it needs them. Clip the gradient, or ask for a sparser x",
            "warn",
        )


def _in_chunks(request: Request, options: Options, found: Survey, index: np.ndarray) -> list[np.ndarray]:
    return np.array_split(index, math.ceil(len(index) / chunk_size(options, found, request.b.device, request.A)))


def _pull(
    request: Request, options: Options, point: Point, found: Survey, wanted: np.ndarray
) -> tuple[Gradients, Checks]:
    """The gradients with the request's batch, and flat checks. Both are zero but for the `wanted` items."""
    gradients, items = _zeros(request, point), math.prod(request.batch)
    checks = np.zeros((len(Checks._fields), items))
    for index in _in_chunks(request, options, found, wanted):
        parts, checks[:, index] = _pull_items(request, options, point, found, index)
        _store(gradients, items, index, parts)
    return gradients, Checks(*checks)


def _zeros(request: Request, point: Point) -> Gradients:
    A, item = request.A, Terms(request.norm, request.A.in_shape).item
    kinds = (point.r, A.out_shape), (point.x, A.in_shape), (point.tau, ()), (point.tau, item)
    return Gradients(*(tensor.new_zeros(request.batch + shape) for tensor, shape in kinds))


def _store(gradients: Gradients, items: int, index: np.ndarray, parts: Iterable[Tensor]) -> None:
    for whole, part in zip(gradients, parts, strict=True):
        whole.view(items, -1).index_copy_(0, torch.from_numpy(index).to(whole.device), part.to(whole.dtype))


def _revise(
    request: Request, options: Options, point: Point, found: Survey, gradients: Gradients, checks: Checks,
    index: np.ndarray,
) -> None:  # fmt: skip
    """Replace the gradients and checks of the items `index`, in place, by those of a tighter solve.

    A much larger gradient is not taken. It belongs to a spiky minimiser, and says little of a smooth x near it.
    """
    failure, gain, doubt = checks
    part, tight, closer = tightened(request, options, point, found, index)
    status = closer.status.flatten().cpu().numpy()
    if not (usable := ~np.isin(status, (Status.NONFINITE, Status.INFEASIBLE))).any():
        return
    revised, again = _pull(part, tight, closer, survey(part.A, closer.r, part.batch), np.flatnonzero(usable))
    proved = (status == Status.CONVERGED) & (again.failure == 0)
    better = usable & (again.failure == 0) & (again.gain < gain[index] * np.where(proved, _GROWTH, 1))
    kept = torch.from_numpy(np.flatnonzero(better)).to(point.x.device)
    _store(gradients, len(gain), index[better], (whole.view(len(index), -1)[kept] for whole in revised))
    failure[index[better]], gain[index[better]], doubt[index[proved & better]] = 0, again.gain[better], 0


def pull_back(options: Options, findings: Findings, request: Request, *tensors: Tensor) -> Gradients:
    """The gradients at the optimality conditions, given the fields of a `Point`, all with the request's batch.

    `findings` are those of the forward pass, or none.
    """
    point, items = Point(*tensors), math.prod(request.batch)
    if not items:
        return _zeros(request, point)
    arrived = torch.stack([(bar != 0).reshape(items, -1).any(1) for bar in point[-4:]]).any(0)
    wanted = np.flatnonzero((arrived & (point.status.flatten() != Status.NONFINITE)).cpu().numpy())
    if not len(wanted):
        return _zeros(request, point)
    with iterating(point.x.device):
        found = survey(request.A, point.r, request.batch)._replace(findings=dict(findings))
        gradients, checks = _pull(request, options, point, found, wanted)
        if len(doubted := np.flatnonzero(checks.doubt)):
            for index in _in_chunks(request, options, tight_survey(point, found), doubted):
                _revise(request, options, point, found, gradients, checks, index)
    _report(checks, request.batch, options)
    return gradients
