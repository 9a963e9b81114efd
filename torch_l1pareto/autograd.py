"""Gradients of a solution, from its optimality conditions. Nothing here knows how the solution was found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils import _pytree

from torch_l1pareto import _transforms
from torch_l1pareto._backward import pull_back
from torch_l1pareto._sensitivity import Gradients
from torch_l1pareto._transforms import call_unwrapped, in_forward_mode, tensors_of, tracked, transforms_active
from torch_l1pareto.linop.adapters import is_transparent
from torch_l1pareto.linop.base import LinearOp
from torch_l1pareto.linop.convert import shares_array
from torch_l1pareto.linop.state import map_tensors
from torch_l1pareto.norms import L1, GroupL1, NonNegativeL1, Norm
from torch_l1pareto.solver.columns import only_squares
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.request import Request
from torch_l1pareto.solver.solution import History, Solution, Status, report_failures
from torch_l1pareto.solver.solve import solve
from torch_l1pareto.solver.survey import Findings, _parts

__all__: list[str] = []

_FIELDS = [field.name for field in fields(Solution) if field.name != "history"]


def _flatten(solution: Solution) -> tuple[Tensor, ...]:
    path = () if solution.history is None else vars(solution.history).values()
    return *(getattr(solution, name) for name in _FIELDS), *path


def _unflatten(tensors: Any, _: None = None) -> Solution:
    tensors = tuple(tensors)
    path = tensors[len(_FIELDS) :]
    return Solution(**dict(zip(_FIELDS, tensors, strict=False)), history=History(*path) if path else None)


# This lets `vmap` return a Solution, and DistributedDataParallel find the tensors in one.
_pytree.register_pytree_node(Solution, lambda solution: (list(_flatten(solution)), None), _unflatten)


def _is_built_in(norm: Norm | None) -> bool:
    methods = ("value", "dual", "project", "shrink")
    return norm is None or any(
        isinstance(norm, kind) and all(getattr(type(norm), name) is getattr(kind, name) for name in methods)
        for kind in (L1, NonNegativeL1, GroupL1)
    )


@dataclass(frozen=True, eq=False)
class _Solved:
    """The request, in a copy that later assignments to the operator do not reach.

    Its tensors are placeholders. Only as saved tensors are the real ones freed by `backward` and by checkpointing.
    """

    request: Request
    options: Options
    findings: Findings


class _Implicit(torch.autograd.Function):
    """Returns x, r, ‖x‖ and ‖r‖ unchanged, as functions of b, Ax, Aᴴr, the parameter and the weights.

    Ax and Aᴴr are ordinary products with the solution held fixed. Autograd carries their gradients on to whatever the
    operator was made of, so nobody has to know what that is.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(solved: _Solved, *tensors: Any) -> tuple[Tensor, ...]:
        return tuple(tensor.detach() for tensor in tensors[5:9])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.solved, ctx.dtypes = inputs[0], [None if tensor is None else tensor.dtype for tensor in inputs[1:6]]
        ctx.save_for_backward(*output[:3], *inputs[10:])  # saving is also what detects a change in place

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        found = _backward(ctx.solved, saved[7:], (*saved[:7], *incoming))
        gradients = (found.r, -found.r, found.g, found.parameter, found.weights)
        # Autograd sums each over the axes along which its input was broadcast.
        outgoing = [
            None if dtype is None else (gradient if dtype.is_complex else gradient.real).to(dtype)
            for gradient, dtype in zip(gradients, ctx.dtypes, strict=True)
        ]
        return None, *outgoing, *(None,) * (len(saved) + 1)

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        _transforms.refuse_forward_mode()


@_transforms.uncompiled
def _backward(solved: _Solved, held: tuple[Tensor, ...], point: tuple[Tensor, ...]) -> Gradients:
    if not _is_built_in(norm := solved.request.norm):
        raise NotImplementedError(
            f"a solve with norm={type(norm).__name__} has no gradient: value, dual and project do not say where a norm "
            "is smooth. Use L1, GroupL1 or NonNegativeL1, or detach the solution"
        )
    if any(map(_functorch.is_legacy_batchedtensor, point)):
        raise NotImplementedError("a solve does not support is_grads_batched or vectorize=True; use torch.func.jacrev")
    request = _transforms.with_tensors(solved.request, held)
    function = partial(pull_back, solved.options, solved.findings)
    if transforms_active() or torch.is_grad_enabled():
        return Gradients(*call_unwrapped(function, request, *point))
    return function(request, *point)


def _holds(A: LinearOp, test: Callable[[Tensor], bool]) -> bool:
    """Whether a transparent operator has such a tensor. Every solve asks, and `_tensors` is several times slower."""
    held = (*A._parameters.values(), *A._buffers.values(), *(vars(A).get(name) for name in A._item_ndim))
    return any(tensor is not None and test(tensor) for tensor in held) or any(
        _holds(child, test)  # type: ignore[arg-type]
        for child in A._modules.values()
    )


def _made_finite(A: LinearOp) -> LinearOp:
    """With zeros for NaN and Inf in its built-in parts. To a user's operator those may mean something."""
    held = [getattr(part, name) for part in _parts(A) if part._declares_batch for name in part._item_ndim]
    chosen = {id(t) for t in held if t.layout == torch.strided and (t.is_floating_point() or t.is_complex())}
    return map_tensors(A, lambda t: t.where(t.isfinite(), 0) if id(t) in chosen else t, {})  # type: ignore[no-any-return]


def _harmless(A: LinearOp, solution: Solution) -> tuple[LinearOp, Tensor, Tensor]:
    """A, x and r without what has made an item `NONFINITE`. Its gradient is zero, but zero times NaN is not."""
    *_, statuses = _transforms.layers(solution.status)
    if not (statuses == Status.NONFINITE).any():
        return A, solution.x, solution.residual
    lost = solution.status == Status.NONFINITE
    x, r = (v.masked_fill(lost[(..., *(None,) * (v.ndim - lost.ndim))], 0) for v in (solution.x, solution.residual))
    return _made_finite(A), x, r


def _products(A: LinearOp, solution: Solution) -> tuple[Tensor | None, Tensor | None, int]:
    """Ax and Aᴴr if something inside A wants a gradient, and how many products that took."""
    if is_transparent(A) and not _holds(A, tracked):
        return None, None, 0
    A, x, r = _harmless(A, solution)
    Ax = A(x)  # only a product shows what a function closes over
    if not tracked(Ax):
        return None, None, 1
    g = A.H(r)
    if not tracked(g):
        raise RuntimeError(
            f"the forward of {A!r} depends on a tensor that requires grad, but its adjoint does not, so that gradient "
            "would be wrong. Write the adjoint in differentiable torch operations, or solve under torch.no_grad()"
        )
    return Ax, g, 2


def _attach(request: Request, options: Options, solution: Solution, findings: Findings) -> Solution:
    """The solution with its gradients, if any input wants one."""
    Ax, g, spent = _products(request.A, solution)
    if spent:
        solution = replace(solution, n_products=solution.n_products + spent)
    weights = request.weights
    if not _is_built_in(request.norm):  # stands for whatever the norm holds, so that asking for its gradient is refused
        weights = request.norm.value(solution.x.reshape(-1, *request.A.in_shape))  # type: ignore[union-attr]
    inputs = (request.b, Ax, g, request.parameter, weights)
    inputs = tuple(t.to(request.b.device) if t is not None and tracked(t) else None for t in inputs)  # type: ignore[assignment]
    if all(tensor is None for tensor in inputs):
        return solution
    b = request.b.clone() if shares_array(request.b) else request.b
    unversioned = not is_transparent(request.A) or _holds(request.A, shares_array)
    posed = replace(request, b=b, x0=None, y0=None, batch=tuple(solution.status.shape), unversioned=unversioned)
    posed = _transforms.map_request(posed, Tensor.detach)
    outputs = (solution.x, solution.residual, solution.tau, solution.residual_norm)
    held, hollow = tensors_of(posed), _transforms.map_request(posed, lambda _: Tensor())
    saved = (solution.lam, solution.gap, solution.status, solution.iterations, *held)
    solved = _Solved(hollow, options, only_squares(findings))
    x, residual, tau, residual_norm = _Implicit.apply(solved, *inputs, *outputs, *saved)
    return replace(solution, x=x, residual=residual, tau=tau, residual_norm=residual_norm)


def _solve_and_report(options: Options, request: Request, findings: Findings | None = None) -> Solution:
    solution = solve(request, options, findings)
    loose = options.gap_tol is None and options.tol >= Options.tol
    patient = options.method == "auto" and options.max_iter >= Options.max_iter
    report_failures(solution, options.on_failure, may_tighten=loose and patient and request.b.is_cpu)
    return solution


def _solve_transformed(options: Options, request: Request) -> Solution:
    kinds = [interpreter.key() for interpreter in _functorch.get_interpreter_stack()]
    if options.history and _functorch.TransformType.Vmap in kinds:
        raise ValueError("history=True cannot be used under vmap; pass the problems as a batch")
    detached = _transforms.map_request(request, Tensor.detach)
    try:
        return _unflatten(call_unwrapped(lambda plain: _flatten(_solve_and_report(options, plain)), detached))
    except RuntimeError as error:
        if "escaped from inside a function being vmapped" not in str(error):
            raise
        raise ValueError(
            f"{request.A!r} or the norm closes over a tensor that vmap maps, which the solver cannot reach; "
            "hold that tensor as an attribute of a LinearOp subclass"
        ) from error


def _differentiable_solve(request: Request, options: Options) -> Solution:
    """Solve, report failures, and tie the solution to the inputs that want a gradient."""
    findings: Findings = {}  # none under a transform, where the operator may stand for several
    if transforms_active():
        solution = _solve_transformed(options, request)
    else:
        solution = _solve_and_report(options, request, findings)
    return _attach(request, options, solution, findings) if torch.is_grad_enabled() or in_forward_mode() else solution
