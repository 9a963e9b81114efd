"""`l1pareto solve`: a matrix and right-hand sides from files."""

import time
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto.cli import common, pictures
from torch_l1pareto.cli.common import Outputs, Source
from torch_l1pareto.distributed import _choose_device
from torch_l1pareto.io import write_array

_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".cfl")
_DRAWN = 4  # right-hand sides in a picture


def run(arguments: Namespace) -> int:
    device = _choose_device(arguments.device)
    sources = [Source.parse(text) for text in (arguments.matrix, arguments.data, arguments.weights) if text]
    outputs = Outputs.plan(arguments.output, _SUFFIXES, arguments)
    curve = common.beside(outputs.result, ".curve.png") if arguments.curve is True else arguments.curve
    if curve:
        common.check_suffix(curve, [".png"], "--curve")
    matrix = sources[0].read(("a",), arguments.decimal, sparse=True)
    if matrix.ndim != 2:
        raise ValueError(f"{sources[0]}: has shape {tuple(matrix.shape)}, but A must be a matrix")
    data = sources[1].read(("b",), arguments.decimal)
    in_columns = _in_columns(data, len(matrix), arguments.rhs, sources[1])
    unnamed = sources[1] == Source(sources[0].path)
    if unnamed and (data.shape, data.dtype) == (matrix.shape, matrix.dtype) and torch.equal(data, matrix.to_dense()):
        warnings.warn(f"{sources[1]}: B is A itself; name another array with FILE:NAME", stacklevel=1)
    b = _floating(data.T if in_columns else data).to(device)
    A = l1.as_operator(_floating(matrix).to(device))
    options: dict[str, Any] = {"norm": _norm(arguments, sources, matrix.shape[1], device)}
    options |= common.solver_options(arguments)
    common.prepare([*outputs.files(), *([curve] if curve else [])], common.identities(sources))

    started = time.perf_counter()
    problem, value = next(
        (problem, value)
        for problem, value in (
            (l1.lasso, arguments.tau),
            (l1.penalized, arguments.lam),
            (l1.bpdn, arguments.sigma or 0.0),
        )
        if value is not None
    )
    solution = problem(A, b, value, progress=common.shows_progress(arguments), **options)
    seconds = time.perf_counter() - started

    write_array(outputs.result, solution.x.T if in_columns else solution.x)
    items = common.describe_items(solution, value if problem is l1.bpdn else None)
    common.write_report(outputs, "solve", sources, items, problem=problem.__name__)
    if outputs.preview:
        _draw_solutions(outputs.preview, solution.x.reshape(len(items), -1)[:_DRAWN].cpu())
    if curve:
        _draw_curves(curve, A, b.reshape(len(items), -1)[:_DRAWN], items, options)
    gaps = solution.gap[solution.status != l1.Status.INFEASIBLE]  # which has no optimum to be near
    note = f"A is {matrix.shape[0]} x {matrix.shape[1]}, {seconds:.2f} s"
    note += f", largest gap {gaps.max():.1e}" if len(gaps) else ""
    note += "" if solution.x.any() else ", and x is zero"
    return common.conclude(arguments, outputs.result, items, note)


def _floating(tensor: Tensor) -> Tensor:
    return tensor if tensor.is_floating_point() or tensor.is_complex() else tensor.double()


def _in_columns(data: Tensor, rows: int, rhs: str | None, source: Source) -> bool:
    """Whether the right-hand sides are the columns of a matrix. Otherwise they lie along the last axis."""
    shape = tuple(data.shape)
    fits = {"columns": data.ndim == 2 and shape[0] == rows, "rows": data.ndim in (1, 2) and shape[-1] == rows}
    if data.ndim == 1 and fits["rows"]:
        return False
    if not (fits[rhs] if rhs else any(fits.values())):
        raise ValueError(
            f"{source}: has shape {shape}, but A has {rows} rows, so B's {rhs or 'vectors'} need that length"
        )
    if rhs is None and all(fits.values()) and rows > 1:
        raise ValueError(f"{source}: is square, so its axes are ambiguous; give --rhs columns or --rhs rows")
    return rhs == "columns" if rhs else fits["columns"]


def _norm(arguments: Namespace, sources: list[Source], columns: int, device: torch.device) -> Any:
    weights = None
    if arguments.weights:
        weights = _floating(sources[2].read(("w", "weights"), arguments.decimal)).flatten().to(device)
        if len(weights) != columns:
            raise ValueError(f"{sources[2]}: has {len(weights)} values, and must have {columns}, real and positive")
        if weights.is_complex() and weights.imag.any():  # BART stores real numbers as complex ones
            raise ValueError(f"{sources[2]}: has complex values, but weights must be real and positive")
        weights = weights.real
        if len(bad := (~(weights > 0)).nonzero()):
            raise ValueError(
                f"{sources[2]}: value {int(bad[0]) + 1} is {weights[bad[0]].item():g}, and must be positive"
            )
    return l1.NonNegativeL1(weights) if arguments.nonnegative else l1.L1(weights)


def _draw_solutions(path: Path, x: Tensor) -> None:
    drawing = pictures.figure(8, 1 + 1.5 * len(x))
    for index, axes in enumerate(drawing.subplots(len(x), sharex=True, squeeze=False)[:, 0]):
        axes.plot((x[index].abs() if x.is_complex() else x[index]).numpy(), drawstyle="steps-mid", linewidth=0.8)
        axes.set_ylabel(f"{'|x|' if x.is_complex() else 'x'} of item {index}")
    drawing.supxlabel("entry", fontsize="medium")
    pictures.save(drawing, path)


def _draw_curves(path: Path, A: l1.LinearOp, b: Tensor, items: list[common.Item], options: dict[str, Any]) -> None:
    drawing = pictures.figure(6, 4.5)
    axes = drawing.subplots()
    for one in b:
        l1.pareto_curve(A, one, refine=5, **options).plot(axes)
    solved = items[: len(b)]
    axes.plot(
        *([item[name] for item in solved] for name in ("tau", "residual_norm")), "k*", markersize=11, label="solved"
    )
    axes.legend()
    pictures.save(drawing, path)
