"""One solve of the analysis form from start to end, without gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_l1pareto.kernels.choice import kernels_for
from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.mode import iterating
from torch_l1pareto.linop import LinearOp, as_operator
from torch_l1pareto.linop.computed import evaluated
from torch_l1pareto.linop.convert import Shape, broadcast_batches, real_dtype, with_precision
from torch_l1pareto.norms import NonNegativeL1, Norm, _WeightedSum
from torch_l1pareto.solver.analysis_curvature import curvatures
from torch_l1pareto.solver.analysis_method import Nested
from torch_l1pareto.solver.analysis_record import Analysis, AnalysisProblem, AnalysisRecord
from torch_l1pareto.solver.analysis_refinement import run_refined
from torch_l1pareto.solver.chunk_sizes import divide
from torch_l1pareto.solver.chunks import Chunk, solve_in_chunks
from torch_l1pareto.solver.driver import Driver
from torch_l1pareto.solver.monitor import Monitor
from torch_l1pareto.solver.norm_gauges import gauge_of
from torch_l1pareto.solver.options import Options
from torch_l1pareto.solver.packing import packed, unpacked
from torch_l1pareto.solver.problem import flatten, prepare
from torch_l1pareto.solver.products import Products
from torch_l1pareto.solver.record import CONVERGED, INFEASIBLE, Point
from torch_l1pareto.solver.refinement import can_refine
from torch_l1pareto.solver.request import Request, check_sign, pose, weights_batch
from torch_l1pareto.solver.solution import Solution
from torch_l1pareto.solver.solve import _check_values, _conclude, _empty
from torch_l1pareto.solver.survey import Survey, survey


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisSolution(Solution):
    """A `Solution` that also remembers the dual point of the transform, for a warm start."""

    _p: Tensor | None = None


@dataclass(frozen=True, eq=False)
class AnalysisRequest:
    """An analysis problem as posed. `fit` is all of it but the transform and its norm."""

    fit: Request
    transform: LinearOp
    norm: Norm | None
    p0: Tensor | None
    norms: tuple[Tensor, Tensor] | None = None  # bounds on ‖A‖ and ‖L‖ for each item, if the caller knows them
    tilt: Tensor | None = None  # adds Re⟨tilt, x⟩ to the objective
    variances: Tensor | None = None  # `(*batch, 1, *out_shape[1:])`; the penalized form divides each |r|² by its own


def pose_analysis(
    form: type[Analysis], A: Any, b: Any, parameter: Any, transform: Any, norm: Norm | None, real: bool, x0: Any
) -> AnalysisRequest:
    """Convert the arguments and check that they fit together."""
    fit, L = pose(form, A, b, parameter, None, real, x0), evaluated(as_operator(transform))
    if L.in_shape != fit.A.in_shape:
        raise ValueError(f"transform {L!r} takes shape {L.in_shape}, but the unknown of {fit.A!r} has {fit.A.in_shape}")
    if not (norm is None or isinstance(norm, Norm)) or isinstance(norm, NonNegativeL1):
        raise TypeError(
            f"norm must be a Norm that is finite everywhere, such as L1() or GroupL1(dim=0), but is {norm!r}"
        )
    norm = None if norm is None else evaluated(norm)
    batches = fit.batch, L.batch_shape, weights_batch(norm, L.out_shape)
    try:
        batch = broadcast_batches(*batches)
    except ValueError:
        raise ValueError("the batch shapes do not broadcast: b {}, transform {}, weights {}".format(*batches)) from None
    p0 = x0._p if isinstance(x0, AnalysisSolution) else None
    if p0 is not None and p0.shape != x0.status.shape + L.out_shape:  # from another transform
        p0 = None
    return AnalysisRequest(replace(fit, batch=batch), L, norm, p0)


def solve_analysis(request: AnalysisRequest, options: Options) -> AnalysisSolution:
    """Check the values and solve. Failures are left for the caller to report."""
    fit, L, norm, device = request.fit, request.transform, request.norm, request.fit.b.device
    if options.method != "auto":
        raise ValueError(f"method must be 'auto' in the analysis form, but is {options.method!r}")
    with iterating(device):
        _check_values(fit)
        if isinstance(norm, _WeightedSum) and norm.weights is not None:
            check_sign(norm.weights, "weights", len(norm._weight_shape(L.out_shape)), zero=True)
        of_L = survey(L, fit.b, fit.batch)
        found = survey(fit.A, with_precision(fit.b, real_dtype(of_L.dtype)), of_L.batch)
        if 0 in found.batch:
            return AnalysisSolution(**vars(_empty(fit, found, options)))
        division = divide(options, found, device, norm, fit.A, L)
        if division.size == math.prod(found.batch):
            return _solve_at_once(request, found, of_L, options)
        found, of_L = found._replace(findings={}), of_L._replace(findings={})
        return solve_in_chunks(partial(_solve_chunk, request, found, of_L), fit, found.batch, division, options)


def _solve_chunk(
    request: AnalysisRequest, found: Survey, of_L: Survey, chunk: Chunk, options: Options
) -> AnalysisSolution:
    (fit, found), L, bounds = chunk.request(request.fit, found), request.transform, request.norms
    part = AnalysisRequest(
        fit,
        chunk.operator(L, of_L, fit.b.device),
        chunk.norm(request.norm, L.out_shape),
        chunk.tensor(request.p0, L.out_shape),
        bounds and (chunk.tensor(bounds[0], ()), chunk.tensor(bounds[1], ())),
        chunk.tensor(request.tilt, L.in_shape),
        chunk.tensor(request.variances, (1, *fit.A.out_shape[1:])),
    )
    return _solve_at_once(part, found, of_L, options)


def _solve_at_once(request: AnalysisRequest, found: Survey, of_L: Survey, options: Options) -> AnalysisSolution:
    fit, packing = packed(request.fit, found, pointwise=request.variances is not None)
    if packing:
        request = replace(
            request, fit=fit, variances=None if request.variances is None else packing.gather(request.variances)
        )
    problem, record = _start(request, found, of_L, options)
    watched = options.callback or options.history or options.progress
    monitor = Monitor(options, problem, record, found.batch, request.fit.A.in_shape) if watched else None
    try:
        _measure_operators(request, problem, record.x)
        driver = Driver(options.max_iter, monitor)
        record = driver.run(Nested(problem, record, bool(watched)), record)  # type: ignore[assignment]
        if can_refine(problem):
            record = driver.retry(partial(run_refined, bool(watched)), problem, record)  # type: ignore[assignment]
    finally:
        if monitor:
            monitor.close()
    return unpacked(_solution(request, found.batch, problem, record, monitor), packing)


def _start(
    request: AnalysisRequest, found: Survey, of_L: Survey, options: Options
) -> tuple[AnalysisProblem, AnalysisRecord]:
    """The problem, and the record of the warm start or else of the best multiple of Aᴴb."""
    fit, L, batch, device = request.fit, request.transform, found.batch, request.fit.b.device
    kernels, precision = kernels_for(device, math.prod(batch)), real_dtype(found.dtype)
    plain, g = prepare(kernels, fit, found, options)
    xp, products, x_dtype = kernels.xp, plain.products, kernels.to_tensor(g).dtype
    gauge = gauge_of(kernels, request.norm, L.out_shape, batch, precision, device)
    problem = AnalysisProblem(plain.replace(gauge=gauge), Products(kernels, L, batch, of_L.shared, x_dtype, device))
    problem.transform.findings = of_L.findings

    def given(tensor: Tensor, shape: Shape, dtype: torch.dtype) -> Vector:
        return flatten(kernels, tensor.to(device), batch, shape, dtype)

    if request.tilt is not None:
        problem.tilt = given(request.tilt, fit.A.in_shape, x_dtype)
    elif gauge.stacked is not None and not (isinstance(g, Tensor) or x_dtype.is_complex):
        problem.proximal = problem.transform.proximal
    if request.variances is not None:
        problem.variances = given(request.variances, (1, *fit.A.out_shape[1:]), precision)
    g_norm2 = kernels.measure(g, g)[0]
    x = g if fit.x0 is None else kernels.combine((1 / problem.unit, given(fit.x0, fit.A.in_shape, x_dtype)))
    Ax, scale = products.forward(x), xp.full(g_norm2, 1)
    if fit.x0 is None:
        scale = xp.where(g_norm2 == 0, 0.0, g_norm2 / kernels.measure(Ax, Ax)[0])
        x = kernels.combine((scale, x))
    r, r_norm2 = kernels.combine_measured((1.0, problem.b), (-scale, Ax))
    Lx = problem.transform.apply(0, x, None)
    p_dtype = with_precision(kernels.to_tensor(Lx)[:0], precision).dtype
    problem.transform.x_dtype, problem.transform.y_dtype = x_dtype, p_dtype

    nothing = torch.zeros((), device=device)
    p = given(nothing if request.p0 is None else request.p0, L.out_shape, p_dtype)
    record = AnalysisRecord(problem, given(nothing, L.in_shape, x_dtype), p)
    record.charge(problem)
    # x = 0 is optimal if it is feasible, or else if nothing fits better.
    feasible = record.excess == 0
    record.finish(problem, feasible & (problem.form.constrained | (g_norm2 == 0)), CONVERGED)
    record.finish(problem, g_norm2 == 0, INFEASIBLE)
    if fit.y0 is not None:
        record.offer_pair(problem, given(fit.y0, fit.A.out_shape, products.y_dtype), xp.full(g_norm2, 1), p, None)
    record.offer(problem, Point(x, r, norm := gauge.value(Lx), r_norm2**0.5))
    if fit.x0 is not None and problem.form.constrained:
        norm = xp.maximum(norm, problem.norm_of(g) * problem.form.b_norm**2 / g_norm2)
    problem.roughness = norm if problem.form.constrained else xp.full(norm, math.inf)
    return problem, record


def _measure_operators(request: AnalysisRequest, problem: AnalysisProblem, x: Vector) -> None:
    """Give the problem its curvatures, and any damping. The exact proximal map holds for the plain metric alone."""
    xp = problem.kernels.xp
    if request.norms:
        problem.curvatures = tuple(xp.from_tensor(bound.reshape(-1)) ** 2 for bound in request.norms)
        return
    may_damp = xp.on_host and not (problem.proximal or problem.kernels.to_tensor(x).is_complex())
    problem.curvatures, problem.damping = curvatures(problem.products, problem.transform, x, may_damp)


def _solution(
    request: AnalysisRequest, batch: Shape, problem: AnalysisProblem, record: AnalysisRecord, monitor: Monitor | None
) -> AnalysisSolution:
    kernels, xp = problem.kernels, problem.kernels.xp
    if not xp.read(record.status == CONVERGED).all():  # between reviews, the norm is not kept up to date
        record.norm = problem.norm_of(record.x)
    solution = _conclude(request.fit, batch, problem, record, monitor.history() if monitor else None)
    y_norm = record.y_scale * kernels.measure(record.y, record.y)[0] ** 0.5
    lam = xp.to_tensor(problem.unit * problem.form.lam(y_norm, record.rnorm)).to(solution.tau.dtype).reshape(batch)
    fields: dict[str, Any] = vars(solution) | {"lam": lam, "gap": torch.full_like(lam, math.nan)}
    return AnalysisSolution(**fields, _p=kernels.to_tensor(record.p).reshape(batch + request.transform.out_shape))
