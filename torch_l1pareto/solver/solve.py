"""One solve from start to end, without gradients."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.kernels.numbers import Numbers
from torch_l1pareto.linop.convert import Shape, real_dtype
from torch_l1pareto.solver.chunk_sizes import divide
from torch_l1pareto.solver.chunks import Chunk, solve_in_chunks
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.forms import Lasso, Penalized
from torch_l1pareto.solver.monitor import Monitor
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.packing import packed, unpacked
from torch_l1pareto.solver.problem import Problem, flatten, prepare
from torch_l1pareto.solver.record import CONVERGED, Record
from torch_l1pareto.solver.request import Request, check_finite, check_sign
from torch_l1pareto.solver.solution import History, Solution
from torch_l1pareto.solver.stages import Run, run_auto, run_finish, run_on, run_spg
from torch_l1pareto.solver.survey import Findings, Survey, survey


def solve(request: Request, options: Options, findings: Findings | None = None) -> Solution:
    """Check the values and solve. Failures are left for the caller to report.

    What is probed of a shared operator goes into `findings`, which must be empty.
    """
    device, run = request.b.device, run_spg if options.method == "spg" else run_auto
    with iterating(device):
        found = survey(request.A, request.b, request.batch)._replace(findings={} if findings is None else findings)
        _check_values(request)
        if 0 in found.batch:
            return _empty(request, found, options)
        division = divide(options, found, device, request.norm, request.A)
        if division.size == math.prod(found.batch):
            return _solve_at_once(request, found, options, run)

        def solve_chunk(chunk: Chunk, options: Options) -> Solution:
            return _solve_at_once(*chunk.request(request, found), options, run)

        return solve_in_chunks(solve_chunk, request, found.batch, division, options)


def resume(request: Request, options: Options, squares: Tensor) -> Solution:
    """Go on from the x0 of an earlier solve, whose checks still hold, given the operator's `column_squares`."""
    return _solve_at_once(request, survey(request.A, request.b, request.batch), options, partial(run_on, squares))


def finish(request: Request, options: Options) -> Solution:
    """As `resume`, by an exact method alone, if one costs no more than `max_iter` steps."""
    return _solve_at_once(request, survey(request.A, request.b, request.batch), options, run_finish)


def _solve_at_once(request: Request, found: Survey, options: Options, run: Run) -> Solution:
    request, packing = packed(request, found)
    problem, g = prepare(kernels_for(request.b.device, math.prod(found.batch)), request, found, options)
    record = _start(request, found.batch, problem, g)
    watched = options.callback or options.history or options.progress
    monitor = Monitor(options, problem, record, found.batch, request.A.in_shape) if watched else None
    try:
        record = run(Driver(options.max_iter, monitor), problem, record, g if request.x0 is None else None)
    finally:
        if monitor:
            monitor.close()
    solution = _conclude(request, found.batch, problem, record, monitor.history() if monitor else None)
    return unpacked(solution, packing)


def _check_values(request: Request) -> None:
    check_sign(request.parameter, request.form.parameter_name, 0, zero=request.form.allows_zero)
    if request.weights is not None:
        check_sign(request.weights, "weights", len(request.norm._weight_shape(request.A.in_shape)), zero=False)  # type: ignore[union-attr,operator]
    if request.x0 is not None:
        check_finite(request.x0, "x0", len(request.A.in_shape))


def _start(request: Request, batch: Shape, problem: Problem, g: Vector) -> Record:
    """The record of x = 0, and of the warm start where that is better. g is Aᴴb."""
    kernels, products, gauge, form, A = problem.kernels, problem.products, problem.gauge, problem.form, request.A
    record = Record.opened(problem, g)
    if request.y0 is not None:
        y = flatten(kernels, request.y0.to(request.b.device), batch, A.out_shape, products.y_dtype)
        y_norm = kernels.measure(y, y)[0] ** 0.5
        y = kernels.combine((kernels.xp.where(y_norm > 0, 1 / y_norm, 0.0), y))
        y_norm2, along_b = kernels.measure(y, problem.b)
        record.offer_dual(problem, y, along_b, y_norm2**0.5, gauge.dual(products.adjoint(y)))
    if request.x0 is not None:
        x = flatten(kernels, request.x0, batch, A.in_shape, products.x_dtype or products.y_dtype)
        x = kernels.combine((1 / problem.unit, x))
        if isinstance(form, Lasso):
            x = gauge.project(x, form.parameter).x
        x = kernels.select(gauge.value(x) < math.inf, x, record.x)  # a gauge is infinite outside its cone
        record.offer_vector(problem, x)
    return record


def _conclude(request: Request, batch: Shape, problem: Problem, record: Record, history: History | None) -> Solution:
    kernels, xp, form, unit = problem.kernels, problem.kernels.xp, problem.form, problem.unit
    precision = real_dtype(problem.products.y_dtype)

    def vectors(scale: Numbers, vector: Vector, shape: Shape) -> Tensor:
        return kernels.to_tensor(kernels.combine((scale, vector))).reshape(batch + shape)

    def numbers(values: Numbers, dtype: torch.dtype = precision) -> Tensor:
        return xp.to_tensor(values).to(dtype).reshape(batch)

    gap, proved = record.verdict(problem)
    return Solution(
        x=vectors(unit, record.x, request.A.in_shape),
        residual=vectors(unit, record.r, request.A.out_shape),
        dual=vectors(record.y_scale * (unit if form.dual_has_units_of_b else 1), record.y, request.A.out_shape),
        tau=numbers(record.norm * unit),
        residual_norm=numbers(record.rnorm * unit),
        lam=numbers(unit * (form.parameter if isinstance(form, Penalized) else record.slope * record.rnorm)),
        gap=numbers(gap),
        status=numbers(xp.where(proved, CONVERGED, record.status), torch.int64),
        iterations=numbers(record.iterations, torch.int64),
        n_products=numbers(record.products, torch.int64),
        history=history,
    )


def _empty(request: Request, found: Survey, options: Options) -> Solution:
    A, batch = request.A, found.batch
    y = request.b.new_zeros(batch + A.out_shape, dtype=found.dtype)
    x = y.new_zeros(batch + A.in_shape) if 0 in A.batch_shape else A.H(y)
    number, count = y.real.new_zeros(batch), y.new_zeros(batch, dtype=torch.int64)
    history = History(*[number.unsqueeze(0)] * 3) if options.history else None
    return Solution(x.real if request.real else x, y, y, number, number, number, number, count, count, count, history)
