"""The penalized form under tall matrices, beside the faster of scikit-learn's solvers that work on the Gram matrix."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import best_time, header, headline, parser, require, row
from scipy.signal import lfilter
from sklearn import linear_model

import torch_l1pareto as l1

_GAP = 1e-4  # our default


def problem(m: int, n: int, raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """Features whose neighbours have a correlation of 0.7. Raw ones have means, and units over four decades."""
    rng = np.random.default_rng(0)
    A = lfilter([0.51**0.5], [1, -0.7], rng.standard_normal((m, n)))
    x = rng.standard_normal(n) * (rng.random(n) < 0.4)
    if raw:
        units = 10 ** rng.uniform(-1, 3, n)
        A, x = A * units + 10 ** rng.uniform(0, 3, n), x / units
    return A, A @ x + rng.standard_normal(m)


def peers(A: np.ndarray, b: np.ndarray, lams: np.ndarray, optimum: float) -> list[Callable[[], np.ndarray]]:
    """Least-angle regression and coordinate descent. Each returns its x at the last λ."""
    alphas, tol = lams / len(b), _GAP * optimum / (b @ b)  # their objective is ours over the number of rows
    angles = partial(linear_model.lars_path, A, b, Gram="auto", method="lasso", alpha_min=alphas[-1], max_iter=5000)
    descent = partial(linear_model.lasso_path, A, b, alphas=alphas, precompute=True, tol=tol, max_iter=10_000)
    return [lambda: angles()[2][:, -1], lambda: descent()[1][:, -1]]


def compare(m: int, n: int, raw: bool, count: int, device: str) -> float:
    """Print the row for `count` values of λ down to m/100, and return the speed-up."""
    (A, b), lam = problem(m, n, raw), m / 100
    lams = np.geomspace(lam, abs(b @ A).max(), count)[::-1].copy()
    solve = partial(l1.penalized, *(torch.from_numpy(array).to(device) for array in (A, b, lams)))

    def objective(x: np.ndarray) -> float:
        return np.sum((b - A @ x) ** 2) / 2 + lam * abs(x).sum()

    require((solution := solve()).converged.all(), "no proof")
    optimum, seconds = objective(solution.x[-1].cpu().numpy()), best_time(solve, 1)[0]
    results = [best_time(peer, 1) for peer in peers(A, b, lams, optimum)]
    require(all(optimum <= (1 + _GAP) * objective(x) for _, x in results), "our objective is too high")
    peer_seconds = min(time for time, x in results if objective(x) <= (1 + _GAP) * optimum)
    times = f"{1e3 * seconds:.0f}", f"{1e3 * peer_seconds:.0f}", f"{peer_seconds / seconds:.2f}"
    row(f"{m:,} x {n:,}", "raw" if raw else "standard", count, int(solution.x[-1].count_nonzero()), *times)
    return peer_seconds / seconds


def main() -> None:
    device = parser(__doc__).parse_args().device
    warnings.filterwarnings("ignore", module="sklearn")  # a peer that does not converge is left out
    header("Matrix", "Features", "Values of λ", "Nonzeros in x", "Ours, ms", "scikit-learn, ms", "Speed-up")
    cases = (20_000, 100, False, 1), (20_000, 100, True, 1), (100_000, 30, True, 1), (10_000, 1000, False, 1)
    speedups = [compare(*case, device) for case in (*cases, (20_000, 200, False, 100))]
    headline("Tall matrices, speed-up over scikit-learn (the least)", min(speedups))


if __name__ == "__main__":
    main()
