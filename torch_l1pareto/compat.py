"""The interface of the `spgl1` package, on this package's solver: `from torch_l1pareto import compat as spgl1`."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto._compat_parts import CallbackNorm, Metered, NonNegativeRows, flat
from torch_l1pareto.api import bpdn, lasso
from torch_l1pareto.linop import as_operator, as_tensor
from torch_l1pareto.linop.convert import with_precision
from torch_l1pareto.norms import L1, GroupL1, NonNegativeL1, Norm
from torch_l1pareto.solver.request import check_sign
from torch_l1pareto.solver.solution import Progress, Solution, Status

__all__ = [
    "EXIT_ACTIVE_SET",
    "EXIT_BPSOL_FOUND",
    "EXIT_ITERATIONS",
    "EXIT_LEAST_SQUARES",
    "EXIT_LINE_ERROR",
    "EXIT_MATVEC_LIMIT",
    "EXIT_OPTIMAL",
    "EXIT_ROOT_FOUND",
    "EXIT_SUBOPTIMAL_BP",
    "norm_l1nn_dual",
    "norm_l1nn_primal",
    "norm_l1nn_project",
    "norm_l12nn_dual",
    "norm_l12nn_primal",
    "norm_l12nn_project",
    "oneprojector",
    "spg_bp",
    "spg_bpdn",
    "spg_lasso",
    "spg_mmv",
    "spgl1",
]

EXIT_ROOT_FOUND = 1
EXIT_BPSOL_FOUND = 2
EXIT_LEAST_SQUARES = 3
EXIT_OPTIMAL = 4
EXIT_ITERATIONS = 5
EXIT_LINE_ERROR = 6
EXIT_SUBOPTIMAL_BP = 7
EXIT_MATVEC_LIMIT = 8
EXIT_ACTIVE_SET = 9

_FAILURES = {
    Status.INFEASIBLE: EXIT_LEAST_SQUARES,
    Status.MAX_ITER: EXIT_ITERATIONS,
    Status.STALLED: EXIT_LINE_ERROR,
    Status.NONFINITE: EXIT_LINE_ERROR,
}
_PATIENCE = 50  # iterations after which a root with a ten times looser proof will do, as spgl1 would have stopped

_Result = tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def spgl1(
    A: Any,
    b: Any,
    tau: float = 0,
    sigma: float = 0,
    x0: Any = None,
    fid: TextIO | None = None,
    verbosity: int = 0,
    iter_lim: float | None = None,
    n_prev_vals: int = 3,
    bp_tol: float = 1e-6,
    ls_tol: float = 1e-6,
    opt_tol: float = 1e-4,
    dec_tol: float = 1e-4,
    step_min: float = 1e-16,
    step_max: float = 1e5,
    active_set_niters: float = math.inf,
    subspace_min: bool = False,
    iscomplex: bool = False,
    max_matvec: float = math.inf,
    weights: Any = None,
    project: Callable[..., Any] | None = None,
    primal_norm: Callable[..., Any] | None = None,
    dual_norm: Callable[..., Any] | None = None,
) -> _Result:
    """The Lasso if `tau` is not zero, and otherwise basis pursuit denoise. Returns x, r = b − Ax, g = −Aᴴr and `info`.

    Failure is reported in `info["stat"]` alone. `n_prev_vals`, `ls_tol`, `dec_tol`, `step_min`, `step_max`,
    `active_set_niters`, `subspace_min` and `iscomplex` are accepted and have no effect.

    >>> spgl1(np.eye(2), np.array([3.0, 4.0]), sigma=2**0.5)[0].round(3).tolist()
    [2.0, 3.0]
    """
    return _solve({**locals(), "tau": tau or None}, several=False)


def spg_bp(A: Any, b: Any, **options: Any) -> _Result:
    """min ‖x‖₁ subject to Ax = b. The `options` and the result are those of `spgl1`."""
    return spgl1(A, b, 0, 0, **options)


def spg_bpdn(A: Any, b: Any, sigma: float, **options: Any) -> _Result:
    """min ‖x‖₁ subject to ‖Ax − b‖₂ ≤ σ."""
    return spgl1(A, b, 0, sigma, **options)


def spg_lasso(A: Any, b: Any, tau: float, **options: Any) -> _Result:
    """min ‖Ax − b‖₂ subject to ‖x‖₁ ≤ τ."""
    return _solve(_arguments(A, b, tau, 0, **options), several=False)


def spg_mmv(A: Any, B: Any, sigma: float = 0, **options: Any) -> _Result:
    """min Σᵢ‖Xᵢ‖₂ over the rows of X, subject to ‖AX − B‖_F ≤ σ. X and g have a column for each of B's; r is flat."""
    return _solve(_arguments(A, B, None, sigma, **options), several=True)


def _arguments(*positional: Any, **keywords: Any) -> dict[str, Any]:
    bound = inspect.signature(spgl1).bind(*positional, **keywords)
    bound.apply_defaults()
    return bound.arguments


def _norm(given: dict[str, Any], columns: tuple[int, ...]) -> Norm | None:
    weights, functions = given["weights"], (given["project"], given["primal_norm"], given["dual_norm"])
    if functions == (norm_l1nn_project, norm_l1nn_primal, norm_l1nn_dual) and not columns:
        return NonNegativeL1(weights)
    if functions == (norm_l12nn_project, norm_l12nn_primal, norm_l12nn_dual) and columns:
        return NonNegativeRows(weights)
    default = GroupL1(dim=0, weights=weights) if columns else L1(weights)
    if any(functions):
        return CallbackNorm(default, functions, weights, columns)
    return default if columns or weights is not None else None


def _data(A: Any, b: Any, several: bool) -> tuple[Metered, Tensor]:
    """The operator and the right-hand side, whose columns become its first axis."""
    operator, b = as_operator(A), as_tensor(b, "b")
    if len(operator.in_shape) != 1 or len(operator.out_shape) != 1 or operator.batch_shape:
        raise ValueError(f"A must be one matrix, or an operator on flat vectors, but is {operator!r}")
    rows = operator.out_shape[0]
    if b.shape[:1] != (rows,) or b.ndim > 2 or not (several or b.numel() == rows):
        needed = f"({rows}, columns)" if several else f"({rows},); spg_mmv takes several columns"
        raise ValueError(f"b has shape {tuple(b.shape)}, but {operator!r} needs {needed}")
    if isinstance(getattr(A, "dtype", None), np.dtype) and A.dtype in (np.float64, np.complex128):
        b = with_precision(b, torch.float64)
    b = b.reshape(rows, -1).T if several else b.reshape(rows)
    return Metered(operator, tuple(b.shape[:-1])), b


class _Watcher:
    """The solver's callback: it keeps the histories, prints, and applies the stopping rules that only `spgl1` has."""

    def __init__(self, A: Metered, norm: Norm | None, b_norm: float, given: dict[str, Any]) -> None:
        self.A, self.norm, self.b_norm, self.given = A, norm, b_norm, given
        self.rows: list[tuple[float, float, float]] = []
        self.stat: int | None = None
        self.tol = given["opt_tol"] or 1e-16
        if given["tau"] is None:
            # spgl1 finds a root to within opt_tol·max(1, σ), which on large data is tighter than the solver's rule.
            sigma = given["sigma"]
            self.tol *= max(max(1, sigma) / max(1, sigma, b_norm / 100), 1e-5)

    def say(self, verbosity: int, line: str) -> None:
        if self.given["verbosity"] >= verbosity:
            print(line, file=self.given["fid"])

    def __call__(self, progress: Progress) -> bool:
        size, rnorm, gap = progress.tau.item(), progress.residual_norm.item(), progress.gap.item()
        self.rows.append((size, rnorm, self.A.slope(self.norm) * rnorm))
        self.say(2, f"{progress.iteration:6}  residual {rnorm:.6e}  norm {size:.6e}  gap {gap:.1e}")
        # At a small residual, spgl1 measures the Lasso's gap against a floor. This one has the units of b.
        small = rnorm <= self.tol * self.b_norm or gap * rnorm**2 <= self.tol * (self.b_norm / 100) ** 2
        if self.given["tau"] is not None and small:
            self.stat = EXIT_OPTIMAL
        elif progress.iteration >= _PATIENCE and self.is_root(rnorm) and gap <= min(1000 * self.given["opt_tol"], 0.1):
            self.stat = self.root_code()
        elif sum(self.A.counts) >= self.given["max_matvec"]:
            self.stat = EXIT_MATVEC_LIMIT
        return self.stat is not None

    def is_root(self, rnorm: float) -> bool:
        sigma = self.given["sigma"]
        return self.given["tau"] is None and abs(rnorm - sigma) <= self.tol * max(sigma, self.b_norm / 100)

    def root_code(self) -> int:
        by_bp_tol = not self.given["sigma"] and self.given["bp_tol"] * self.b_norm >= self.given["opt_tol"]
        return EXIT_BPSOL_FOUND if by_bp_tol else EXIT_ROOT_FOUND

    def exit_code(self, solution: Solution, cold: bool) -> int:
        given, status = self.given, Status(int(solution.status))
        if given["tau"] is not None or given["sigma"] >= self.b_norm:
            return EXIT_OPTIMAL if status == Status.CONVERGED else self.stat or _FAILURES[status]
        # A root is all that spgl1 asks for. From a warm start, it might be any feasible point that the user had.
        if status == Status.CONVERGED or (cold and self.is_root(solution.residual_norm.item())):
            return self.root_code()
        return self.stat or _FAILURES[status]


@torch.no_grad()
def _solve(given: dict[str, Any], several: bool) -> _Result:
    """`given` holds the arguments of `spgl1`, with a `tau` of None for the root-finding forms."""
    start, tau, sigma = time.perf_counter(), given["tau"], given["sigma"]
    A, b = _data(given["A"], given["b"], several)
    norm, x0 = _norm(given, A.in_shape[:-1]), given["x0"]
    if x0 is not None:
        if np.size(x0) != math.prod(A.in_shape):
            raise ValueError(f"x0 has shape {np.shape(x0)}, but the unknown has shape {A.in_shape[::-1]}")
        x0 = np.reshape(x0, A.in_shape[::-1]).T
    cold, custom = x0 is None or not x0.any(), isinstance(norm, CallbackNorm)
    watcher = _Watcher(A, norm, torch.linalg.vector_norm(b).item(), given)
    # spgl1 proves nothing about a root, so a user's dual norm may be too loose for any proof.
    proof = math.inf if custom and cold else min(100 * (given["opt_tol"] or watcher.tol), 0.1)
    limit = max(10 * b.numel(), 10_000) if given["iter_lim"] is None else given["iter_lim"]
    solution = (bpdn if tau is None else lasso)(
        A,
        b,
        sigma if tau is None else tau,
        norm=norm,
        real=isinstance(norm, NonNegativeRows),
        x0=None if cold else x0,
        tol=watcher.tol,
        gap_tol=proof if tau is None else watcher.tol / 2,
        max_iter=int(min(limit, 2**53)),
        method="spg" if custom else "auto",  # the paper's method needs nothing of a norm but these three functions
        on_failure="ignore",
        callback=watcher,
    )
    g = -A.adjoint(solution.residual)
    info = _info(solution, watcher, (norm or L1()).dual(-g.unsqueeze(0)).item(), b)
    info["stat"], seconds = watcher.exit_code(solution, cold), time.perf_counter() - start
    info.update(time_total=seconds, time_matprod=A.seconds, time_project=seconds - A.seconds)
    name = next(name for name in __all__ if globals()[name] == info["stat"])
    watcher.say(1, f"{name}: {info['niters']} iterations, {sum(A.counts)} products, residual {info['rnorm']:.6e}")
    return solution.x.numpy().T, flat(solution.residual), g.numpy().T, info


def _info(solution: Solution, watcher: _Watcher, gnorm: float, b: Tensor) -> dict[str, Any]:
    A, rnorm, given_tau = watcher.A, solution.residual_norm.item(), watcher.given["tau"]
    tau = solution.tau.item() if given_tau is None else given_tau
    gap = rnorm**2 - np.vdot(flat(solution.residual), flat(b)).real + tau * gnorm
    xnorm1, rnorm2, lambdaa = np.array(watcher.rows).reshape(-1, 3).T
    moves = np.count_nonzero(abs(np.diff(xnorm1, prepend=0)) > 1e-6 * xnorm1)
    return {
        "tau": tau,
        "rnorm": rnorm,
        "rgap": float(abs(gap) / max(1, rnorm**2 / 2)),
        "gnorm": gnorm,
        "niters": int(solution.iterations),
        "nprodA": A.counts[0],
        "nprodAt": A.counts[1],
        "n_newton": int(moves) if given_tau is None else 0,
        "niters_lsqr": 0,
        "xnorm1": xnorm1,
        "rnorm2": rnorm2,
        "lambdaa": lambdaa,
    }


def _evaluate(method: Callable[..., Tensor], x: Any, columns: int | None = None, tau: float | None = None) -> Any:
    """A norm's method on a flat vector: a number or, given `tau`, the projection."""
    tensor = as_tensor(x, "x")
    item = tensor.reshape(-1) if columns is None else tensor.reshape(-1, columns).T
    if tau is None:
        return method(item.unsqueeze(0)).item()
    radius = as_tensor(tau, "tau").reshape(())
    check_sign(radius.clamp(max=1), "tau", 0, zero=True)
    return flat(method(item.unsqueeze(0), radius.reshape(1))[0]).reshape(tensor.shape)


def oneprojector(b: Any, d: Any, tau: float) -> np.ndarray:
    """The nearest point to b, real or complex, with Σ|dᵢxᵢ| ≤ τ. Entries of weight zero are left as they are."""
    if np.ndim(d) and np.shape(d) != np.shape(b):
        raise ValueError(f"d has shape {np.shape(d)}, but must be a number or have the shape of b, {np.shape(b)}")
    if not np.size(b) or (not np.ndim(d) and d == 0):
        return np.array(b)
    if not np.ndim(d):
        return _evaluate(L1().project, b, tau=tau / abs(d))
    free = np.equal(d, 0)
    weights = np.where(free, 1.0, np.abs(d)).ravel()
    return np.where(free, b, _evaluate(L1(weights).project, np.where(free, 0, b), tau=tau))


def norm_l1nn_primal(x: Any, weights: Any) -> float:
    """Σ wᵢxᵢ, or infinity if an entry is negative."""
    return _evaluate(NonNegativeL1(weights).value, x)


def norm_l1nn_dual(x: Any, weights: Any) -> float:
    """The largest xᵢ/wᵢ, or zero if none is positive."""
    return _evaluate(NonNegativeL1(weights).dual, x)


def norm_l1nn_project(x: Any, weights: Any, tau: float) -> np.ndarray:
    """The nearest non-negative point with Σ wᵢxᵢ ≤ τ."""
    return _evaluate(NonNegativeL1(weights).project, x, tau=tau)


def norm_l12nn_primal(g: int, x: Any, weights: Any) -> float:
    """Σ wᵢ‖xᵢ‖₂ over rows of `g` consecutive entries, or infinity if an entry is negative."""
    return _evaluate(NonNegativeRows(weights).value, x, g)


def norm_l12nn_dual(g: int, x: Any, weights: Any) -> float:
    """The largest ‖xᵢ‖₂/wᵢ over the rows' positive parts."""
    return _evaluate(NonNegativeRows(weights).dual, x, g)


def norm_l12nn_project(g: int, x: Any, weights: Any, tau: float) -> np.ndarray:
    """The nearest non-negative point with Σ wᵢ‖xᵢ‖₂ ≤ τ."""
    return _evaluate(NonNegativeRows(weights).project, x, g, tau)
