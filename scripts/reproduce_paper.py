"""Reproduce Tables 6.2 to 6.4 and Figures 2.1 and 6.1 to 6.3 of van den Berg and Friedlander (2008).

python scripts/reproduce_paper.py OUTPUT [--data FOLDER] [--problems NAME ...] [--seed N]

Every result is saved under OUTPUT as it comes, and a rerun with the same seed and signals computes only what is
missing. The exit code is 1 if an answer marked as converged fails its check.
"""

from __future__ import annotations

import argparse
import csv
import json
import math
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_l1pareto as l1
from torch_l1pareto.problems import SPARCO_NAMES, Problem, sparco

SIGMAS = (0.1, 0.001, 0.0)  # as shares of ‖b‖
TOL = 1e-4
# The paper asks for no proof at the end, and its slowest instance takes 63,233 products.
METHODS: dict[str, dict[str, Any]] = {
    "auto": {"gap_tol": 100 * TOL, "max_iter": 10_000},
    "spg": {"gap_tol": math.inf, "max_iter": 50_000},
}
Result = dict[str, Any]


class Study:
    """The problems of one seed, and what has been computed about them so far."""

    def __init__(self, folder: Path, seed: int, data: Path | None) -> None:
        self.problem = cache(lambda name: sparco(name, seed, data))
        self.saved = folder / "results" / f"seed{seed}-{'original' if data else 'stand-in'}"
        self.saved.mkdir(parents=True, exist_ok=True)

    def result(self, function: Callable[..., Result], name: str, *arguments: Any) -> Result:
        """`function(problem, *arguments)`, from its file if there is one."""
        label = "-".join(map(str, (name, function.__name__, *arguments)))
        path, draft = self.saved / f"{label}.json", self.saved / f"{label}.part"
        if not path.exists():
            problem, start = self.problem(name), time.perf_counter()
            draft.write_text(json.dumps(function(problem, *arguments)))
            draft.replace(path)
            print(f"{label}: {time.perf_counter() - start:.1f} s", flush=True)
        return json.loads(path.read_text())


def nnz(x: Tensor) -> int:
    """Equation (6.1): the fewest entries that carry 99.9% of the one-norm."""
    sums = x.abs().flatten().sort(descending=True).values.cumsum(0)
    return int((sums < 0.999 * sums[-1]).sum()) + bool(sums[-1])


def check(problem: Problem, sigma: float, x: Tensor, y: Tensor, gap_tol: float) -> Result:
    """What x and the dual point y prove, from two fresh products and none of the solver's numbers."""
    A, b = problem.A, problem.b
    residual, one_norm, b_norm = (b - A(x)).norm().item(), x.abs().sum().item(), b.norm().item()
    bound = ((b.conj() * y).real.sum() - sigma * y.norm()) / A.H(y).abs().max()
    gap = (1 - bound / one_norm).item()
    feasible = residual <= sigma + TOL * max(sigma, b_norm / 100) + 32 * torch.finfo(b.dtype).eps * b_norm
    return {"residual": residual, "one_norm": one_norm, "gap": gap, "holds": feasible and gap <= gap_tol}


def sizes(problem: Problem) -> Result:
    A, b = problem.A, problem.b
    return {"m": b.numel(), "n": math.prod(A.in_shape), "b_norm": b.norm().item(), "stand_ins": problem.stand_ins}


def solve(problem: Problem, share: float, method: str) -> Result:
    sigma, options = share * problem.b.norm().item(), METHODS[method]
    solution = l1.bpdn(problem.A, problem.b, sigma, method=method, on_failure="ignore", history=True, **options)
    result = check(problem, sigma, solution.x, solution.dual, options["gap_tol"])
    result.update(nnz=nnz(solution.x), products=int(solution.n_products), status=l1.Status(solution.status).name)
    if problem.name == "seismic" and not share:
        restriction = next(part for part in problem.A.modules() if isinstance(part, l1.operators.Restriction))
        corrupted = restriction.H(problem.b)
        filled = l1.operators.Curvelet(corrupted.shape, real=True).H(solution.x)
        result["images"] = [image.numpy().round(3).tolist() for image in (corrupted, filled)]
        result["path"] = [solution.history.tau.tolist(), solution.history.residual_norm.tolist()]
    return result


def samples(problem: Problem, by: str, points: int, refine: int) -> Result:
    curve = l1.pareto_curve(problem.A, problem.b, points, by, refine=refine, max_iter=1000, on_failure="ignore")
    grid = torch.linspace(0, 3 * curve.tau[-1], 600)
    lines = {kind: curve(grid, extrapolation=kind).tolist() for kind in ("linear", "quadratic")}
    return {"tau": curve.tau.tolist(), "phi": curve.residual_norm.tolist(), "grid": grid.tolist(), **lines}


def newton(problem: Problem) -> Result:
    """Two exact steps of equation (3.1) towards σ = ‖b‖/10, and the tangents that they follow."""
    sigma, tau, steps = 0.1 * problem.b.norm().item(), 0.0, []
    for _ in range(3):
        solution = l1.lasso(problem.A, problem.b, tau)
        steps.append((tau, phi := solution.residual_norm.item()))
        tau += (phi - sigma) * phi / solution.lam.item()
    return {"sigma": sigma, "steps": steps}


def sweep(problem: Problem) -> Result:
    """Equivalent penalized and Lasso problems, each solved from zero."""
    A, b, rows = problem.A, problem.b, {"penalized, auto": [], "Lasso, auto": [], "Lasso, spg": []}
    for lam in A.H(b).abs().max() * torch.logspace(-0.05, -3, 50):
        first = l1.penalized(A, b, lam, on_failure="ignore")
        lassos = [l1.lasso(A, b, first.tau, method=method, on_failure="ignore") for method in METHODS]
        for row, solution in zip(rows.values(), (first, *lassos), strict=True):
            row.append([solution.tau.item(), solution.residual_norm.item(), int(solution.n_products)])
    return rows


def markdown(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def cells(result: Result) -> list[str]:
    mark = "" if result["holds"] else f" ({'CHECK FAILED' if result['status'] == 'CONVERGED' else result['status']})"
    numbers = f"{result['residual']:.1e}", f"{result['one_norm']:.3e}", result["nnz"]
    return [*numbers, f"{result['products']}{mark}", f"{result['gap']:.1e}"]


def tables(study: Study, names: list[str]) -> tuple[str, bool]:
    """The markdown, and whether every converged answer passed its check."""
    with Path(__file__).with_name("paper_figures.csv").open() as file:
        paper = {(row["problem"], float(row["sigma"])): row for row in csv.DictReader(file)}
    overview, results = [], {}
    for name in names:
        ours, theirs = study.result(sizes, name), paper[name, 0.0]
        label = f"{name} (stand-in)" if ours["stand_ins"] else name
        overview.append([label, ours["m"], ours["n"], f"{ours['b_norm']:.1e}", *map(theirs.get, ("m", "n", "b_norm"))])
        results |= {(name, s, method): study.result(solve, name, s, method) for s in SIGMAS for method in METHODS}
        study.problem.cache_clear()

    def table(shares: tuple[float, ...]) -> str:
        rows = []
        for name, share in ((name, share) for name in names for share in shares):
            rows.append(
                [name, share, "paper", *map(paper[name, share].get, ("residual", "one_norm", "nnz", "nmat")), ""]
            )
            rows += [["", "", method, *cells(results[name, share, method])] for method in METHODS]
        return markdown(["Problem", "σ/‖b‖", "Method", "‖r‖₂", "‖x‖₁", "nnz(x)", "Products", "Proved gap"], rows)

    summary = []
    for method in METHODS:
        own = {key[:2]: result for key, result in results.items() if key[2] == method}
        ratio = np.exp(np.mean([math.log(r["products"] / int(paper[key]["nmat"])) for key, r in own.items()]))
        counts = sum(r["holds"] for r in own.values()), sum(r["holds"] and r["gap"] <= 0.01 for r in own.values())
        summary.append([method, *(f"{count} of {len(own)}" for count in counts), f"{ratio:.2f}"])
    sections = {
        "Summary": markdown(
            ["Method", "Solved", "Proved to 1%", "Products over the paper's (geometric mean)"], summary
        ),
        "Table 6.2: the problems": markdown(["Problem", "m", "n", "‖b‖₂", "Paper's m", "n", "‖b‖₂"], overview),
        "Table 6.3: basis pursuit denoise": table(SIGMAS[:2]),
        "Table 6.4: basis pursuit": table(SIGMAS[2:]),
    }
    sound = all(result["holds"] for result in results.values() if result["status"] == "CONVERGED")
    return "\n".join(f"### {title}\n\n{body}\n" for title, body in sections.items()), sound


def draw_curve(axes: Any, study: Study, name: str) -> None:
    curve = study.result(samples, name, "sigma", 20, 3)
    axes.plot(curve["grid"], curve["linear"], "k", linewidth=1, label="Pareto curve")
    axes.set(xlabel="‖x‖₁", ylabel="‖r‖₂", title=name, xlim=(0, 1.15 * curve["tau"][-1]))


def figure_2_1(figure: Figure, study: Study, names: list[str]) -> None:
    axes, found = figure.subplots(), study.result(newton, names[0])
    draw_curve(axes, study, names[0])
    (tau, phi), sigma = np.array(found["steps"]).T, found["sigma"]
    axes.axhline(sigma, color="0.6", linestyle=":", label="σ")
    corners = np.repeat(tau, 2)[1:], np.insert(phi, [1, 2], sigma)
    axes.plot(*corners, "o--", markevery=2, label="Newton's method")
    axes.legend()


def figure_6_1(figure: Figure, study: Study, names: list[str]) -> None:
    panels, results = figure.subplots(1, 3), {method: study.result(solve, names[0], 0.0, method) for method in METHODS}
    limit = np.quantile(np.abs(results["auto"]["images"][0]), 0.99)
    for axes, image, title in zip(panels, results["auto"]["images"], ("missing traces", "interpolated"), strict=False):
        axes.imshow(image, cmap="gray", vmin=-limit, vmax=limit)
        axes.set(title=title, xlabel="trace", ylabel="time")
    draw_curve(panels[2], study, names[0])
    for method, result in results.items():
        panels[2].plot(*result["path"], ".-", markersize=3, linewidth=0.7, label=f"path of {method}")
    panels[2].legend()


def figure_6_2(figure: Figure, study: Study, names: list[str]) -> None:
    for (left, right), name in zip(figure.subplots(len(names), 2, squeeze=False), names, strict=True):
        for (label, rows), marker in zip(study.result(sweep, name).items(), "o+x", strict=True):
            tau, phi, products = np.array(rows).T
            left.semilogy(tau, phi, marker, fillstyle="none", label=label)
            right.semilogy(tau, products, marker, fillstyle="none")
        left.set(xlabel="‖x‖₁", ylabel="‖r‖₂", title=name)
        right.set(xlabel="‖x‖₁", ylabel="products", title=name)
        left.legend()


def figure_6_3(figure: Figure, study: Study, names: list[str]) -> None:
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        draw_curve(axes, study, name)
        for by, symbol, colour in (("sigma", "σ", "C0"), ("lam", "λ", "C1")):
            curve = study.result(samples, name, by, 5, 0)
            axes.plot(curve["tau"], curve["phi"], "o", color=colour, label=f"5 samples by {symbol}")
            for kind, style in (("linear", "--"), ("quadratic", ":")):
                axes.plot(curve["grid"], curve[kind], style, color=colour, label=kind if by == "sigma" else None)
        axes.legend()


FIGURES = {  # the problems that each shows, and its size in inches for a count of them
    figure_2_1: (("blocksig",), lambda count: (6, 4)),
    figure_6_1: (("seismic",), lambda count: (13, 4.2)),
    figure_6_2: (("dcthdr", "srcsep1"), lambda count: (10, 3.6 * count)),
    figure_6_3: (("blocksig", "p3poly", "dcthdr"), lambda count: (4.5 * count, 4)),
}


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path, help="the folder for tables.md, the pictures and the saved results")
    parser.add_argument("--data", type=Path, help="sparco.npz or its folder; without it, stand-in signals are used")
    parser.add_argument("--problems", nargs="+", choices=SPARCO_NAMES, default=SPARCO_NAMES, metavar="NAME")
    parser.add_argument("--seed", type=int, default=0, help="of the problems' random parts")
    arguments = parser.parse_args(argv)
    if arguments.data and not arguments.data.exists():
        parser.error(f"--data {arguments.data} does not exist")
    study, chosen = Study(arguments.output, arguments.seed, arguments.data), list(dict.fromkeys(arguments.problems))

    text, sound = tables(study, chosen)
    (arguments.output / "tables.md").write_text(text, encoding="utf-8")
    for draw, (shown, size) in FIGURES.items():
        if names := [name for name in shown if name in chosen]:
            figure = Figure(figsize=size(len(names)), layout="constrained")
            draw(figure, study, names)
            figure.savefig(arguments.output / f"{draw.__name__}.png", dpi=100)
    print(text.split("\n###")[0])
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
