"""The analysis form, in which a transform of the unknown is sparse."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn, TypeVar, Unpack

import torch
from torch import Tensor

from torch_l1pareto._transforms import F, in_forward_mode, tensors_of, transforms_active, uncompiled, warn_if_tracing
from torch_l1pareto.api import Keywords, split_keywords
from torch_l1pareto.solver.analysis import pose_analysis, solve_analysis
from torch_l1pareto.solver.analysis_record import Analysis
from torch_l1pareto.solver.solution import Solution, report_failures

Result = TypeVar("Result")


def _refusal(name: str, remedy: str = "; detach its result, or call it under torch.no_grad()") -> RuntimeError:
    return RuntimeError(
        f"{name} is not differentiable{remedy}. For gradients, use bpdn with a synthesis operator such as A @ W.H"
    )


class _Undifferentiated(torch.autograd.Function):
    """Ties a result to its inputs, so that a backward pass fails where it would otherwise miss a term in silence."""

    @staticmethod
    def forward(name: str, result: Tensor, *inputs: Tensor) -> Tensor:
        return result.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.name = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise _refusal(ctx.name)


def ordinary(function: F) -> F:
    """For a function that needs ordinary tensors: no compiler, and a clear error inside a function transform."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if transforms_active() or in_forward_mode():
            raise _refusal(function.__name__, ", and cannot run inside torch.func transforms; it takes batches itself")
        return function(*arguments, **keywords)

    return uncompiled(call)  # type: ignore[return-value]


def undifferentiated(name: str, result: Tensor, inputs: Iterable[Any]) -> Tensor:
    """`result`, with a backward pass that raises if any of the `inputs` is a tensor that requires a gradient."""
    wanting = [tensor for tensor in inputs if isinstance(tensor, Tensor) and tensor.requires_grad]
    return _Undifferentiated.apply(name, result, *wanting) if wanting and torch.is_grad_enabled() else result


def undifferentiated_fields(name: str, result: Result, inputs: list[Any]) -> Result:
    """`undifferentiated` for each real or complex field of a dataclass."""
    fields = {
        key: undifferentiated(name, value, inputs)
        for key, value in vars(result).items()
        if isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
    }
    return replace(result, **fields)  # type: ignore[type-var]


@ordinary
def bpdn_analysis(A: Any, b: Any, sigma: Any, transform: Any, **keywords: Unpack[Keywords]) -> Solution:
    """The analysis form: min ‖Lx‖₁ subject to ‖Ax − b‖₂ ≤ σ, where L is `transform`.

    The arguments are those of `bpdn`, but `norm` measures Lx, and its weights may be zero. `FiniteDifference` gives
    anisotropic total variation, and with `norm=GroupL1(dim=0)` the isotropic kind.

    An item is `CONVERGED` when it is feasible as in `bpdn`, and the relative residuals of the optimality conditions are
    below `gap_tol`, which defaults to 10·tol here. They prove no bound, so `gap` is NaN. `tau` is the norm of Lx,
    `dual` the constraint's multiplier, and `n_products` does not count L. Every exit returns the latest iterate.

    The result is not differentiable: a backward pass through it raises an error.

    >>> bpdn_analysis([[1, 0], [0, 1]], [1, 5], 2**0.5, [[-1, 1]]).x.round(decimals=2).tolist()
    [2.0, 4.0]
    """
    norm, real, x0, options = split_keywords(keywords)
    warn_if_tracing()
    request = pose_analysis(Analysis, A, b, sigma, transform, norm, real, x0)
    solution: Solution = solve_analysis(request, options)
    if torch.is_grad_enabled():
        inputs = [*tensors_of(request.fit), *tensors_of(request.transform), *tensors_of(norm)]
        solution = undifferentiated_fields("bpdn_analysis", solution, inputs)
    report_failures(solution, options.on_failure)
    return solution
